"""A range with goods of every season. At their usual price they sell 30 a period, and their elasticity is -2."""

import logging

import numpy as np
import pandas as pd
import pytest

import trainer

KINDS = ("summer", "christmas", "peak", "delisted", *["plain"] * 4)
FITTED_WEEKS = 156


def shop(times, kinds, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(32), times], names=["product", "time_period"]).to_frame(index=False)
    table = table.assign(kind=np.array(kinds)[table["product"] % len(kinds)], category=table["product"] // 16)
    table["price"] = 4 * np.exp(rng.normal(0, 0.06, len(table)))
    return table.assign(right=30 * (table.price / 4) ** -2)


def sold(table):
    return table.assign(units_sold=np.random.default_rng(1).poisson(table.right))


def forecast(run, rows, folder):
    found = pd.read_parquet(trainer.predict(run, rows.drop(columns="units_sold"), output_dir=folder))
    return rows.assign(**{name: found[name].to_numpy() for name in ("mean", "q05", "q95")})


def assert_right(rows):
    assert rows["mean"].mean() == pytest.approx(rows.right.mean(), rel=0.2, abs=0 if rows.right.any() else 2)


@pytest.fixture(scope="module", params=["recorded", "omitted"])
def year(request, tmp_path_factory):
    """The run of three years, and its forecast of the fourth."""
    weeks = pd.date_range("2021-01-04", periods=FITTED_WEEKS + 52, freq="7D")
    table, folder = shop(weeks, KINDS).assign(leaflet=0), tmp_path_factory.mktemp("year")
    month, past = table.time_period.dt.month, table.time_period < weeks[FITTED_WEEKS]
    table["right"] *= np.select(
        [table.kind == kind for kind in KINDS[:4]],
        [month.between(6, 8), month == 12, np.where(month >= 11, 3, 1), table.time_period < weeks[FITTED_WEEKS - 20]],
        1,
    )
    table.loc[table.time_period.isin(weeks[113:117]), "right"] *= 3  # in the last March alone
    table = sold(table)
    rows = table[past & ((table.units_sold > 0) | (request.param == "recorded"))]
    run = trainer.fit(rows, output_dir=folder / "run", columns=trainer.Columns(covariates=["leaflet"]))
    return run, forecast(run, table[~past], folder)


@pytest.mark.parametrize("kind", KINDS[:5])
def test_each_kind_is_forecast_in_its_season_and_out_of_it(year, kind):
    rows = year[1].query("kind == @kind")
    for _, part in rows.groupby(np.digitize(rows.right, [1, 60])):
        assert_right(part)


def test_seasons_outlast_updates_and_a_product_that_leaves_fades(year, tmp_path):
    """The updates end in May, when summer goods have been off sale for longer than the rows that a run keeps."""
    run, rows = year
    leaves, later = rows["product"] == 4, rows.time_period >= "2024-05-20"
    rows = rows.drop(columns=["mean", "q05", "q95"]).assign(
        right=rows.right * ~leaves, units_sold=rows.units_sold * ~leaves
    )
    past = rows[~later & ((rows.units_sold > 0) | (run.summary["rows_used"] == 32 * FITTED_WEEKS))]
    for _, month in past.groupby(past.time_period.dt.month):
        run = run.update(month)
    found = forecast(run, rows[later], tmp_path)
    assert found[found["product"] == 4].q05.max() == 0
    assert found[found["product"] == 4]["mean"].head(4).mean() < 5
    for _, part in found[found["product"] != 4].groupby(
        ["kind", np.digitize(found.right[found["product"] != 4], [1, 60])]
    ):
        assert_right(part)
    dormant = run.table("series").to_pandas().query("flag.str.contains('dormant')")
    assert set(dormant["product"]) == {4, *rows.query("kind == 'delisted'")["product"]}


def test_bands_cover_in_season(year):
    rows = year[1].query("right > 0")
    assert 0.85 <= rows.units_sold.between(rows.q05, rows.q95).mean() <= 0.95


def test_a_peak_of_one_year_in_three_does_not_return(year):
    assert_right(year[1].query("kind == 'plain' and time_period.dt.month == 3"))


def test_seasonal_and_delisted_goods_are_flagged(year):
    series = year[0].table("series").to_pandas()
    kinds = np.array(KINDS)[series["product"] % len(KINDS)]
    assert (series.flag.str.contains("seasonal") == np.isin(kinds, ["summer", "christmas"])).all()
    assert (series.flag.str.contains("dormant") == (kinds == "delisted")).all()


def test_christmas_goods_are_ordered_for_and_delisted_ones_are_not(year, tmp_path):
    run, rows = year
    rows = rows[rows.time_period == "2024-12-09"]
    ordering = trainer.OrderingConfig(service_level=0.9)
    orders = pd.read_parquet(trainer.order(run, rows, output_dir=tmp_path, ordering=ordering))
    quantity = orders.set_index("product").quantity[rows["product"]].to_numpy()
    assert (quantity > rows.right)[rows.kind == "christmas"].all()
    assert not quantity[rows.kind.isin(["delisted", "summer"])].any()


def test_a_covariate_that_never_varied_has_no_effect_and_a_warning(year, tmp_path, caplog):
    run, rows = year
    with caplog.at_level(logging.WARNING, "trainer"):
        changed = forecast(run, rows.assign(leaflet=1), tmp_path)
    assert "'leaflet', which never varied in the fit" in caplog.text
    np.testing.assert_array_equal(changed["mean"], rows["mean"])


def test_the_response_to_a_price_far_below_any_seen_levels_off(year, tmp_path, caplog):
    run, rows = year
    row = rows.query("kind == 'plain'").head(1)

    def mean_at(price):
        return forecast(run, row.assign(price=price), tmp_path)["mean"].item()

    with caplog.at_level(logging.WARNING, "trainer"):
        assert mean_at(3.0) == pytest.approx(mean_at(4.0) * (3 / 4) ** -2, rel=0.1)
        assert "level off" not in caplog.text
        assert mean_at(3.0) < mean_at(1.5) < mean_at(1.0) < 1.02 * mean_at(1.5)
    assert "far below its series' lowest, where the response is taken to level off" in caplog.text


@pytest.mark.parametrize("zeros", ["recorded", "omitted"])
def test_products_keep_their_hour_when_the_clocks_change_and_a_closed_shop_sells_nothing(zeros, tmp_path):
    hours = pd.date_range("2023-03-19", periods=FITTED_WEEKS + 60, freq="h", tz="Europe/Berlin")
    table = shop(hours, (8, 18, 18, 18))
    table["open"] = table.time_period.isin(hours[np.random.default_rng(2).random(len(hours)) > 0.1]).astype(int)
    table["right"] *= np.where(table.time_period.dt.hour == table.kind, 4, 1) * table.open
    table, past = sold(table), table.time_period < hours[FITTED_WEEKS]
    rows = table[past & ((table.units_sold > 0) | (zeros == "recorded"))]
    run = trainer.fit(rows, output_dir=tmp_path / "run", columns=trainer.Columns(covariates=["open"]))
    found = forecast(run, table[table.time_period > "2023-03-26 03:00+02:00"], tmp_path)
    parts = found.groupby(["kind", "open", found.time_period.dt.hour == found.kind])
    assert parts.ngroups >= 6
    for _, part in parts:
        assert_right(part)
