"""Terms for how much a series sells: its baseline, and a random walk around it."""

import numpy as np
from numpy.typing import NDArray

from trainer.data.calendar import Calendar
from trainer.models.terms.base import Matrix, Spread, Term, unpooled

BASELINE = "baseline"
LEVEL = "level"
WEEKLY_STEP = 0.03  # the prior median of the walk's step over seven days


def baseline(mean: float, sd: float, spreads: tuple[Spread, ...]) -> Term:
    return Term(BASELINE, (BASELINE,), mean, sd, spreads)


def random_walk(calendar: Calendar, every: int, depth: int) -> Term:
    """A state every `every` periods, joined by straight lines and centred; the coefficients are the steps between.

    The last state falls on the last period, where forecasts start.
    """
    last = calendar.length - 1
    steps = max(1, -(-last // every))
    starts = last - every * np.arange(steps, 0, -1)

    def ramps(slots: NDArray[np.integer]) -> Matrix:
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
