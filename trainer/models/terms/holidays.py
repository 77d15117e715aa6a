"""Holidays, and the days around them.

Each holiday has its own effect, and each run of holidays one for the days before it and one for those after. A holiday
comes once a year, so all of them also share one shape, which is all that is known of one that the table never saw.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.data.calendar import Calendar
from trainer.data.schema import Schema
from trainer.models.holiday_dates import DAY_OFF
from trainer.models.terms.base import Term, pooled

Weights = Callable[[Indices], Floats]  # of each of some days, counted from 1970
HOLIDAY_TERMS = ("any_holiday", "on_holiday", "near_holiday")
SHARED_DAYS = (-3, -2, -1, 0, 1, 2, 3)  # from a day off; these reach the weekend on either side
DAYS_AROUND = 7
FADING = 0.7  # with each day further from a holiday, so that little is left after a week
RUN_GAP = 3  # the days from Good Friday to Easter Monday


def holiday_terms(schema: Schema, depth: int) -> list[Term]:
    if not schema.holidays:
        return []
    dates = {name: np.array(days, "datetime64[D]").astype(np.int64) for name, days in schema.holidays.items()}
    days_off = dates.pop(DAY_OFF, np.zeros(0, np.int64))
    own = {name: partial(_on, days) for name, days in dates.items()}
    around = {
        f"{side} {name}": partial(_around, days, sign)
        for name, days in _runs(dates).items()
        for side, sign in (("before", 1), ("after", -1))
    }
    shared = {f"{shift:+d}": partial(_on, days_off + shift) for shift in SHARED_DAYS}
    assert schema.calendar is not None and schema.calendar.days is not None
    if schema.calendar.days > 1:
        shared = {"on": partial(_on, days_off)}
        shared |= {side: partial(_around, days_off, sign) for side, sign in (("before", 1), ("after", -1))}
    priors = ((shared, 0.2, 0.05), (own, 0.3, 0.1), (around, 0.15, 0.05))  # the sd at the top, and the median spread
    return [
        Term(
            name,
            tuple(f"{name}={column}" for column in columns),
            0.0,
            sd,
            pooled(spread, depth),
            tied=True,
            by_slot=partial(_by_period, schema.calendar, names_the_end(schema), list(columns.values())),
        )
        for name, (columns, sd, spread) in zip(HOLIDAY_TERMS, priors, strict=True)
        if columns
    ]


def names_the_end(schema: Schema) -> bool:
    """Whether a week goes by its last day, as in a column `week_ending`. Weeks that were added up go by their first."""
    assert schema.calendar is not None
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", schema.columns.time)
    return schema.calendar.lead is None and any(word.lower() in ("end", "ending", "ended") for word in words)


def _by_period(calendar: Calendar, ending: bool, columns: list[Weights], slots: Indices) -> Floats:
    """A day's weights, or their sum over a longer period: scaled down, as a holiday moves its week less."""
    first, following = (calendar.dates(at).astype("datetime64[D]").astype(np.int64) for at in (slots, slots + 1))
    assert calendar.days is not None
    if calendar.days <= 1:
        return np.stack([weights(first) for weights in columns], axis=1)
    lengths = following - first
    if calendar.named_by_end:
        lengths = first - calendar.dates(slots - 1).astype("datetime64[D]").astype(np.int64)
    if calendar.named_by_end or (ending and calendar.unit == "D"):
        first = first - lengths + 1
    ahead = np.arange(lengths.max(initial=0))
    days, inside = first[:, None] + ahead, ahead < lengths[:, None]
    return np.stack([(weights(days) * inside).sum(axis=1) for weights in columns], axis=1) / np.sqrt(calendar.days)


def _on(holidays: Indices, days: Indices) -> Floats:
    return np.isin(days, holidays).astype(np.float64)


def _around(holidays: Indices, sign: int, days: Indices) -> Floats:
    """1 on the eve of a holiday, fading over the days before that; with sign -1, the same after it."""
    weights = [FADING ** (gap - 1) * _on(holidays, days + sign * gap) for gap in range(1, DAYS_AROUND + 1)]
    return np.max(weights, axis=0) * (1 - _on(holidays, days))


def _runs(dates: Mapping[str, Indices]) -> dict[str, Indices]:
    """Holidays that always follow one another closely, such as Easter's, under the name of the first."""
    runs: dict[str, Indices] = {}
    for name, days in sorted(dates.items(), key=lambda item: item[1][0]):
        earlier = days[:, None] - np.arange(RUN_GAP + 1)
        leader = next((run for run in runs if np.isin(earlier, runs[run]).any(axis=1).all()), name)
        runs[leader] = np.union1d(runs.get(leader, days), days)
    return runs
