"""Times as exports spell them give the periods of their clean equivalent, in a fit and in later tables."""

import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.data.tables import content, own_rows, read, sales
from trainer.cli import main
from trainer.config import ReadOptions
from trainer.data.query_tables import read_requests
from trainer.data.schema import Schema
from trainer.errors import InputError

WEEKS = [date(2020, 7, 6) + timedelta(weeks=week) for week in range(40)]
MONTHS = [day.date() for day in pd.date_range("2023-01-01", periods=19, freq="MS")]


def days_of(panel):
    return panel.schema.calendar.dates(own_rows(panel).slot).astype("datetime64[D]").tolist()


def later(panel, table):
    (requests,) = read_requests(table, Schema.from_json(panel.schema.to_json()), ReadOptions())
    return requests


@pytest.mark.parametrize("frequency", ["D", "W", "W-SAT", "W-WED", "M", "Q", "Q-MAR", "Y", "Y-JUN", "h"])
def test_pandas_periods_are_the_dates_they_begin_on(frequency, tmp_path):
    periods = pd.period_range("2021-01-06", periods=6, freq=frequency)
    frame = sales(price=[2.0] * 6).to_pandas().assign(time_period=periods)
    expected = content(read(frame.assign(time_period=periods.start_time)))
    frame.to_parquet(tmp_path / "sales.parquet")
    frame.to_feather(tmp_path / "sales.feather")
    for source in (frame, frame.astype({"time_period": "category"}), pa.table(frame), *tmp_path.iterdir()):
        assert content(read(source)) == expected


def test_periods_are_read_from_parquet_without_pandas_and_from_csv(tmp_path):
    frame = sales(price=[2.0] * 3).to_pandas().assign(time_period=pd.period_range("2021-01-04", periods=3, freq="W"))
    frame.to_parquet(tmp_path / "sales.parquet")
    frame.to_csv(tmp_path / "sales.csv", index=False)
    assert days_of(read(tmp_path / "sales.csv")) == [date(2021, 1, day) for day in (4, 11, 18)]
    script = "import sys; from tests.data.tables import read; print(read(sys.argv[1]).schema.calendar.describe())"
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "sales.parquet"], text=True)
    assert printed.startswith("every 7 day(s) from 2021-01-04")


@pytest.mark.parametrize(
    ("days", "spell"),
    [
        *((WEEKS, spelling) for spelling in ["%V.%G", "%V/%G", "%G.%V", "%G-%V", "%G%V", "KW %V %G", "%G-CW%V"]),
        *((WEEKS, spelling) for spelling in ["%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d.%m.%Y - 31.12.2030"]),
        *((MONTHS, spelling) for spelling in ["%Y%m", "%m.%Y", "%Y-%m", "%b-%y", "%YM%m", "%Y%m%d"]),
    ],
)
def test_a_later_table_may_spell_times_as_the_fit_did(days, spell):
    times = [day.strftime(spell) for day in days]
    panel = read(sales(time_period=times[:-1]))
    assert days_of(panel) == days[:-1]
    for slot in (1, len(days) - 1):
        assert later(panel, sales(time_period=[times[slot]])).slot.tolist() == [slot]


@pytest.mark.parametrize("spell", ["%V.%G", "%G.%V"])
def test_weeks_that_became_numbers(spell):
    panel = read(sales(time_period=[float(day.strftime(spell)) for day in WEEKS]))
    assert days_of(panel) == WEEKS
    assert later(panel, sales(time_period=[float(WEEKS[-5].strftime(spell))])).slot.tolist() == [35]


@pytest.mark.parametrize(("days", "number"), [(MONTHS, 202407), (WEEKS, 202114), (WEEKS, 20210405)])
def test_compact_numbers_serve_after_a_fit_of_dates(days, number):
    assert later(read(sales(time_period=days)), sales(time_period=[number])).slot.tolist() == [len(days) - 1]


@pytest.mark.parametrize(
    ("days", "parts"),
    [
        (WEEKS, {"year": "%G", "week": "%V"}),
        (WEEKS[-8:], {"KW": "%V", "Jahr": "%g"}),
        (WEEKS, {"a": "%G", "b": "%V"}),
        (MONTHS, {"year": "%Y", "month": "%m"}),
        (MONTHS, {"month": "%b", "year": "%Y"}),
        (WEEKS, {"year": "%Y", "month": "%m", "day": "%d"}),
        (WEEKS, {"day": "%d", "month": "%B", "year": "%Y"}),
    ],
)
def test_a_time_may_be_several_columns(days, parts):
    table = sales(**{name: [day.strftime(spell) for day in days] for name, spell in parts.items()})
    panel = read(table, columns={"time": list(parts)})
    assert days_of(panel) == days
    requests = later(panel, table[2:4])
    assert requests.slot.tolist() == [2, 3]
    assert set(parts) < set(requests.keys.column_names)


def test_future_periods_get_their_year_and_week_back():
    panel = read(sales(year=[2020, 2020], week=[51.0, 52.0]), columns={"time": ["year", "week"]})
    columns = panel.schema.calendar.time_columns(panel.schema.columns.time, np.array([2, 3]))
    assert (columns["year"].to_pylist(), columns["week"].to_pylist()) == ([2020, 2021], [53, 1])


def test_the_command_takes_a_list_of_time_columns(tmp_path, capsys):
    sales(year=[2021, 2021], week=[52, 53]).to_pandas().to_csv(tmp_path / "sales.csv")
    words = [f"data.path={tmp_path / 'sales.csv'}", "data.columns.time=[year,week]", f"output_dir={tmp_path / 'run'}"]
    assert main(["fit", *words]) == 2
    assert "2021 has no week 53" in capsys.readouterr().err


@pytest.mark.parametrize("times", [["2021-W52", "2021-W53"], ["51.2021", "52.2021", "53.2021"]])
def test_a_week_that_its_year_lacks_is_named(times):
    with pytest.raises(InputError, match=f"row {len(times)}, .*2021 has no week 53"):
        read(sales(time_period=times))


def test_thirteen_periods_a_year_are_not_taken_for_weeks():
    with pytest.raises(InputError, match="'2022-13'"):
        read(sales(time_period=[f"{year}-{period}" for year in (2022, 2023) for period in range(1, 14)]))


def test_each_spelling_of_merged_exports_has_its_own_order():
    spellings = ["%Y-%m-%d", "%d/%m/%Y", "%m-%d-%Y", "%m/%d/%y"]
    panel = read(sales(time_period=[day.strftime(spellings[at % 4]) for at, day in enumerate(WEEKS)]))
    assert days_of(panel) == WEEKS
    assert all(words in panel.audit.warnings[0] for words in ("4 ways", "day first", "month first"))
    assert later(panel, sales(time_period=["03/08/2020", "08-03-2020"])).slot.tolist() == [4, 4]


def test_a_spelling_that_shows_no_order_follows_the_calendar_or_is_refused():
    assert days_of(read(sales(time_period=[*map(str, WEEKS[:4]), "08-03-2020"]))) == WEEKS[:5]
    unclear = sales(time_period=["2023-01-01", "29/11/2023", "05-06-2023"])
    with pytest.raises(InputError, match=r"row 3, .*data\.date_order"):
        read(unclear)
    assert date(2023, 5, 6) in days_of(read(unclear, options={"date_order": "mdy"}))


def test_a_spreadsheets_numbers_for_dates_get_a_warning():
    (warning,) = read(sales(time_period=[45663, 45670, 45677])).audit.warnings
    assert "45663" in warning and "Format it as dates" in warning
    assert not read(sales(time_period=[663, 670, 677])).audit.warnings
