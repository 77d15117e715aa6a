import numpy as np
import pandas as pd
import pytest

import trainer
from tests.fits import PLAIN, sales
from tests.posterior.joint import assert_matches_tables, assert_moments
from trainer import Columns, InputError, ModelConfig
from trainer.simulation import draw
from trainer.simulation.scenarios import Offers

COLUMNS = Columns(hierarchy=["region", "category"], covariates=["display"])


@pytest.fixture(scope="module")
def table():
    """Product 0 never changes price, and product 1 sells more when it is dearer."""
    table = sales(products=24, periods=20, categories=4)
    table.loc[table["product"] == 0, "price"] = 3.0
    table.loc[table["product"] == 1, "price"] **= -1
    return table.assign(region=table.category % 2, display=np.random.default_rng(0).normal(0, 50, len(table)))


@pytest.fixture(scope="module")
def run(table, tmp_path_factory):
    return trainer.fit(table, output_dir=tmp_path_factory.mktemp("run"), columns=COLUMNS)


def test_draws_have_the_tables_moments(run):
    draws, hyperparameters = run.draws(8000), run.table("hyperparameters").to_pandas().set_index("name")
    assert_matches_tables(run, draws)
    assert list(draws.hyperparameters) == list(hyperparameters.index)
    for name, values in draws.hyperparameters.items():
        inside = (values > hyperparameters.lower[name]) & (values < hyperparameters.upper[name])
        assert inside.mean() == pytest.approx(0.95, abs=0.012), name


def test_draws_keep_the_dependence(table, tmp_path):
    """A series' own level would hide its baseline's ties to the group."""
    run = trainer.fit(table, output_dir=tmp_path, columns=COLUMNS, model=PLAIN)
    draws = run.draws(4000, series=[0, 4, 2])  # 0 and 4 share a category
    baselines, effects = draws.coefficients[..., 0], draws.effects[:, 0].mean(axis=1)
    assert np.corrcoef(baselines[:, 1], effects)[0, 1] < -0.4
    assert np.corrcoef(baselines.T)[0, 1] > 0.2 > abs(np.corrcoef(baselines.T)[0, 2])
    assert np.corrcoef(draws.elasticity[:, 0], draws.group_elasticity["category"][:, 0])[0, 1] > 0.2


def test_restricted_elasticities_are_negative_and_match_their_intervals(table, tmp_path):
    run = trainer.fit(table, output_dir=tmp_path, columns=COLUMNS, model=ModelConfig(negative_elasticity=True))
    draws, series = run.draws(8000), run.table("series").to_pandas()
    assert series.elasticity_upper.max() > -0.1
    assert draws.elasticity.max() < 0
    assert_matches_tables(run, draws)
    assert (draws.elasticity > series.elasticity_upper.to_numpy()).mean(axis=0) == pytest.approx(0.025, abs=0.008)


def test_offers_are_drawn_in_money(tmp_path):
    offers = draw(Offers(products=10, customers=60, offers=1500, price_variation=0.3))[0]
    run = trainer.fit(offers, output_dir=tmp_path, model="purchase")
    draws, series, customers = run.draws(4000), run.table("series").to_pandas(), run.table("customers").to_pandas()
    assert_moments(draws.elasticity, series.elasticity, series.elasticity_sd)
    sensitivity = run.table("hyperparameters").to_pandas().set_index("name").loc["price_sensitivity"]
    assert_moments(draws.hyperparameters["price_sensitivity"], sensitivity["mean"], sensitivity.sd)
    assert (draws.effects[:, 0] < customers.budget_offset.to_numpy()).mean(axis=0) == pytest.approx(0.5, abs=0.05)


def test_series_are_chosen_by_list_or_table_and_draws_by_seed(run):
    listed, tabled = run.draws(5, series=["7", 2]), run.draws(5, series=pd.DataFrame({"product": [7, 2]}))
    assert listed.series["product"].to_pylist() == [7, 2]
    assert listed.groups["category"] == ["2", "3"]
    assert np.array_equal(listed.coefficients, tabled.coefficients)
    assert not np.array_equal(listed.coefficients, run.draws(5, series=[7, 2], seed=1).coefficients)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 10**8}, "Choose fewer with series="),
        ({"n": 0}, "n is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"series": [3, 99]}, "no series with product=99"),
        ({"series": [(1, 2)]}, "a list with"),
    ],
)
def test_bad_requests_are_refused(run, arguments, message):
    with pytest.raises(InputError, match=message):
        run.draws(**arguments)


def test_arviz_gets_labelled_draws(run):
    posterior, draws = run.to_arviz(50).posterior, run.draws(50)
    position = draws.series["product"].to_pylist().index(7)
    assert np.array_equal(posterior["elasticity"].sel(series=7)[0], draws.elasticity[:, position])
    assert posterior["period_effects"].dims == ("chain", "draw", "group[category]", "period")
