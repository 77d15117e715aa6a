from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import own_rows, read, sales
from trainer.data.schema import Schema
from trainer.errors import InputError


def days(*offsets):
    return [date(2024, 1, 1) + timedelta(offset) for offset in offsets]


@pytest.mark.parametrize(
    ("times", "unit", "step", "slots"),
    [
        ([10, 20, 50], "integer", 10, [0, 1, 4]),
        ([-1, 0, 2], "integer", 1, [0, 1, 3]),
        ([202401, 202402, 202404], "integer", 1, [0, 1, 3]),
        ([202051, 202053, 202101], "D", 7, [0, 2, 3]),
        ([202311, 202312, 202402], "M", 1, [0, 1, 3]),
        ([20240228, 20240229, 20240302], "D", 1, [0, 1, 3]),
        (days(0, 1, 2, 3, 4, 7, 8), "D", 1, [0, 1, 2, 3, 4, 7, 8]),
        (days(5, 6, 12, 13, 19, 20), "D", 1, [0, 1, 7, 8, 14, 15]),
        (days(0, 7, 28), "D", 7, [0, 1, 4]),
        (days(0, 28, 56, 84), "D", 28, [0, 1, 2, 3]),
        (days(14, 45, 105), "M", 1, [0, 1, 3]),
        (days(30, 59, 90, 120), "M", 1, [0, 1, 2, 3]),
        (days(0, 91, 182), "M", 3, [0, 1, 2]),
        ([datetime(2024, 1, 1, hour) for hour in (8, 10, 16)], "s", 7200, [0, 1, 4]),
        (pd.date_range("2024-03-30", periods=4, tz="Europe/Berlin"), "D", 1, [0, 1, 2, 3]),
        (pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin"), "s", 3600, [0, 1, 2, 3]),
    ],
)
def test_the_grid_is_inferred_and_gives_the_times_back(times, unit, step, slots):
    table = sales(time_period=times)
    panel = read(table)
    calendar = Schema.from_json(panel.schema.to_json()).calendar
    assert (calendar.unit, calendar.step, calendar.length) == (unit, step, slots[-1] + 1)
    assert own_rows(panel).slot.tolist() == slots
    given_back = calendar.times(np.array(slots)).to_pylist()
    assert given_back == list(times)
    assert read(table, before=given_back[-1]).audit.dropped == {"held_out": 1}


@pytest.mark.parametrize(
    ("times", "unit", "slots"),
    [
        (["2023-12", "2024-01", "2024-03"], "M", [0, 1, 3]),
        (["2023-W11", "2023W52", "week 1, 2024"], "D", [0, 41, 42]),
        (["Dec 2023", "Jan-24", "March 2024"], "M", [0, 1, 3]),
        (["2023-51", "2023-52", "2024-02"], "D", [0, 1, 3]),
        (["2023Q4", "2024-Q1", "Q3 2024"], "M", [0, 1, 3]),
        (days(1, 31, 60, 92), "M", [0, 1, 2, 3]),
        (pd.date_range("2024-03-30", periods=4, tz="Europe/London").tz_convert("UTC"), "D", [0, 1, 2, 3]),
        (["2024-01-01 09:13:05", "2024-01-02 17:40:00", "2024-01-03 06:02:11"], "D", [0, 1, 2]),
    ],
)
def test_other_spellings_fall_on_a_grid(times, unit, slots):
    panel = read(sales(time_period=times))
    assert (panel.schema.calendar.unit, own_rows(panel).slot.tolist()) == (unit, slots)


def test_hours_in_a_time_zone_have_local_dates():
    calendar = read(
        sales(time_period=pd.date_range("2024-01-01", periods=3, freq="h", tz="Asia/Tokyo"))
    ).schema.calendar
    assert calendar.dates(np.array([0]))[0] == np.datetime64("2024-01-01T00:00")


def test_weekly_dates_that_slipped_join_the_nearest_week():
    table = sales(time_period=days(0, 7, 15, 21, 27, 35, 42))
    panel = read(table)
    assert (panel.schema.calendar.step, own_rows(panel).slot.tolist()) == (7, list(range(7)))
    assert "not evenly spaced" in panel.audit.warnings[0]
    assert read(table, before=days(28)[0]).audit.rows_used == 4


def test_day_and_month_are_settled_by_the_whole_column_or_the_option():
    late = sales(product=[*range(3000)], time_period=["01/02/2024"] * 2999 + ["13/02/2024"])
    assert read(late, memory_bytes=1).schema.calendar.times(np.array([0])).to_pylist() == [date(2024, 2, 1)]
    unclear = sales(time_period=["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"row 2, column 'time_period': '01/02/2024' .*data\.date_order"):
        read(unclear)
    assert read(unclear, options={"date_order": "dmy"}).schema.calendar.unit == "M"
    assert read(unclear, options={"date_order": "mdy"}).schema.calendar.unit == "D"


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-01-01", "2024-01-02", "0204-01-03", "2024-01-04"], "row 3, .*'0204-01-03' stretches the calendar"),
        (["2024-01-01", "2024-01-02", "2042-01-03", "2024-01-04"], "row 3, .*'2042-01-03' stretches the calendar"),
        ([1, 2, 10**12], "row 3, .*stretches the calendar"),
        (["2024-01-01", "2024-02-30"], "row 2, .*'2024-02-30' is not a whole number or a date"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 3, .*'01/15/2024'"),
        ([20240130, 20240131, 20240201, 20240231], "row 4, .*'20240231'"),
        ([1, 1.5], "row 2, .*'1.5'"),
        (["soon", "later"], "row 1, .*'soon'"),
    ],
)
def test_a_mistyped_time_is_named(times, message):
    with pytest.raises(InputError, match=message):
        read(sales(time_period=times))


def test_a_lone_year_and_week_is_a_week():
    assert read(sales(time_period=[202320])).schema.calendar.times(np.arange(2)).to_pylist() == [202320, 202321]


def test_weeks_that_are_not_iso_weeks_are_reported():
    assert "not ISO" in read(sales(time_period=[202352, 202353, 202401])).audit.warnings[0]


def test_a_long_gap_is_reported():
    assert "between 2024-01-03 and 2025-01-03" in read(sales(time_period=days(0, 1, 2, 368))).audit.warnings[0]
