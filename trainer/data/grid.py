"""Working out a table's calendar from its times."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.data.arrays import spread
from trainer.data.calendar import Calendar, decode_integers, first_days, monday_of, months_of
from trainer.data.limits import MAX_PERIODS
from trainer.data.numbers import is_missing
from trainer.data.times import DAY, TimeReader, Times
from trainer.errors import InputError

NOT_A_TIME = "is not a whole number or a date. Write it like 2024-01-31, or set data.date_order."
_HOUR = 3600


def infer_calendar(reader: TimeReader) -> tuple[Calendar, list[str]]:
    """The coarsest regular grid that the column's times fall on, and warnings about it."""
    aggregate = reader.table.options.aggregate
    times, counts, spelling = _survey(reader)
    if not times.dated and (spelling := _integer_spelling(times)) != "plain":
        times = decode_integers(times, spelling)
        seconds, counts = times.local[times.valid], counts[times.valid]
        times = Times(True, seconds, seconds, np.ones(len(seconds), np.bool_))
    if aggregate and not times.dated:
        raise InputError(
            f"{reader.table.label}, column {reader.name!r} holds plain numbers, and data.aggregate={aggregate} needs "
            "dates. Name a column of dates in data.columns.time."
        )
    if aggregate:
        calendar = _aggregated(times.local // DAY, aggregate)
    elif times.dated:
        calendar = _within_days(times) or _of_days(times.local, counts)
    else:
        calendar = _regular("integer", times.local)
    calendar = replace(calendar, spelling=spelling, timezone=times.timezone)
    periods = calendar.periods(times)[0]
    calendar = replace(calendar, length=int(periods.max()) + 1)
    warnings = _check_span(reader, calendar, periods, counts)
    if not times.dated and (times.local % 100 <= 53).all() and _spans_years(times.local // 100):
        warnings.append(
            f"Column {reader.name!r} looks like years and weeks, but not ISO ones, so it was read as numbers with "
            "a gap at each new year. Give each week's date instead."
        )
    if calendar.lead:
        warnings.append(
            f"Dates in {reader.name!r} are not evenly spaced; each went to the nearest of {calendar.describe()}."
        )
    return calendar, warnings


def _survey(reader: TimeReader) -> tuple[Times, NDArray[np.int64], str]:
    """The column's distinct times, how many rows have each, and whether they are stored as timestamps."""
    seen: Times | None = None
    counts, spelling, by_day = np.empty(0, np.int64), "plain", reader.table.options.aggregate is not None
    for batch in reader.table.batches([reader.name]):
        times, indices = reader.read(batch)
        uses = np.bincount(indices + 1, minlength=len(times.valid) + 1)[1:]
        used = times.valid & (uses > 0)
        if not used.any():
            continue
        local, universal, uses = times.local[used], times.universal[used], uses[used]
        if seen is not None:
            if seen.dated != times.dated:
                problem = "mixes dates with plain numbers in one column. Write them all the same way."
                batch.refuse(spread(used, indices, False), reader.name, problem)
            local, universal = np.append(seen.local, local), np.append(seen.universal, universal)
        by_day |= len(counts) > 20 * MAX_PERIODS
        if by_day and times.dated:
            local = universal = local // DAY * DAY
        universal, first, inverse = np.unique(universal, return_index=True, return_inverse=True)
        counts = np.bincount(inverse, np.append(counts, uses)).astype(np.int64)
        seen = Times(times.dated, local[first], universal, np.ones(len(first), np.bool_), times.timezone)
        if pa.types.is_timestamp(batch.columns[reader.name].type):
            spelling = "timestamp"
    if seen is None:
        for batch in reader.table.batches([reader.name]):
            batch.refuse(~is_missing(batch.columns[reader.name]), reader.name, NOT_A_TIME)
        raise InputError(f"{reader.table.label}, column {reader.name!r} is empty. Check data.columns.time.")
    return seen, counts, spelling


def _integer_spelling(times: Times) -> str:
    """202401 to 202412 could be weeks or months, and stay plain numbers until a later week or year decides."""
    if decode_integers(times, "yyyymmdd").valid.mean() > 0.7:  # the rest are mistakes, reported with their rows
        return "yyyymmdd"
    if decode_integers(times, "yyyymm").valid.all():
        return "yyyymm" if np.ptp(times.local // 100) else "plain"
    return "yyyyww" if decode_integers(times, "yyyyww").valid.all() else "plain"


def _spans_years(years: NDArray[np.int64]) -> bool:
    return bool(1900 <= years.min() < years.max() < 2200)


def _regular(unit: str, ticks: NDArray[np.int64]) -> Calendar:
    start = int(ticks.min())
    step = int(np.gcd.reduce(ticks - start)) or 1
    return Calendar(unit, start, step, (int(ticks.max()) - start) // step + 1)


def _aggregated(days: NDArray[np.int64], period: str) -> Calendar:
    if period == "month":
        return Calendar("M", int(months_of(days).min()), 1, 0, lead=0)
    if period == "week":
        return Calendar("D", int(monday_of(days).min()), 7, 0, lead=0)
    return Calendar("D", int(days.min()), 1, 0, lead=0)


def _within_days(times: Times) -> Calendar | None:
    """A grid finer than a day, unless the times of day are too scattered to be one."""
    gaps = np.diff(times.universal)
    if len(gaps) == 0 or np.median(gaps) > 20 * _HOUR:
        return None
    calendar = _regular("s", times.universal)
    return calendar if np.median(gaps) <= 2 * calendar.step or np.ptp(gaps % DAY) == 0 else None


def _of_days(seconds: NDArray[np.int64], counts: NDArray[np.int64]) -> Calendar:
    # Midnights converted to UTC fall on either side of midnight as daylight saving comes and goes.
    day_start = -_HOUR if set(np.unique(seconds % DAY).tolist()) == {0, DAY - _HOUR} else 0
    days, inverse = np.unique((seconds - day_start) // DAY, return_inverse=True)
    daily = _regular("D", days)
    calendar = _monthly(days, daily) or _nearly_weekly(days, np.bincount(inverse, counts), daily) or daily
    return replace(calendar, day_start=day_start)


def _monthly(days: NDArray[np.int64], daily: Calendar) -> Calendar | None:
    months = months_of(days)
    if len(days) < 2:
        return None
    day_of_month = days - first_days(months) + 1
    at_end = months_of(days + 1) != months
    if (at_end | (day_of_month == 1)).all() and at_end.any() and len(np.unique(months)) == len(days) > 2:
        return replace(_regular("M", months), month_day=31 if at_end.mean() > 0.5 else 1)
    if at_end.all() or np.ptp(day_of_month) == 0:
        return replace(_regular("M", months), month_day=31 if at_end.all() else int(day_of_month[0]))
    if daily.step == 1 and np.diff(months).min() > 0 and np.diff(days).min() >= 25 and np.ptp(day_of_month) <= 7:
        return replace(_regular("M", months), month_day=int(np.bincount(day_of_month).argmax()))
    return None


def _nearly_weekly(days: NDArray[np.int64], counts: NDArray[np.int64], daily: Calendar) -> Calendar | None:
    """Weekly dates of which some have slipped, as around holidays."""
    if daily.step > 1 or len(days) < 4:
        return None
    by_weekday = np.bincount(days % 7, counts)
    weekday = int(by_weekday.argmax())
    weeks = (days - weekday + 3) // 7
    one_a_week = np.diff(weeks).min() > 0 and np.median(np.diff(days)) % 7 == 0
    if not one_a_week and (by_weekday[weekday] < 0.9 * counts.sum() or (days % 7 == weekday).sum() < 4):
        return None
    weekly = _regular("D", weeks * 7 + weekday)
    return replace(weekly, lead=weekly.step // 2)


def _check_span(
    reader: TimeReader, calendar: Calendar, periods: NDArray[np.int64], counts: NDArray[np.int64]
) -> list[str]:
    """Refuse a calendar that is too long, or that one far-off time makes almost all gap; warn of a lesser gap."""
    distinct = np.unique(periods)
    if len(distinct) < 2:
        return []
    widest = int(np.diff(distinct).argmax())
    gap = int(distinct[widest + 1] - distinct[widest])
    rest = calendar.length - gap
    if calendar.length <= MAX_PERIODS and gap <= max(rest, 100):
        return []
    late = periods > distinct[widest]
    stray = distinct[-1] if counts[late].sum() <= counts[~late].sum() else distinct[0]
    if calendar.length <= MAX_PERIODS and gap <= max(10 * rest, 1000):
        first, last = calendar.times(distinct[widest : widest + 2]).cast(pa.string()).to_pylist()
        return [f"Column {reader.name!r} has no rows between {first} and {last}. Check for a mistyped time."]
    problem = (
        f"stretches the calendar to {calendar.length:,} periods, of which {len(distinct):,} have rows (the limit is "
        f"{MAX_PERIODS:,}, without a vast gap). Correct it if it is mistyped, or lengthen periods with data.aggregate."
    )
    for batch in reader.table.batches([reader.name]):
        times, indices = reader.read(batch)
        found, valid = calendar.periods(times)
        batch.refuse(spread(valid & (found == stray), indices, False), reader.name, problem)
    raise InputError(f"{reader.table.label}, column {reader.name!r} {problem}")
