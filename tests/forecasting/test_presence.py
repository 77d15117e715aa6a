"""Forecasts around closed days, launches and dead products, for 24 products that sell 30 a period at a price of 3."""

import numpy as np
import pandas as pd
import pytest

import trainer

PRODUCTS, DEAD, LAUNCHED = 24, 0, 1


def steady(times):
    table = pd.MultiIndex.from_product([range(PRODUCTS), times], names=["product", "time_period"]).to_frame(index=False)
    return table.assign(category=0, price=3.0, units_sold=np.random.default_rng(0).poisson(30, len(table)))


def forecast(run, times, folder):
    rows = steady(times)[["product", "time_period", "price"]]
    return pd.read_parquet(trainer.predict(run, rows, output_dir=folder)).assign(time_period=rows.time_period)


def assert_ordinary(rows):
    """A Poisson's own band is 21 to 39."""
    assert rows["mean"].mean() == pytest.approx(30, abs=1.5)
    assert rows.q05.between(17, 25).all() and rows.q95.between(35, 45).all()


def test_closed_weekends_are_forecast_as_closed_and_leave_weekdays_alone(tmp_path):
    table = steady(pd.date_range("2024-01-01", periods=56))
    table.loc[table.time_period.dt.day_of_week >= 5, "units_sold"] = 0
    run = trainer.fit(table, output_dir=tmp_path / "run")
    assert run.converged and run.summary["likelihood"] == "negative_binomial"
    week = forecast(run, pd.date_range("2024-02-26", periods=7), tmp_path)
    closed = week.time_period.dt.day_of_week >= 5
    assert_ordinary(week[~closed])
    assert (week.loc[closed, ["mean", "q95"]] == 0).all(axis=None)


def test_a_dead_product_may_return_and_a_launched_one_sells_as_it_has_since(tmp_path):
    table = steady(range(52))
    table.loc[
        table.eval("product == @DEAD & time_period >= 32 | product == @LAUNCHED & time_period < 32"), "units_sold"
    ] = 0
    run = trainer.fit(table, output_dir=tmp_path / "run")
    assert run.converged and run.summary["likelihood"] == "negative_binomial"
    flags = run.table("series").to_pandas().set_index("product").flag
    assert flags.index[flags.str.contains("dormant")].tolist() == [DEAD]
    assert flags.index[flags.str.contains("launched")].tolist() == [LAUNCHED]
    soon, later = (forecast(run, [period], tmp_path / str(period)).set_index("product") for period in (52, 78))
    assert_ordinary(soon.drop(DEAD))
    assert soon.q50[DEAD] == 0 and 0 < soon["mean"][DEAD] < 3
    assert soon["mean"][DEAD] < later["mean"][DEAD] < 15


def test_a_group_that_has_stopped_selling_is_gone_and_one_that_closed_for_a_period_is_not(tmp_path):
    table = steady(range(52)).eval("category = product // 8")
    table.loc[table.eval("category == 0 & time_period >= 32 | category == 1 & time_period == 51"), "units_sold"] = 0
    run = trainer.fit(table, output_dir=tmp_path / "run")
    soon = forecast(run, [52], tmp_path)
    assert (soon.q50[:8] == 0).all()
    assert_ordinary(soon[8:])
