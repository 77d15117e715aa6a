"""Terms that repeat with the week, the month and the year."""

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.data.calendar import Calendar, weekdays_of
from trainer.models.terms.base import Inputs, Spread, Term, centring, pooled, unpooled

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
SEASON = "season"
BUMPS = 12
BUMP_WIDTH_DAYS = 30.0
# Days of a 31-day month. Pay days and bills crowd round its turn, so the knots do too.
MONTH_KNOTS = (1, 2, 4, 8, 12, 16, 20, 24, 28, 30, 31)


def weekday(calendar: Calendar, depth: int) -> Term:
    """Seven effects that sum to zero."""
    contrasts = centring(7)

    def columns(slots: Indices) -> Floats:
        return contrasts[weekdays_of(calendar.dates(slots))]

    names = tuple(f"weekday={day}" for day in WEEKDAYS)
    return Term("weekday", names, 0.0, 1.0, pooled(0.1, depth), by_slot=columns, to_user=contrasts)


def yearly(calendar: Calendar, depth: int) -> Term:
    """Periodic Gaussian bumps, one on each twelfth of the year, centred across bumps."""

    def columns(slots: Indices) -> Floats:
        day, days = _position(calendar, slots, "Y")
        phase = (day / days)[:, None] - (np.arange(BUMPS) + 0.5) / BUMPS
        distance = (phase - np.round(phase)) * days[:, None]
        return np.exp(-0.5 * (distance / BUMP_WIDTH_DAYS) ** 2) @ centring(BUMPS)

    names = tuple(f"yearly={bump + 1}" for bump in range(BUMPS))
    return Term("yearly", names, 0.0, 1.0, pooled(0.1, depth), tied=True, by_slot=columns, to_user=centring(BUMPS))


def season(depth: int) -> Term:
    """The profile that `models.seasons` finds in other years. The coefficient is the series' size of season.

    Its mean is fixed, since the profile is already shrunk, and `yearly` could otherwise play the years off against it.
    """

    def columns(inputs: Inputs) -> Floats:
        return np.zeros((len(inputs.slot), 1)) if inputs.season is None else inputs.season[:, None]

    spread = Spread(0.1, bounds=(1e-30, 1.0))  # any wider, many seasons would be upside down
    return Term(SEASON, (SEASON,), 1.0, 0.0, unpooled(spread, depth), tied=True, by_row=columns)


def day_of_month(calendar: Calendar, depth: int) -> Term:
    """A broken line through the month, stretched so that every month ends on the last knot."""
    contrasts = centring(len(MONTH_KNOTS))

    def columns(slots: Indices) -> Floats:
        day, days = _position(calendar, slots, "M")
        stretched = 1 + 30 * day / (days - 1)
        return np.stack([np.interp(stretched, MONTH_KNOTS, contrast) for contrast in contrasts], axis=1)

    names = tuple(f"day_of_month={knot}" for knot in MONTH_KNOTS)
    return Term("day_of_month", names, 0.0, 0.2, pooled(0.03, depth), tied=True, by_slot=columns, to_user=contrasts)


def _position(calendar: Calendar, slots: Indices, unit: str) -> tuple[Floats, Floats]:
    """Days since the start of each period's year or month, and that year's or month's length."""
    dates = calendar.dates(slots).astype("datetime64[D]")
    cycle = dates.astype(f"datetime64[{unit}]")
    start, end = cycle.astype("datetime64[D]"), (cycle + 1).astype("datetime64[D]")
    return (dates - start).astype(np.float64), (end - start).astype(np.float64)
