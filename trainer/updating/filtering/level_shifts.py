"""Lasting shifts in a series' level.

A fit sees a shift whole, and gives the series larger steps. A filter holds the steps and sees one row at a time, so it
would take every row after a large shift for one more spike. A cumulative sum of each series' errors (Page 1954) tells
the two apart, and the level then moves at once, as in West and Harrison's monitoring (1986).
"""

from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats

SLACK, LONE_ROW = 1.0, 3.0  # in sds: an error within the first adds nothing, and one beyond the second adds no more
EVIDENCE = 5.0  # that shows a shift in weekly sales: three large errors in a row, or six of two sds


class Errors(NamedTuple):
    """How far some rows' own sales put eta from what all else said of it, and the variance of that."""

    size: Floats
    variance: Floats


class Shifts(NamedTuple):
    """What to add to each row's level."""

    mean: Floats
    variance: Floats


def watch(monitor: Floats, errors: Errors, days: float | None) -> tuple[Floats, Shifts]:
    """`monitor` holds, for each row's series, the signed sum and the recent size of its errors; the result too.

    Neighbouring days are more alike than weeks, so shorter periods need more evidence.
    """
    total, recent = monitor.T
    surprise = np.clip(errors.size / np.sqrt(errors.variance), -LONE_ROW, LONE_ROW)
    recent = np.where(total * surprise > 0, (recent + errors.size) / 2, errors.size)
    up, down = (np.maximum(np.maximum(sign * total, 0) + sign * surprise - SLACK, 0) for sign in (1, -1))
    total = up - down
    shifted = np.abs(total) > EVIDENCE * np.sqrt(max(7 / (days or 7.0), 1))
    size = shifted * np.sign(total) * np.minimum(np.abs(recent), np.abs(errors.size))
    # It may yet prove to be a long spike, so the next row can take it back.
    return np.column_stack([total, recent]) * ~shifted[:, None], Shifts(size, size**2 / 4)
