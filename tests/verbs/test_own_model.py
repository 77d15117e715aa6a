"""One fit with a stated prior, a term of the user's own, and an elasticity that depends on that term."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import trainer
from trainer.models.terms import custom

PERIODS, LIFT, STEEPER = 60, 0.3, -1.0
MODEL = trainer.ModelConfig(terms=["fair"], interactions=["price:fair"], priors={"display": [0.8, 0.001]})


def fair(time):
    """On in every other block of eight periods, and in the four after the sales."""
    return time // 8 % 2


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The products of the first three categories take sales from each other, and those of the others do not."""
    rng, shape = np.random.default_rng(0), (6, 8, PERIODS)
    category, item, period = np.indices(shape)
    change = rng.normal(0, 0.12, shape) + rng.normal(0, 0.12, (6, 1, PERIODS))
    display = rng.random(shape) < 0.2
    appeal = np.exp((-2 + STEEPER * fair(period)) * change)
    kept = appeal.mean(axis=1, keepdims=True) ** (-0.7 * (category < 3))
    mean = 200 * appeal * kept * np.exp(rng.normal(0, 0.3, (6, 8, 1)) + LIFT * fair(period) + 0.7 * display)
    columns = {"product": 8 * category + item, "category": category, "time_period": period, "display": display}
    columns |= {"price": 3 * np.exp(change), "units_sold": rng.poisson(rng.gamma(100, mean / 100))}
    sales = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(custom, "_REGISTERED", {})
        trainer.register_term("fair", trainer.Term(fair))
        settings = {"output_dir": tmp_path_factory.mktemp("own"), "columns": trainer.Columns(covariates="display")}
        yield SimpleNamespace(sales=sales, settings=settings, run=trainer.fit(sales, model=MODEL, **settings))


def test_the_fit_finds_the_term_and_its_interaction_and_keeps_to_the_prior(shop):
    top = shop.run.table("hyperparameters").to_pandas().set_index("name")["mean"]
    assert top["mean[fair]"] == pytest.approx(LIFT, abs=0.05)
    assert top["mean[price:fair]"] == pytest.approx(STEEPER, abs=0.15)
    assert top["mean[display]"] == pytest.approx(0.8, abs=0.005)
    series = shop.run.elasticities()
    assert series.elasticity.mean() == pytest.approx(-2, abs=0.15)
    assert series.coming_elasticity.mean() == pytest.approx(-2 + STEEPER, abs=0.15)


def test_forecasts_prices_and_the_table_agree_on_a_cut(shop):
    listed = pd.DataFrame({"product": range(48), "price": 3.0, "cost": 1.0, "proposed_price": [2.5, 2.8] * 24})
    rows = listed.merge(pd.DataFrame({"time_period": range(PERIODS, PERIODS + 4)}), how="cross").assign(display=False)
    now, cut = (
        shop.run.predict(rows.assign(price=price)).groupby("product")["mean"].mean()
        for price in (rows.price, rows.proposed_price)
    )
    priced = shop.run.price(listed)
    np.testing.assert_allclose(priced.units, now, rtol=0.01)
    np.testing.assert_allclose(1 + priced.units_change, cut / now, rtol=0.01)
    implied = np.log(cut / now) / np.log(listed.proposed_price / listed.price)
    np.testing.assert_allclose(implied[24:], shop.run.elasticities().coming_elasticity[24:], atol=0.1)
    assert implied[:24].mean() > -1.5


def test_without_its_term_a_run_opens_and_says_why_it_cannot_forecast(shop, monkeypatch):
    monkeypatch.setattr(custom, "_REGISTERED", {})
    run = trainer.open_run(shop.run.path)
    assert run.elasticities().num_rows == 48
    assert "48 series" in repr(run)
    with pytest.raises(trainer.InputError, match=r"register_term\('fair'"):
        run.predict(horizon=1)


def test_a_fit_is_not_resumed_with_another_term_or_further_priors(shop, monkeypatch):
    more = trainer.ModelConfig(**vars(MODEL) | {"priors": MODEL.priors | {"fair": [0, 2]}})
    with pytest.raises(trainer.InputError, match=r"holds another fit: model.priors"):
        trainer.fit(shop.sales, model=more, **shop.settings)
    monkeypatch.setitem(custom._REGISTERED, "fair", trainer.Term(lambda time: time % 2))
    with pytest.raises(trainer.InputError, match=r"holds another fit: term.fair.checksum"):
        trainer.fit(shop.sales, model=MODEL, **shop.settings)


def test_the_numpyro_program_is_of_the_runs_model_and_the_rows_given(shop):
    rows = shop.sales.query("product in (3, 40)").assign(time_period=lambda rows: rows.time_period + 16)
    program = shop.run.numpyro_model(rows)

    def sites():
        trace = handlers.trace(handlers.seed(program, 0)).get_trace()
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}

    shapes = jax.eval_shape(sites)
    assert program.series["product"].tolist() == [3, 40]
    assert shapes["coefficients"].shape == (2, len(program.columns))
    assert shapes["period_effect"].shape == (PERIODS + 16, 2)
    assert {"fair", "price:fair"} < set(program.columns)
    assert program.data.units.tolist() == rows.units_sold.tolist()
    assert program.prior.top_mean[program.model.columns.index("display")] == 0.8
    with pytest.raises(trainer.InputError, match="before the run's first period, 0"):
        shop.run.numpyro_model(rows.assign(time_period=rows.time_period - 20))


def test_an_updated_run_refuses_a_term_that_changed_only_in_its_new_periods(shop, tmp_path, monkeypatch):
    week = shop.sales.query("time_period == 0")
    updated = trainer.update(shop.run, week.assign(time_period=PERIODS), output_dir=tmp_path / "updated")
    monkeypatch.setitem(custom._REGISTERED, "fair", trainer.Term(lambda time: fair(time) * (time < PERIODS)))
    with pytest.raises(trainer.InputError, match="gives other values"):
        trainer.predict(updated.path, horizon=1, output_dir=tmp_path)


def test_a_forecast_warns_of_a_term_that_was_never_on_in_the_fit(shop, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(custom._REGISTERED, "fair", trainer.Term(lambda time: time > PERIODS))
    run = trainer.fit(shop.sales, model=MODEL, **shop.settings | {"output_dir": tmp_path})
    run.predict(horizon=1)
    assert "only its prior" not in caplog.text
    run.predict(horizon=2)
    assert "the term 'fair', which was 0 in the fit and has only its prior (48 such rows)" in caplog.text
