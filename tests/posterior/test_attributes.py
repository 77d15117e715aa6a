import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal
from trainer.posterior.attributes.features import Levels, Slope
from trainer.posterior.attributes.regression import TOP_SD, Regression
from trainer.posterior.attributes.shifts import learn_effects

import trainer
from scripts.benchmarks.planning import launches
from trainer.data.hierarchy import build_tree


def test_the_regression_equals_the_dense_gaussian():
    rng, count = np.random.default_rng(0), 30
    tree = build_tree(pa.table({"a": np.arange(count) % 2, "b": np.arange(count) % 6}), ["a", "b"])
    columns, estimate, precision = rng.normal(size=(count, 3)), rng.normal(size=count), rng.uniform(1, 9, count)
    regression = Regression(estimate, precision, tree.group, tree, sparse.csr_array(columns), np.array([0, 1, 1]))
    found = regression.fit(np.array([0.5, 0.4, 0.3]))

    prior, variances = np.diag(found.feature_variances[regression.feature]), [TOP_SD**2, *found.level_variances]
    nodes = sum(variance * (node[:, None] == node) for variance, node in zip(variances, tree.nodes(), strict=False))
    whole = nodes + columns @ prior @ columns.T + np.diag(variances[-1] + 1 / precision)
    gain = prior @ columns.T @ np.linalg.inv(whole)
    assert found.effects == pytest.approx(gain @ estimate)
    assert found.covariance == pytest.approx(prior - gain @ columns @ prior)
    assert found.nodes[-1][tree.group] == pytest.approx(nodes @ np.linalg.solve(whole, estimate))
    constant = 0.5 * np.log(precision / (2 * np.pi)).sum()
    assert found.log_evidence + constant == pytest.approx(multivariate_normal(cov=whole).logpdf(estimate))


def learned(strength):
    """Brands that are each of whole groups, and colours that cross them."""
    rng, group = np.random.default_rng(0), np.arange(400) // 10
    series = pa.table({"group": group, "brand": group % 2, "colour": np.arange(400) % 2})
    features = [Levels("brand", ("0", "1")), Levels("colour", ("0", "1"))]
    estimates = strength * (group % 2 + np.arange(400) % 2) + rng.normal(0, 0.1, 40)[group] + rng.normal(0, 0.2, 400)
    tree, sds = build_tree(series, ["group"]), np.full((2, 1), 0.4)
    return features, learn_effects(features, series, tree, estimates[:, None], np.full((400, 1), 100.0), sds)


def test_attributes_that_explain_nothing_are_not_used():
    assert learned(0)[1] is None


def test_an_attribute_is_not_counted_again_where_the_group_already_shows_it():
    features, effects = learned(1)

    def shift(node, **given):
        keys = pa.table({"id": [0]} | {name: [value] for name, value in given.items()})
        return [part.item() for part in effects.shift(features, keys, np.array([node]), np.array([min(node, 1)]))]

    assert shift(0, brand=1, colour=1)[0] == pytest.approx(1, abs=0.1)
    assert shift(2, brand=1, colour=1)[0] == pytest.approx(0.5, abs=0.1)
    assert shift(2, colour=1)[0] == pytest.approx(0.5, abs=0.1)
    assert shift(2) == [0, 1, 0]
    assert shift(0, brand=1, colour=1)[2] == 0
    assert shift(0, brand=7, colour=1)[2] > 0.1


def test_a_quantity_is_not_extrapolated_and_must_stay_a_number():
    slope = Slope("size", False, 1.0, 5.0, 3.0, 2.0)
    assert slope.encode(pa.chunked_array([["5", "500", None]])).columns.toarray().ravel().tolist() == [1, 1, 0]
    with pytest.raises(trainer.InputError, match=r"'size'.*'big'"):
        slope.encode(pa.chunked_array([["5", "big"]]))


def test_launches_and_unseen_products_borrow_from_products_like_them():
    sales, truth = launches(seed=1, explained=0.8, products=320)
    new = sales["product"] % 4 == 1
    plain, told = (
        trainer.fit(sales[~new], columns=trainer.Columns(attributes=each)) for each in ([], ["brand", "size"])
    )
    assert set(told.table("attributes")["term"].to_pylist()) == {"baseline", "elasticity"}

    before, after = (run.elasticities().set_index("product").loc[truth.index] for run in (plain, told))
    assert (after.elasticity - truth).abs().mean() < 0.75 * (before.elasticity - truth).abs().mean()
    assert truth.between(after.elasticity_lower, after.elasticity_upper).mean() > 0.87
    assert after.elasticity_sd.mean() < 0.75 * before.elasticity_sd.mean()

    rows = sales[new & (sales.time_period > 0)].reset_index(drop=True)
    first = sales[new & (sales.time_period == 0)]

    def error(run, **options):
        return np.abs(np.log1p(run.predict(rows, **options).q50) - np.log1p(rows.units_sold)).mean()

    assert error(told, history=first) < error(told) < 0.8 * error(plain)
    bare = rows.drop(columns=["brand", "size"])
    pd.testing.assert_frame_equal(told.predict(bare), plain.predict(bare))
