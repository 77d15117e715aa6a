"""Recognising periods of unequal length: fiscal months of 4, 4 and 5 weeks, halves and thirds of months."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trainer.data.calendar import Calendar, first_days, months_of

Days = NDArray[np.int64]
MIN_DATES = 5  # fewer are as likely to be weeks with gaps
MONTHS_IN_CYCLE = 28 * 12  # after which dates and weekdays repeat
SATURDAY = 2  # days since 1970, modulo 7


def uneven_calendar(days: Days) -> Calendar | None:
    """`days` are distinct and sorted."""
    if len(days) < MIN_DATES:
        return None
    found = _by_rule(days) or _fiscal(days)
    if found is None:
        return None
    starts, cycle = found
    return Calendar("uneven", 0, 1, len(starts), starts=tuple(starts.tolist()), cycle=tuple(cycle.tolist()))


def with_named_end(calendar: Calendar, mean_units: NDArray[np.float64]) -> Calendar:
    """Whether a date begins its period or ends it. Sales a day are smoother the right way round.

    `mean_units` has one value a period, NaN without rows. Where they do not tell, Saturdays and month ends are ends.
    """
    readings = [replace(calendar, named_by_end=end) for end in (False, True)]
    periods = np.flatnonzero(mean_units > 0)
    first, last = (
        np.square(np.diff(np.log(mean_units[periods] / reading.lengths(periods)))).sum() for reading in readings
    )
    if len(periods) >= MIN_DATES and max(first, last) > 1.5 * min(first, last):
        return readings[int(last < first)]
    days = np.array(calendar.starts)
    return readings[int((days % 7 == SATURDAY).all() or (months_of(days + 1) != months_of(days)).mean() > 0.3)]


def _by_rule(days: Days) -> tuple[Days, Days] | None:
    """Two or three fixed days of each month, or its first or last Monday, say."""
    months = months_of(days[:1]) + np.arange(2 * MONTHS_IN_CYCLE + np.ptp(months_of(days)))
    first, last = first_days(months), first_days(months + 1) - 1
    rules = [
        [first, first + 15],
        [first, first + 14],
        [first + 14, last],
        [first, first + 10, first + 20],
        [first + 9, first + 19, last],
        [first + (days[0] - first) % 7],
        [last - (last - days[0]) % 7],
    ]
    for rule in rules if np.ptp(np.diff(days)) else ():
        grid = np.sort(np.concatenate(rule))
        grid = grid[grid >= days[0]]
        starts = grid[grid <= days[-1]]
        # Fiscal months keep to a weekday's rule for a year or so by chance, and then leave it.
        enough = len(rule) > 1 or len(days) > 24
        if enough and np.isin(days, starts).all() and len(days) > 0.8 * len(starts):
            return starts, np.diff(grid)[: len(rule) * MONTHS_IN_CYCLE]
    return None


def _fiscal(days: Days) -> tuple[Days, Days] | None:
    """Whole weeks in a pattern that a 53rd week, or a period without rows, breaks only now and then."""
    gaps = np.diff(days)
    if (gaps % 7).any() or np.gcd.reduce(gaps) != 7 or gaps.min() < 28:
        return None
    best: tuple[int, Days, Days] | None = None
    for weeks in ([4], [4, 4, 5], [4, 5, 4], [5, 4, 4], [13], [16, 12, 12, 12], [12, 16, 12, 12]):
        for cycle in [7 * np.roll(weeks, shift) for shift in range(len(weeks) if len(weeks) == 4 else 1)]:
            starts, surprises = [int(days[0])], 0
            for day in days[1:].tolist():
                while (left := day - starts[-1] - (usual := int(cycle[(len(starts) - 1) % len(cycle)]))) > 14:
                    starts.append(starts[-1] + usual)
                    surprises += 1
                surprises += min(abs(left) // 7, 3)
                starts.append(day)
            if best is None or surprises < best[0]:
                best = surprises, np.array(starts), cycle
    assert best is not None
    monthly = gaps.max() <= 35
    return best[1:] if monthly or best[0] <= len(gaps) / 4 else None
