"""Series whose data are odd get finite results, and a flag where the data say nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import truncnorm

import trainer
from tests.fits import fitted, gap, sales, series
from trainer.config import Columns
from trainer.posterior.intervals import summarise

CONSTANT, ON_DEAL, NEVER_SOLD, ONE_ROW, ALWAYS_FIVE, MILLIONS, CONFOUNDED, MISTYPED, BARCODE = range(9)


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    table, rng = sales(products=200), np.random.default_rng(1)
    table["deal"] = rng.random(len(table)) < 0.2
    product = table["product"]
    table.loc[product == CONSTANT, "price"] = 2.0
    table.loc[product == ON_DEAL, "price"] = np.where(table.deal, 1.5, 2.0)[product == ON_DEAL]
    table.loc[product == NEVER_SOLD, "units_sold"] = 0
    table.loc[product == ALWAYS_FIVE, "units_sold"] = 5
    table.loc[product == MILLIONS, "units_sold"] *= 30_000
    table.loc[product == CONFOUNDED, "price"] **= -2
    table.loc[(product == MISTYPED) & (table.time_period == 9), "price"] *= 100
    table.loc[(product == BARCODE) & (table.time_period == 9), "units_sold"] = 4006381333931
    table = table[(product != ONE_ROW) | (table.time_period == 7)]
    run = trainer.fit(table, output_dir=tmp_path_factory.mktemp("odd"), columns=Columns(covariates=["deal"]))
    assert run.converged
    return run, series(run.path), table.groupby("product").true.first()


def test_each_oddity_has_its_flag_and_a_warning(odd):
    run, estimates, _ = odd
    assert estimates.flag[estimates.flag != ""].to_dict() == {
        CONSTANT: "constant_price",
        ON_DEAL: "price_follows_covariate",
        NEVER_SOLD: "no_sales",
        ONE_ROW: "single_row",
        ALWAYS_FIVE: "constant_units",
        CONFOUNDED: "likely_confounded",
        MISTYPED: "price_outlier",
        BARCODE: "units_outlier",
    }
    assert len(run.summary["warnings"]) == 9
    assert np.isfinite(estimates.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize("product", [CONSTANT, ON_DEAL, ONE_ROW])
def test_a_silent_price_gets_its_groups_estimate_with_a_wide_interval(odd, product):
    run, estimates, _ = odd
    row, groups = estimates.loc[product], run.table("groups").to_pandas().set_index("group")
    assert row.elasticity == pytest.approx(groups.elasticity[str(row.category)], abs=1e-5)
    assert row.prior_share == 1
    assert row.elasticity_sd > 1.5 * estimates.elasticity_sd.median()


def test_ordinary_and_huge_sellers_speak_for_themselves(odd):
    _, estimates, true = odd
    assert estimates.prior_share[estimates.flag == ""].max() < 0.75
    assert abs(estimates.elasticity[MILLIONS] - true[MILLIONS]) < 3 * estimates.elasticity_sd[MILLIONS] < 0.9


def test_a_category_that_never_sells_does_not_stop_the_fit(tmp_path):
    table = sales(products=200)
    estimates = fitted(table.assign(units_sold=table.units_sold * (table.category > 0)), tmp_path)
    assert (estimates.flag == np.where(estimates.category > 0, "", "no_sales")).all()


def test_kilograms_and_grams_give_the_same_elasticity(tmp_path):
    table = sales(level=0.5)
    kilograms = table.assign(units_sold=np.random.default_rng(0).gamma(4 * table.units_sold, 0.1).round(3))
    grams = kilograms.assign(units_sold=(1000 * kilograms.units_sold).round().astype(int))
    first, second = fitted(kilograms, tmp_path / "kg"), fitted(grams, tmp_path / "g")
    assert trainer.open_run(tmp_path / "g").summary["likelihood"] == "tweedie"
    assert gap(first, second) < 0.002
    assert first.elasticity.mean() == pytest.approx(table.true.mean(), abs=0.4)


def test_stockouts_are_censored(tmp_path):
    table = sales(products=200)
    stock = table.groupby("product").units_sold.transform("median") * np.random.default_rng(0).uniform(
        1, 1.8, len(table)
    )
    capped = table.assign(units_sold=np.minimum(table.units_sold, stock.astype(int)))
    capped["out"] = table.units_sold >= stock.astype(int)
    ignored = fitted(capped, tmp_path / "ignored").elasticity.mean() - table.true.mean()
    censored = (
        fitted(capped, tmp_path / "censored", columns=Columns(stockout="out")).elasticity.mean() - table.true.mean()
    )
    assert ignored > 0.3
    assert abs(censored) < 0.05


def test_availability_scales_demand_and_zero_is_not_observed(tmp_path):
    table, rng = sales(), np.random.default_rng(0)
    cheap = table.price < table.groupby("product").price.transform("median")
    table["open"] = np.where(table.time_period == 5, 0.0, np.where(cheap, 0.5, 1.0))
    table["units_sold"] = np.where(table.open == 0, 9999, rng.binomial(table.units_sold, table.open))
    run = trainer.fit(table, output_dir=tmp_path, columns=Columns(availability="open"))
    assert run.summary["dropped"] == {"unavailable": 48}
    assert series(tmp_path).elasticity.mean() == pytest.approx(table.true.mean(), abs=0.12)


@pytest.mark.parametrize("mean", [-3.0, -0.2, 2.0])
def test_a_negative_restriction_is_a_truncated_normal(mean):
    exact = truncnorm(-np.inf, -mean / 0.5, mean, 0.5)
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.975]), exact.cdf(-1)]
    np.testing.assert_allclose(np.ravel(summarise(np.array([mean]), np.array([0.25]), True)), expected, rtol=1e-6)


def test_a_price_that_rests_on_an_outlier_says_so(odd, tmp_path, caplog):
    rows = pd.DataFrame({"product": [MISTYPED, 20], "price": 5.0, "cost": 2.0})
    advice = pd.read_parquet(trainer.price(odd[0], rows, output_dir=tmp_path))
    assert ["price_outlier" in note for note in advice.note] == [True, False]
    assert "1 rows are of series flagged price_outlier" in caplog.text


def test_prices_that_range_widely_are_no_outliers(tmp_path):
    table = sales(products=4)
    table["price"] = np.geomspace(0.05, 20, 40)[table.time_period]
    assert not fitted(table, tmp_path).flag.str.contains("price_outlier").any()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({}, None),
        ({"price": 500.0}, "a price many"),
        ({"deal": 20}, "'deal' outside"),
        ({"time_period": 900}, "a time"),
    ],
)
def test_a_row_far_from_the_data_is_predicted_with_a_warning(odd, change, warning, tmp_path, caplog):
    usual = {"product": 20, "time_period": 41, "price": 5.0, "deal": 1}
    trainer.predict(odd[0], pd.DataFrame([usual, usual | change]), output_dir=tmp_path)
    found = [record.message for record in caplog.records if "extrapolates" in record.message]
    assert [f"2 has {warning}" in message for message in found] == ([True] if warning else [])
