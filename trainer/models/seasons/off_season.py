"""Series that are on sale for only a part of each year. A period without a row counts as one without a sale."""

import numpy as np
import scipy  # loads each of its slow parts on first use

from trainer.array_types import Floats, Indices, Mask
from trainer.models.absence import SURPRISE
from trainer.models.seasons.cycle import Cycle

SHORTEST_SPELL = 1 / 13  # of the cycle: four weeks, or two hours
MOST_UNITS = 2  # that a cell counts as evidence, since one order may be for many


def off_seasons(cycle: Cycle, units: Floats, unknown: Mask) -> tuple[Indices, Floats]:
    """Those of some series that have an off season, and their shares of years off sale at each phase.

    `units` is series x cell. A cell is `unknown` if it lies beyond the calendar or was sold out.
    """
    shortest = max(round(SHORTEST_SPELL * cycle.length), 1)
    sold, cell = units > 0, np.arange(cycle.cells)
    first, last = sold.argmax(axis=1)[:, None], cycle.cells - 1 - sold[:, ::-1].argmax(axis=1)[:, None]
    quiet_for = cell - np.maximum.accumulate(np.where(sold | unknown, cell, -1), axis=1)
    longest = (quiet_for * ((cell > first) & (cell < last))).max(axis=1, keepdims=True)
    series = np.flatnonzero((longest[:, 0] >= shortest) & sold.any(axis=1))

    # Before its first sale and after its last, a series is watched for as long as it has been away and come back.
    watched = (~unknown & (cell >= first - longest) & (cell <= last + longest))[series]
    quiet = ~sold[series]
    off = scipy.ndimage.binary_opening(quiet, np.ones((1, shortest), bool)) & watched
    n_off, n_on = (cycle.by_turn(each).sum(axis=1) for each in (off, watched & ~off))
    differing = (n_off * n_on).sum(axis=1)
    both_off, both_on = ((count * (count - 1)).sum(axis=1) / 2 for count in (n_off, n_on))
    # Two years must agree more often than they differ, both on being off sale and on being on sale.
    repeats = np.minimum(both_off, both_on) > differing
    repeats &= both_off >= shortest
    evidence = np.minimum(units[series], MOST_UNITS).sum(axis=1) * np.log1p(n_off.sum(axis=1) / n_on.sum(axis=1))
    found = repeats & (evidence > SURPRISE)
    return series[found], (n_off / np.maximum(n_off + n_on, 1))[found]
