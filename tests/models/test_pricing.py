import numpy as np
import pandas as pd
import pytest

import trainer
from trainer import Columns, InputError, ModelConfig
from trainer.models.pricing.first_stage import Priced, fit_first_stage
from trainer.models.pricing.promotions import cuts_of, dips_and_bumps, regular_prices, shows_cuts

PLAIN = {"level": False, "shocks": False, "outliers": False}


def regular(prices, given=None, series=None):
    series = np.zeros(len(prices), int) if series is None else np.array(series)
    return np.exp(regular_prices(series, np.log(prices), given and np.log(given), 3)).round(6).tolist()


def test_a_short_deep_dip_is_a_cut_and_a_long_or_shallow_one_is_not():
    assert regular([4, 3, 4, 3.9, 4, 3, 3, 3, 2]) == [4, 4, 4, 3.9, 4, 3, 3, 3, 3]


def test_a_series_does_not_take_its_neighbours_regular_price():
    assert regular([9, 9, 9, 2, 1, 9, 9, 9], series=[0, 0, 0, 1, 1, 2, 2, 2]) == [9, 9, 9, 2, 2, 9, 9, 9]


def test_an_empty_regular_price_is_inferred_and_a_price_above_it_is_no_cut():
    assert regular([4, 3, 4, 5], given=[4, np.nan, 4, 4]) == [4, 4, 4, 5]


def test_a_dip_follows_only_the_same_series_last_periods():
    cuts = cuts_of(np.array([0, 0, 0, 1]), np.array([0, 1, 4, 5]), np.array([-0.2, -0.4, -0.6, 0.0]), 2)
    assert cuts.before == pytest.approx([0, -0.1, 0, 0])


def test_wandering_prices_are_not_taken_for_short_cuts():
    rng, series = np.random.default_rng(0), np.repeat(np.arange(50), 100)
    assert not shows_cuts(dips_and_bumps(series, rng.normal(0, 0.15, 5000), 7))
    assert shows_cuts(dips_and_bumps(series, -0.2 * (rng.random(5000) < 0.1), 7))


def first_stage(instrument, log_price, series=20, covariate=None):
    rows = len(instrument)
    slot, ones = np.tile(np.arange(rows // series), series), np.ones((rows, 1))
    noise = np.random.default_rng(1).normal(size=rows)
    others = ones if covariate is None else np.column_stack([ones, covariate])
    priced = Priced(np.full(series, rows // series), slot, instrument[:, None], log_price, noise, others)
    return fit_first_stage(lambda: [priced], ["cost"], rows // series, (-2, 1), lambda own: own), priced


def test_the_control_is_what_the_instrument_leaves_of_the_price():
    log_cost, answer = np.random.default_rng(0).normal(0, 0.1, (2, 20, 50))
    stage, rows = first_stage(np.exp(log_cost).ravel(), (0.7 * log_cost + answer).ravel())
    control = stage.columns(np.arange(20), rows)[:, 0]
    assert np.corrcoef(control, (answer - answer.mean(axis=1, keepdims=True)).ravel())[0, 1] > 0.99
    assert stage.f == pytest.approx(0.7**2 * 1000, rel=0.4)
    assert not stage.warnings


def test_useless_instruments_are_named():
    noise, price = np.random.default_rng(0).normal(0, 0.1, (2, 1000))
    assert "weak" in first_stage(noise, price)[0].warnings[0]
    assert "exactly" in first_stage(0.6 * np.exp(price), price)[0].warnings[0]
    with pytest.raises(InputError, match="'cost' never changes"):
        first_stage(np.repeat(np.arange(1.0, 21), 50), price)
    assert "No price changes" in first_stage(noise, 0 * price)[0].warnings[0]


def test_two_periods_give_an_estimate_unless_a_covariate_uses_up_every_series_rows():
    cost, answer, covariate = np.random.default_rng(0).normal(0, 0.1, (3, 20_000))
    stage = first_stage(cost, price := 0.7 * cost + answer, 10_000, covariate > 0)[0]
    assert (stage.slope.mean(), stage.residual_sd) == pytest.approx((0.7, 0.1), rel=0.1)
    with pytest.raises(InputError, match="too few periods for instruments"):
        first_stage(cost, price, 10_000, np.arange(20_000) % 2)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Prices follow cost and demand, and are sometimes cut. Product 0's regular price never moves."""
    rng, shape = np.random.default_rng(0), (40, 80)
    cost, shock = rng.normal(0, 0.15, (2, *shape)) * (np.arange(40) > 0)[:, None]
    lasting, cut = 0.7 * cost + 0.4 * shock, -rng.uniform(0.1, 0.4, shape) * (rng.random(shape) < 0.2)
    eta = 5 + shock - 1.5 * lasting - 3 * cut + 0.8 * np.pad(cut, ((0, 0), (1, 0)))[:, :-1]
    product, period = np.indices(shape)
    table = {"product": product, "time_period": period, "units_sold": rng.poisson(np.exp(eta)), "cost": np.exp(cost)}
    table |= {"price": 2 * np.exp(lasting + cut), "list": 2 * np.exp(lasting)}
    sales = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    columns = Columns(hierarchy=[], regular_price="list", instruments=["cost"])
    return trainer.fit(sales, output_dir=tmp_path_factory.mktemp("run"), columns=columns, model=ModelConfig(**PLAIN))


def test_a_fit_finds_the_lasting_elasticity_the_promotions_and_the_dip(run):
    found = run.elasticities()
    assert found.elasticity.mean() == pytest.approx(-1.5, abs=0.12)
    assert found.promo_elasticity.mean() == pytest.approx(-3, abs=0.12)
    assert found.elasticity_without_instruments.mean() == pytest.approx(-1.5 + 0.4 / (0.7**2 + 0.4**2), abs=0.15)
    assert run.summary["promo_dip"] == pytest.approx(0.8, abs=0.1)
    assert found.flag[0] == "weak_instrument"
    assert found.elasticity[0] == pytest.approx(-1.5, abs=0.2)


def test_a_forecast_tells_a_promotion_from_a_lasting_cut_without_the_instrument(run):
    def lifts(prices):
        plans = [
            pd.DataFrame({"product": 0, "time_period": 82 + np.arange(9), "price": price}) for price in (prices, 2.0)
        ]
        return np.log(run.predict(plans[0])["mean"] / run.predict(plans[1])["mean"]) / np.log(0.8)

    assert lifts([2, 1.6, *[2] * 7])[:4].tolist() == pytest.approx([0, -3, 0.8, 0], abs=0.25)
    assert lifts([1.6] * 9).tolist() == pytest.approx([-1.5] * 9, abs=0.25)
