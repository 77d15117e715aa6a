"""Rounding the step's shapes up, so that one compilation serves next week's data too.

Only devices see the spare groups, slots and sketch columns. They hold zeros, and no cell refers to them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from trainer.inference.arrays import Broadcast, Dimensions, Effects, Marginals, Statistics

MOST_CELLS = 2e7  # beyond this, a twentieth more work in every epoch costs more than compiling
MOST_GROUP_SLOTS = 1e6  # and beyond this, padded copies of the effects would take real memory
SLOT_BITS, GROUP_BITS = 4, 2  # significant bits: spare slots cost work in every series, and spare groups next to none
SLOT_STEP = 8  # at least, so that a short calendar too can grow for a while
GROUP_STEP, SMALL_SKETCH = 8, 1 << 15  # likewise for groups, if the sketch of each has at most so many numbers


def round_up(count: int, bits: int, step: int = 1) -> int:
    """To a multiple of `step` that has at most this many significant bits."""
    step = max(step, 1 << max(count.bit_length() - bits, 0))
    return -(-count // step) * step


def with_room(size: Dimensions, rows: int) -> Dimensions | None:
    """The dimensions to compile for, or None if the data are so large that exact ones are quicker."""
    if rows > MOST_CELLS or size.groups * size.slots > MOST_GROUP_SLOTS:
        return None
    slots = round_up(size.slots, SLOT_BITS, SLOT_STEP)
    rank = slots if size.rank == size.slots else round_up(size.rank, SLOT_BITS)
    groups = round_up(size.groups, GROUP_BITS, GROUP_STEP if slots * rank <= SMALL_SKETCH else 1)
    crossed = round_up(size.crossed, GROUP_BITS, GROUP_STEP)
    return replace(size, groups=groups, slots=slots, rank=rank, crossed=crossed)


def pad_broadcast(shared: Broadcast, size: Dimensions, room: Dimensions) -> Broadcast:
    groups, slots, rank = (0, room.groups - size.groups), (0, room.slots - size.slots), room.rank - size.rank

    def padded(array: Any, *widths: tuple[int, int]) -> Any:
        return np.pad(array, [*widths, *[(0, 0)] * (array.ndim - len(widths))])

    old, crossed = shared.effects, np.zeros((0, 2, room.crossed_columns), np.float32)
    crossed = crossed if shared.crossed is None else shared.crossed  # type: ignore[assignment]
    return shared.replace(
        crossed=padded(crossed, (0, room.crossed - size.crossed)) if room.crossed else None,
        slot_columns=padded(shared.slot_columns, slots),
        mean=padded(shared.mean, groups),
        step=padded(shared.step, groups),
        factor=padded(shared.factor, groups),
        effects=old
        and Effects(
            mean=padded(old.mean, groups, slots),
            step=padded(old.step, groups, slots),
            variance=padded(old.variance, groups, slots),
            factor=padded(old.factor, groups, slots, (rank, 0)),  # the last factors have a meaning
            sketch=padded(old.sketch, groups, slots, (0, rank)),
        ),
    )


def crop_statistics(totals: Statistics, size: Dimensions) -> Statistics:
    slots, crossed = totals.slots, totals.crossed
    return totals.replace(
        crossed=crossed[: size.crossed] if crossed is not None and size.crossed else None,
        precision=totals.precision[: size.groups],
        score=totals.score[: size.groups],
        slots=None if slots is None else slots[: size.groups, : size.slots, : 2 + size.columns + size.rank],
    )


def crop_marginals(marginals: Marginals, size: Dimensions, room: Dimensions) -> Marginals:
    def cropped(part: Any) -> Any:
        return part.replace(loading=part.loading[..., room.rank - size.rank :])

    return cropped(marginals).replace(states=marginals.states and cropped(marginals.states))
