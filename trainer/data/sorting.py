"""Sorting a tape by series and slot, a block of whole series at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from trainer.data.tape import Records, Tape, run_starts


def sorted_blocks(
    tape: Tape,
    rank: NDArray[np.int32],
    sizes: NDArray[np.int64],
    block_rows: int,
    slots: NDArray[np.int32] | None = None,
) -> Iterator[Records]:
    """Blocks of about `block_rows`, with each series code replaced by its `rank`, and each slot by `slots` if given.

    `sizes` is the room that each rank needs. A first pass groups every chunk of the tape by block, in place; a block
    is then one range from each chunk. The tape is closed at the end.
    """
    starts = run_starts((np.cumsum(sizes) - sizes) // block_rows)
    block_of = (np.searchsorted(starts, rank, side="right") - 1).astype(np.min_scalar_type(len(starts)))
    edges = []
    for start, chunk in tape.chunks(block_rows):
        blocks = block_of.take(chunk["series"])
        if (blocks[1:] < blocks[:-1]).any():
            tape.overwrite(start, chunk.take(np.argsort(blocks, kind="stable")))
        edges.append(start + np.append(0, np.cumsum(np.bincount(blocks, minlength=len(starts)))))
    ranges = np.array(edges).T
    for first, last in zip(ranges[:-1], ranges[1:], strict=True):  # noqa: RUF007 (rows of an array)
        if (last > first).any():
            block = tape.read(first[last > first], last[last > first])
            block["series"] = rank.take(block["series"])
            if slots is not None:
                block["slot"] = slots.take(block["slot"])
            yield _sort(block)
    tape.close()


def _sort(block: Records) -> Records:
    series, slot = block["series"], block["slot"]
    keys = (series - series.min()).astype(np.int64) * (int(slot.max()) - int(slot.min()) + 1) + (slot - slot.min())
    if (keys[1:] >= keys[:-1]).all():
        return block
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return block.take(np.argsort(keys, kind="stable"))
    # Sorting keys that carry their row number is several times faster than argsort.
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    return block.take(keys & ((1 << bits) - 1))
