from datetime import date

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import content, own_rows, read, read_together, sales
from trainer.errors import InputError


def wall_clock(zone, start, step="h"):
    return pd.date_range(start, periods=96, freq=step, tz=zone).tz_localize(None)


def midnights(zone, start="2023-03-20", periods=14, step="D"):
    return pd.date_range(start, periods=periods, freq=step, tz=zone).tz_convert("UTC")


def dates_of(panel):
    return panel.schema.calendar.dates(own_rows(panel).slot).astype("datetime64[D]").tolist()


@pytest.mark.parametrize(
    ("zone", "start", "step"),
    [("Europe/Berlin", "2023-10-28", "h"), ("America/Chicago", "2023-11-05", "15min"), ("NZ", "2024-04-06", "30min")],
)
def test_the_hour_that_comes_twice_is_left_out_and_the_rest_keep_their_clock_time(zone, start, step, tmp_path):
    times = wall_clock(zone, start, step)
    table, twice = sales(time_period=times, units_sold=range(96)).to_pandas(), times.duplicated(keep=False)
    table.to_parquet(path := tmp_path / "sales.parquet", row_group_size=20)
    panel = read(path)
    assert content(panel) == content(read(table[~twice]))
    assert panel.audit.dropped == {"repeated_hour": twice.sum()}
    assert "clocks went back" in panel.audit.warnings[0]
    assert [share.audit for share in read_together(path, 2)] == [panel.audit] * 2


@pytest.mark.parametrize("again", ["2023-10-29 02:00", "2023-10-29 14:00", "2023-10-30 02:00"])
def test_any_other_repeat_is_still_refused(again):
    times = wall_clock("Europe/Berlin", "2023-10-28").append(pd.DatetimeIndex([again]))
    with pytest.raises(InputError, match=f"given twice for time_period {again}"):
        read(sales(time_period=times))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/Moscow", "Asia/Kolkata", "Asia/Tokyo", "Australia/Sydney"])
@pytest.mark.parametrize("step", ["D", "7D", "MS"])
def test_midnights_in_utc_get_their_local_dates(zone, step):
    times = midnights(zone, step=step)
    for spelt in (times, times.strftime("%Y-%m-%dT%H:%M:%SZ").tolist()):
        panel = read(sales(time_period=spelt))
        assert dates_of(panel) == times.tz_convert(zone).date.tolist()
        assert "local date" in panel.audit.warnings[0]


def test_without_a_zone_only_a_change_of_the_clocks_settles_it():
    across = read(sales(time_period=midnights("Europe/Berlin").tz_localize(None)))
    assert dates_of(across)[0] == date(2023, 3, 20)
    unclear = read(sales(time_period=midnights("Asia/Tokyo").tz_localize(None)))
    assert dates_of(unclear)[0] == date(2023, 3, 19)
    assert "a day early" in unclear.audit.warnings[0]


@pytest.mark.parametrize(
    "times",
    [
        midnights("America/New_York"),
        pd.date_range("2023-03-20 23:59:59", periods=14, tz="UTC"),
        pd.date_range("2023-03-20 22:00", periods=5, tz="Europe/London"),
        pd.date_range("2023-03-20 12:00", periods=14),
        pd.date_range("2023-03-20 22:00", periods=14) + pd.to_timedelta(np.arange(14) % 7 // 5, "h"),
    ],
    ids=["west", "the day's end", "local", "noon", "closing times"],
)
@pytest.mark.parametrize("options", [{}, {"aggregate": "day"}])
def test_other_times_of_day_keep_their_date(times, options):
    panel = read(sales(time_period=times), options=options)
    assert (dates_of(panel)[0], panel.audit.warnings) == (date(2023, 3, 20), ())


def test_a_fit_from_winter_reads_later_tables_from_summer_and_plain_dates():
    schema = read(sales(time_period=midnights("Europe/Berlin", "2023-01-02"))).schema
    for later in (midnights("Europe/Berlin", "2023-07-03", 1), [date(2023, 7, 3)]):
        assert dates_of(read(sales(time_period=later), like=schema)) == [date(2023, 7, 3)]


def test_such_midnights_are_summed_into_whole_local_weeks():
    panel = read(sales(time_period=midnights("Asia/Kolkata", periods=21)), options={"aggregate": "week"})
    assert (own_rows(panel).units.tolist(), own_rows(panel).availability) == ([7, 7, 7], None)
