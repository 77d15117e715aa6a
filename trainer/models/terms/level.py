"""Terms for how much a series sells: its baseline, and a random walk around it."""

from dataclasses import replace

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.data.calendar import Calendar
from trainer.models.terms.base import Spread, Term, unpooled

BASELINE = "baseline"
LEVEL, TREND = "level", "level_trend"
TREND_REACH = 0.1  # of the calendar: the most further periods' worth of a trend that a forecast takes in
LEAST_SHARE = 0.04  # of its prior median, the least that a trend's spread or a state's typical step may be
WEEKLY_STEP = 0.03  # the prior median of the walk's step over seven days


def baseline(mean: float, sd: float, spreads: tuple[Spread, ...]) -> Term:
    return Term(BASELINE, (BASELINE,), mean, sd, spreads)


def trend(calendar: Calendar, depth: int) -> Term:
    """The straight part of a series' level: its coefficient is the change over the calendar.

    A walk alone is too sure that a steady rise or fall will turn, and leaves some of it to a price that drifts
    alongside. Beyond the calendar the trend flattens, as real ones do.
    """
    last = max(calendar.length - 1, 1)
    reach = TREND_REACH * last

    def columns(slots: Indices) -> Floats:
        inside = np.clip(slots, 0, last)
        return ((inside + reach * np.tanh((slots - inside) / reach)) / last - 0.5)[:, None]

    walked = WEEKLY_STEP * float(np.sqrt(last * (calendar.days or 7.0) / 7))
    spread = Spread(walked, bounds=(LEAST_SHARE * walked, 1e30))
    return Term(LEVEL, (TREND,), 0.0, 0.0, unpooled(spread, depth), by_slot=columns, steps_beyond=np.zeros_like)


def beside_inflation(term: Term, price_drift: float) -> Term:
    """A rise that all prices share may be inflation, which shoppers get used to. So trends differ by at least as much.

    Otherwise the rise would count as a price test, and one that every series passes alike.
    """
    if term.columns != (TREND,):
        return term
    *above, own = term.spreads
    return replace(term, spreads=(*above, replace(own, bounds=(max(own.bounds[0], price_drift), own.bounds[1]))))


def random_walk(calendar: Calendar, every: int, depth: int) -> Term:
    """A state every `every` periods, joined by straight lines and centred; the coefficients are the steps between.

    The last state falls on the last period, where forecasts start.
    """
    last = calendar.length - 1
    steps = max(1, -(-last // every))
    starts = last - every * np.arange(steps, 0, -1)

    def ramps(slots: Indices) -> Floats:
        return np.clip((slots[:, None] - starts) / every, 0.0, 1.0)

    centre = ramps(np.arange(calendar.length)).mean(axis=0)
    step = WEEKLY_STEP * np.sqrt(every * (calendar.days or 7.0) / 7)
    return Term(
        LEVEL,
        tuple(f"level_step={index + 1}" for index in range(steps)),
        0.0,
        0.0,
        unpooled(Spread(float(step)), depth),
        tied=True,
        by_slot=lambda slots: ramps(slots) - centre,
        steps_beyond=lambda slots: np.maximum(np.maximum(slots - last, starts[0] - slots), 0) / every,
    )
