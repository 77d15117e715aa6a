"""What a table does not cover: the rest of its first and last period, and weekdays and hours that never have a row."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trainer.data.calendar import Calendar, hours_of, weekdays_of
from trainer.data.parsing.times import DAY, Times

NEARLY_WHOLE = 0.98  # a share of a period that is not worth scaling
LEAST_SHARE = 0.01  # so that one early line cannot stand for a hundred times itself
QUIET_BY_CHANCE = 0.2  # if this share of whole periods start as late, or end as early, the table's end is no sign
CLOSED_BY_CHANCE = 0.01


def part_periods(calendar: Calendar, times: Times, sold: NDArray[np.float64]) -> dict[int, float]:
    """For the first and last period of summed lines, the share that the table covers, if it is not all.

    That is the share of the other periods' sales that falls in the same part of them, so a busy Saturday counts for
    more than a Monday. `times` are distinct and sorted, and `sold` has the units at each.
    """
    period, seconds = calendar.periods(times)[0], times.local
    if calendar.day_start:
        seconds = calendar.local_days(times) * DAY
    first, last = int(period[0]), int(period[-1])
    if first == last:
        return {}
    begins, ends = (calendar.dates(period + ahead).astype("datetime64[s]").astype(np.int64) for ahead in (0, 1))
    step = int(np.diff(seconds).min())  # weekly lines reach to the end of their week
    inner, shares = (period > first) & (period < last), {}
    for edge, distance, at in ((first, ends - seconds, 0), (last, seconds - begins, -1)):
        length = ends[at] - begins[at]
        reach = distance[at] + step - (edge == first)
        if reach >= length:
            continue
        if sold[inner].sum() > 0:
            beyond = inner & (distance >= reach) if edge == last else inner & (distance > reach)
            if len(np.unique(period[beyond])) < (1 - QUIET_BY_CHANCE) * (last - first - 1):
                continue
            share = 1 - sold[beyond].sum() / sold[inner].sum()
        else:
            share = (distance[at] + step * (edge == last)) / length if step <= DAY and length > DAY else 1
        if share < NEARLY_WHOLE:
            shares[edge] = round(max(float(share), LEAST_SHARE), 4)
    return shares


def describe_part_periods(calendar: Calendar, shares: dict[int, float], period: str) -> list[str]:
    return [
        f"The table covers only part of the {period} of {calendar.dates(np.array([slot]))[0]}: {share:.0%} of a usual "
        f"{period}'s sales. That {period}'s demand is scaled by this coverage, and forecasts are for whole {period}s."
        for slot, share in shares.items()
    ]


def with_closures(calendar: Calendar, rows: NDArray[np.int64]) -> Calendar:
    """Note the weekdays and hours that have no row, unless chance explains it. `rows` counts them in each period."""
    if calendar.days is None or calendar.days > 1 or not rows.any():
        return calendar
    periods = np.arange(np.flatnonzero(rows)[0], np.flatnonzero(rows)[-1] + 1)
    dates, seen = calendar.dates(periods), rows[periods] > 0
    positions = [weekdays_of(dates), hours_of(dates)]
    never = [np.bincount(position, seen) == 0 for position in positions]
    usual = seen[~never[0][positions[0]] & ~never[1][positions[1]]].mean()
    weekdays, hours = (
        tuple(np.flatnonzero(unseen & ((1 - usual) ** np.bincount(position) < CLOSED_BY_CHANCE)).tolist())
        for position, unseen in zip(positions, never, strict=True)
    )
    return replace(calendar, closed_weekdays=weekdays, closed_hours=hours)
