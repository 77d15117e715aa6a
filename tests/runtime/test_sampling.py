"""NUTS from end to end, against SVI on the same small tables."""

import numpy as np
import pandas as pd
import pytest

import trainer
from tests.fits import NO_DYNAMICS, sales
from tests.models.test_program import observed
from tests.posterior.joint import assert_matches_tables
from trainer import Columns, InferenceConfig, InputError, ModelConfig
from trainer.runtime import sampling
from trainer.simulation import draw
from trainer.simulation.scenarios import Daily, Offers, Stores

NUTS = InferenceConfig("nuts", warmup=200, draws=400)


def elasticity():
    table = sales(products=18, periods=20)
    table.loc[table["product"] == 0, "price"] = 3.0
    tests = pd.DataFrame({"category": [1], "elasticity": [-2.0], "standard_error": [0.1]})
    return table, {"experiments": tests, "model": ModelConfig(elasticity_drift=False)}  # with it, NUTS takes minutes


CASES = {
    "elasticity": elasticity,
    "store": lambda: (
        draw(Stores(products=8, categories=1, periods=42))[0],
        {"model": ModelConfig("store", interactions=[], **NO_DYNAMICS), "columns": Columns(hierarchy=[], price=None)},
    ),
    "local_level": lambda: (
        draw(Daily(products=1, categories=1, periods=100))[0],
        {"model": ModelConfig("local_level", "poisson", negative_elasticity=True), "columns": Columns(hierarchy=[])},
    ),
    "purchase": lambda: (
        draw(Offers(products=10, customers=60, offers=1500, price_variation=0.3))[0],
        {"model": "purchase"},
    ),
}


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    made = {}

    def both(name):
        if name not in made:
            table, settings = CASES[name]()
            made[name] = [
                trainer.fit(table, output_dir=tmp_path_factory.mktemp(name), inference=method, **settings)
                for method in ("svi", NUTS)
            ]
        return made[name]

    return both


@pytest.mark.parametrize("name", CASES)
def test_nuts_converges_and_svi_has_its_means(fits, name):
    svi, nuts = fits(name)
    assert nuts.converged, nuts.summary["warnings"]
    assert {"epochs", "steps", "resumed_from_step", "r_hat", "ess", "divergences"} <= nuts.summary.keys()
    series = nuts.table("series").to_pandas()
    assert series.r_hat.between(0.99, 1.05).all() and (series.ess > 100).all()

    approximate, exact = (run.table("coefficients").to_pandas() for run in (svi, nuts))
    assert ((approximate["mean"] - exact["mean"]).abs() / exact.sd).mean() < 0.15


UNSEEN_SUNDAYS = pytest.mark.xfail(
    strict=True, reason="Few of the stores open on Sundays, and SVI takes the poorly known spread of that day as exact."
)


@pytest.mark.parametrize("name", ["elasticity", pytest.param("store", marks=UNSEEN_SUNDAYS), "local_level", "purchase"])
def test_svi_is_as_uncertain_as_nuts(fits, name):
    approximate, exact = (run.table("coefficients").to_pandas() for run in fits(name))
    assert 0.9 < (approximate.sd / exact.sd).median() < 1.1


@pytest.mark.parametrize("name", ["elasticity", "local_level"])
def test_stored_draws_match_the_tables(fits, name):
    run = fits(name)[1]
    draws = run.draws()
    assert draws.chains == 2 and len(draws.elasticity) == 2 * NUTS.draws
    assert_matches_tables(run, draws)


def test_draws_are_the_chains_own(fits):
    run = fits("elasticity")[1]
    draws, series = run.draws(), run.table("series").to_pandas()
    assert draws.elasticity.mean(axis=0) == pytest.approx(series.elasticity, abs=1e-5)
    assert np.isin(run.draws(10, series=[series["product"][3]]).elasticity, draws.elasticity[:, 3]).all()
    exported = run.to_arviz()
    assert exported.posterior["elasticity"].shape == (2, NUTS.draws, len(series))
    assert exported.sample_stats["diverging"].sum() == run.summary["divergences"]
    with pytest.raises(InputError, match="800 usable draws"):
        run.draws(801)


def test_short_chains_of_a_model_without_hyperparameters_are_not_converged(tmp_path):
    model = ModelConfig(likelihood="poisson", elasticity_spreads=[1.0, 2.0], baseline_sd=3.0, period_effect_sd=3.0)
    short = InferenceConfig("nuts", warmup=7, draws=11)
    run = trainer.fit(sales(products=6, periods=10), output_dir=tmp_path, model=model, inference=short)
    assert not run.converged
    assert "inference.draws=500" in run.summary["warnings"][-1]
    assert len(run.draws().elasticity) == 22


def test_clusters_and_large_tables_are_refused():
    with pytest.raises(InputError, match="one process"):
        sampling.check_size(observed(sales()), 2)
    with pytest.raises(InputError, match=r"260,000 rows.*inference=svi"):
        sampling.check_size(observed(sales(products=2600, periods=100)), 1)
