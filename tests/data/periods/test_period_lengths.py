"""Periods of unequal length, part periods, and days that never have a row."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import own_rows, read, sales
from trainer.config import ReadOptions
from trainer.data.query_tables import read_requests
from trainer.data.schema import Schema
from trainer.forecasting.horizon import next_slots


def calendar_of(table, **keywords):
    return Schema.from_json(read(table, **keywords).schema.to_json()).calendar


def starts(weeks, first=date(2020, 2, 2)):
    return [first + timedelta(weeks=int(week)) for week in np.cumsum([0, *weeks])]


@pytest.mark.parametrize("pattern", [[4, 4, 5], [4, 5, 4], [5, 4, 4]])
@pytest.mark.parametrize("named_by_end", [False, True])
def test_fiscal_months_have_their_lengths_and_continue(pattern, named_by_end):
    weeks = np.tile(pattern, 17)
    weeks[35] += 1  # a 53rd week
    days = starts(weeks)[named_by_end:]
    kept = [period for period in range(48) if period != 20]
    calendar = calendar_of(sales(time_period=[days[at] for at in kept], units_sold=100 * weeks[kept]))
    assert calendar.length == 48
    assert calendar.times(np.arange(51)).to_pylist() == days[:51]
    np.testing.assert_allclose(calendar.lengths(np.arange(51)) * calendar.days, 7 * weeks)


def test_a_53rd_week_after_the_fit_moves_no_row_off_the_calendar():
    schema = read(sales(time_period=starts([4, 4, 5] * 4))).schema
    (requests,) = read_requests(sales(time_period=starts([4, 4, 5] * 4 + [4, 4, 6, 4])[-3:]), schema, ReadOptions())
    assert requests.slot.tolist() == [14, 15, 16]


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2023-01-01", periods=40, freq="SMS-16"),
        pd.date_range("2023-01-01", periods=40, freq="SME"),
        pd.date_range("2020-01-01", periods=60, freq="WOM-1MON"),
        pd.DatetimeIndex([date(2024, month, day) for month in range(1, 13) for day in (1, 11, 21)]),
    ],
)
def test_parts_of_months_are_periods(days):
    calendar = calendar_of(sales(time_period=days.date[:-10]))
    assert calendar.length == len(days) - 10
    assert calendar.times(np.arange(len(days))).to_pylist() == list(days.date)


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_calendar_months_have_their_lengths(frequency):
    calendar = calendar_of(sales(time_period=pd.date_range("2024-01-01", periods=3, freq=frequency)))
    np.testing.assert_allclose(calendar.lengths(np.array([0, 1, 3, 13])) * calendar.days, [31, 29, 30, 28])


def test_a_part_week_counts_for_the_share_of_sales_that_its_days_have():
    days = pd.date_range("2024-01-06", "2024-03-04")  # from a Saturday to a Monday
    table = sales(time_period=days, units_sold=np.array([1, 1, 1, 1, 1, 10, 5])[days.day_of_week])
    panel = read(table, options={"aggregate": "week"})
    rows = own_rows(panel)
    np.testing.assert_allclose(rows.availability[[0, 1, -1]], [0.75, 1, 0.05])
    np.testing.assert_allclose(rows.units / rows.availability, 20, rtol=1e-6)
    assert "part of the week of 2024-03-04: 5%" in panel.audit.warnings[1]


@pytest.mark.parametrize(
    ("times", "period", "last"),
    [
        (pd.date_range("2024-01-01", "2024-05-10"), "month", 1 / 3),
        (pd.date_range("2024-01-01", "2024-01-09 05:00", freq="h"), "day", 1 / 4),
        (pd.date_range("2024-01-01", "2024-03-01", freq="B"), "week", None),
        (pd.date_range("2024-01-01", periods=9, freq="7D"), "week", None),
        (pd.date_range("2024-01-01", periods=9, freq="MS"), "month", None),
        (pd.date_range("2024-01-01", periods=9), "day", None),
    ],
)
def test_only_periods_that_are_cut_short_are_scaled(times, period, last):
    shares = own_rows(read(sales(time_period=times), options={"aggregate": period})).availability
    assert shares is None if last is None else (shares[0], shares[-1]) == (1, pytest.approx(last, abs=0.01))


@pytest.mark.parametrize("options", [{}, {"aggregate": "day"}])
def test_a_horizon_skips_weekdays_that_never_had_a_row(options):
    panel = read(sales(time_period=pd.bdate_range("2024-01-01", "2024-01-25").date), options=options)
    schema = Schema.from_json(panel.schema.to_json())
    assert len(own_rows(panel).slot) == 19
    assert [day.day for day in schema.calendar.times(next_slots(schema, 3)).to_pylist()] == [26, 29, 30]


def test_a_horizon_skips_the_night():
    schema = read(sales(time_period=[datetime(2024, 1, day, hour) for day in (1, 2, 3) for hour in (9, 10, 11)])).schema
    assert [time.hour for time in schema.calendar.times(next_slots(schema, 4)).to_pylist()] == [9, 10, 11, 9]


def test_a_few_scattered_days_show_no_closed_weekday():
    assert calendar_of(sales(time_period=[date(2024, 1, day) for day in (1, 2, 11, 24, 29)])).closed_weekdays == ()
