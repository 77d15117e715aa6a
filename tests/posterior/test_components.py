import numpy as np
import pandas as pd
import pytest

import trainer
from trainer.config import ModelConfig
from trainer.models.declarations import build_model
from trainer.models.terms.base import Inputs
from trainer.posterior.components import components_of, wanted_by_default
from trainer.posterior.run import load
from trainer.simulation import draw
from trainer.simulation.scenarios import Daily

LATE = 30


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sales = draw(Daily(products=3, categories=1, periods=200))[0].to_pandas()
    late = (sales["product"] == 1) & (sales.groupby("product").cumcount() < LATE)
    return trainer.fit(sales[~late], output_dir=tmp_path_factory.mktemp("run"), model="local_level")


def test_components_add_up_to_log_demand_over_a_series_own_periods(run):
    fitted, table = load(run), run.table("components").to_pandas().query("product == 1")
    assert table.component.value_counts().to_dict() == dict.fromkeys(
        ["level", "shocks", "weekday", "year", "price"], 200 - LATE
    )
    sample, record = fitted.data_summary.sample, fitted.records(np.array([1]))[0]
    own = sample.series == 1
    inputs = Inputs(sample.slot[own], np.log(sample.price[own]), record["mean_log_price"], np.zeros((own.sum(), 0)))
    total = table.groupby("time_period")["mean"].sum()
    states = fitted.states(sample.series[own], inputs.slot).mean.sum(axis=1)
    eta = fitted.model.design(inputs.slot, fitted.model.row_columns(inputs)) @ record["mean"] + states
    np.testing.assert_allclose(total, eta, atol=1e-4)
    assert np.exp(total).sum() == pytest.approx(sample.units[own].sum(), rel=0.02)


def test_a_broken_lines_intervals_match_draws_of_its_coefficients(tmp_path):
    model = ModelConfig("local_level", level_every=28, shocks=False, outliers=False)
    run = trainer.fit(draw(Daily(products=3, categories=1, periods=200))[0], output_dir=tmp_path, model=model)
    fitted, table = load(run), run.table("components").to_pandas().query("product == 0 and component == 'level'")
    record, span = fitted.records(np.array([0]))[0], fitted.model.span("level")
    draws = np.random.default_rng(0).multivariate_normal(record["mean"], record["covariance"], 20_000, tol=1e-4)
    level = draws[:, :1] + draws[:, span] @ fitted.model.terms[-1].by_slot(np.arange(200)).T
    np.testing.assert_allclose(table.sd, level.std(axis=0), rtol=0.03)
    assert (level < table.upper.to_numpy()).mean() == pytest.approx(0.975, abs=0.005)


def test_a_few_series_can_be_split_after_the_fit(run):
    written = run.table("components").to_pandas().query("product != 1").reset_index(drop=True)
    pd.testing.assert_frame_equal(components_of(load(run), np.array([2, 0])).to_pandas(), written, atol=1e-5)


@pytest.mark.parametrize(("name", "wanted"), [("local_level", True), ("store", False), ("elasticity", False)])
def test_only_a_level_without_period_effects_asks_for_the_table(run, name, wanted):
    assert wanted_by_default(build_model(ModelConfig(name), load(run).schema)) == wanted
