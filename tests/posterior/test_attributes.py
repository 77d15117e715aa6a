import numpy as np
import pyarrow as pa
import pytest

import trainer
from scripts.benchmarks.planning import launches
from trainer.models.features import Slope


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

    def error(run, asked=rows, **options):
        return np.abs(np.log1p(run.predict(asked, **options).q50) - np.log1p(rows.units_sold)).mean()

    assert error(told, history=first) < error(told) < 0.8 * error(plain)
    bare = rows.drop(columns=["brand", "size"])
    assert error(told, bare) == pytest.approx(error(plain), rel=0.03)
    assert np.log(told.predict(bare).q95 / plain.predict(bare).q95).abs().mean() < 0.15
