from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from scipy.stats import norm

import trainer
from trainer.models.quadrature import lattice
from trainer.posterior.intervals import below_zero, median_and_interval
from trainer.posterior.purchase.offer_curves import OFFER_CURVE, POINTS, point_means
from trainer.posterior.run import load
from trainer.simulation import draw
from trainer.simulation.scenarios import Offers

CURRENCY = 20.0  # so that money and log odds cannot be mistaken for each other


def fit(folder, variation):
    scenario = Offers(products=20, customers=300, offers=12_000, price_variation=variation)
    sales, truth = (table.to_pandas() for table in draw(scenario))
    sales["price"] *= CURRENCY
    return SimpleNamespace(run=trainer.fit(sales, output_dir=folder, model="purchase"), sales=sales, truth=truth)


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("varied"), 0.4)


def joint_draws(fitted, product, count):
    """The product's coefficients and every customer's effect, straight from the posterior."""
    rng, record, effects = np.random.default_rng(product), fitted.records(np.array([product]))[0], fitted.shared.effects
    factors = rng.standard_normal((count, record["loading"].shape[1]))
    own = record["covariance"][0, 0] - (record["loading"][0] ** 2).sum()
    coefficients = record["mean"] + factors @ record["loading"].T
    coefficients[:, 0] += np.sqrt(own) * rng.standard_normal(count)
    noise = np.sqrt(effects.variance[0]) * rng.standard_normal((count, effects.mean.shape[1]))
    return coefficients, effects.mean[0] + factors @ effects.factor[0].T + noise


def conversion(varied, product, price):
    fitted, offers = load(varied.run), varied.sales.query("product == @product")
    coefficients, budgets = joint_draws(fitted, product, 1000)
    log_odds = coefficients[:, :1] + budgets[:, offers.customer]
    relative = np.asarray(price(offers.price.to_numpy())) / fitted.schema.typical_price - 1
    return expit(log_odds + coefficients[:, 1:] * relative).mean(axis=1)


@pytest.mark.parametrize("product", [0, 1, 2])
def test_elasticity_is_the_finite_difference_over_all_offers_and_joint_draws(varied, product):
    row = varied.run.table("series").to_pylist()[product]
    dearer, cheaper = (conversion(varied, product, lambda price, by=by: price * np.exp(by)) for by in (1e-3, -1e-3))
    draws = np.log(dearer / cheaper) / 2e-3
    assert row["elasticity"] == pytest.approx(draws.mean(), rel=0.01)
    assert row["elasticity_sd"] == pytest.approx(draws.std(), rel=0.15)
    assert row["conversion"] == pytest.approx(dearer.mean(), rel=0.01)


def test_elasticity_meets_both_limits():
    value, price, sigma = 0.5, 1.0, 1.0

    def elasticity(sensitivity, shifts):
        """Each row holds other quantiles of the customers, so that together they resolve a sharp threshold."""
        curves = np.zeros(shifts, OFFER_CURVE)
        quantiles = ndtri((np.arange(shifts * POINTS) + 0.5) / (shifts * POINTS))
        curves["model_price"] = 1
        curves["offset"] = sensitivity * sigma * quantiles.reshape(shifts, POINTS)
        intercept, slope = np.full((shifts, 1), sensitivity * (value - price)), np.array([-sensitivity * price])
        bought, response = point_means(curves, intercept, slope)
        return slope[0] * response.sum() / bought.sum()

    gap = value - price
    assert elasticity(50, 100) == pytest.approx(
        -price / sigma * norm.pdf(gap / sigma) / norm.cdf(gap / sigma), rel=0.005
    )
    small = -0.1 * price * (1 / 4 - 0.1**2 * (sigma**2 + gap**2) / 16) / (1 / 2 + 0.1 * gap / 4)
    assert elasticity(0.1, 10) == pytest.approx(small, rel=0.001)


def test_results_are_in_money_and_near_the_truth(varied):
    series = varied.run.table("series").to_pandas()
    hyper = varied.run.table("hyperparameters").to_pandas().set_index("name")
    assert hyper.lower.price_sensitivity < 1 / CURRENCY < hyper.upper.price_sensitivity
    assert hyper["mean"].customer_sd == pytest.approx(CURRENCY, rel=0.2)
    assert (varied.truth.value * CURRENCY).between(series.value_lower, series.value_upper).mean() >= 0.85
    assert (series.elasticity / varied.truth.elasticity - 1).abs().median() < 0.1
    assert (series.flag == "").all()
    overall = np.average(series.elasticity, weights=series.n_obs * series.conversion)
    assert varied.run.table("groups")["elasticity"][0].as_py() == pytest.approx(overall, rel=0.01)


def test_position_compares_elasticity_over_price_with_all_products(varied):
    series = varied.run.table("series").to_pandas()
    steepness = series.elasticity / varied.sales.groupby("product").price.mean()
    score = (steepness - steepness.mean()) / steepness.std(ddof=0)
    expected = np.select([score > 1, score < -1], ["priced_low", "priced_high"], "in_line")
    assert series.price_position.tolist() == expected.tolist()
    assert len(set(expected)) == 3


def test_budgets_are_customer_effects_over_the_sensitivity(varied):
    fitted, customers = load(varied.run), varied.run.table("customers").to_pandas()
    coefficients, effects = joint_draws(fitted, 0, 80_000)
    expected = np.quantile(effects * fitted.schema.typical_price / -coefficients[:, 1:], [0.5, 0.025, 0.975], axis=0)
    found = customers[["budget_offset", "budget_offset_lower", "budget_offset_upper"]].to_numpy().T
    np.testing.assert_allclose(found, expected, atol=0.08 * CURRENCY)
    assert customers.n_offers.tolist() == varied.sales.groupby("customer").size().tolist()


def test_price_maximises_profit_over_the_offers(varied, tmp_path):
    rows = pd.DataFrame({"product": [1], "price": CURRENCY, "cost": 0.2 * CURRENCY})
    free = trainer.PricingConfig(max_change=None, max_extrapolation=None)
    advice = pd.read_parquet(trainer.price(varied.run, rows, output_dir=tmp_path, pricing=free)).iloc[0]

    def profit(price):
        offers = (varied.sales["product"] == 1).sum()
        return offers * (price - 0.2 * CURRENCY) * conversion(varied, 1, lambda _: price)

    best, gain = advice.recommended_price, profit(advice.recommended_price) - profit(CURRENCY)
    assert profit(best).mean() > max(profit(0.96 * best).mean(), profit(1.04 * best).mean())
    assert advice.expected_gain == pytest.approx(gain.mean(), rel=0.05)
    interval = [advice.expected_gain_lower, advice.expected_gain_upper]
    assert interval == pytest.approx(np.quantile(gain, [0.025, 0.975]), abs=0.5 * gain.std())


def test_one_price_a_product_is_flagged_and_leaves_a_wide_interval(varied, tmp_path):
    run = fit(tmp_path, 0.0).run
    assert set(run.table("series")["flag"].to_pylist()) == {"constant_price"}
    sd, sd_if_varied = (each.table("hyperparameters")["sd"][0].as_py() for each in (run, varied.run))
    assert sd > 5 * sd_if_varied
    assert any("one price only" in warning for warning in run.summary["warnings"])
    assert not any("one price only" in warning for warning in varied.run.summary["warnings"])


@pytest.mark.parametrize("mean", [0.0, 50.0])
def test_a_ratio_to_a_slope_that_reaches_zero_keeps_a_finite_interval(mean):
    median, lower, upper = median_and_interval(-1 / below_zero(lattice()[0], mean, 1.0))
    assert 0 < lower < median < upper < 1e4
