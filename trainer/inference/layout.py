"""Which series go together: tiles of one group, blocks of tiles, and buckets of blocks that share a compiled shape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.integer]

HEIGHTS = (1, 2, 4, 8, 16, 32, 64, 128)
TILE_OVERHEAD = 3  # gathering a tile's shared parameters and scattering its messages costs as much as this many series
SHAPE_COST = 3e6  # cells x columns of padding that cost as much, over a fit, as compiling another shape
# Cells x columns a device a step, by default: a CPU core's cache sets one, and the cost of launching kernels the other.
CPU_BLOCK, ACCELERATOR_BLOCK = 1 << 17, 1 << 24
MIN_BATCH = 4
SPARSE = 0.2  # when series fill less of their span than this, aligning them costs more than it saves
EMPTY = -1


@dataclass(frozen=True)
class Extents:
    """For every series of every process."""

    process: Integers
    group: Integers
    n_obs: Integers
    first_slot: Integers
    last_slot: Integers


@dataclass(frozen=True)
class Bucket:
    """This process's part of some blocks of one shape."""

    cells: int
    series: Integers  # step x tile x height; EMPTY pads
    group: Integers  # step x tile
    start: Integers | None  # a tile's first slot; None when each tile is one series and lists its own slots


def plan(
    extents: Extents,
    *,
    slots: int,
    columns: int,
    repeated: bool,
    process: int,
    processes: int,
    devices: int,
    block: int,
    batch_size: int | None,
    seed: int,
) -> tuple[Bucket, ...]:
    """Every process gets the same shapes. `devices` is a process's; `repeated` says a series may repeat a slot."""
    listed = repeated or extents.n_obs.sum() < SPARSE * (extents.last_slot - extents.first_slot + 1).sum()
    lengths, starts = _windows(extents, slots, columns, listed)
    rng = np.random.default_rng(seed)
    buckets = []
    for cells in np.unique(lengths).tolist():
        members = np.flatnonzero(lengths == cells)
        keys = np.stack([extents.process[members], extents.group[members], starts[members]])
        order = np.lexsort(keys[::-1])
        members, keys = members[order], keys[:, order]
        opens = np.flatnonzero(np.r_[True, (np.diff(keys) != 0).any(axis=0)])
        sizes = np.diff(opens, append=len(members))

        each = columns * max(cells, columns)
        batch = max(1, block // each, min(MIN_BATCH, 8 * block // each))
        if batch_size is not None:
            batch = max(1, batch_size // (devices * processes))
        batch = min(batch, -(-len(members) // (devices * processes)))
        height = 1 if listed else min((h for h in HEIGHTS if h <= batch), key=lambda h: _cost(sizes, h))
        tile_counts = -(-sizes // height)
        most = int(np.bincount(keys[0, opens], tile_counts).max())
        steps = -(-most // (max(1, batch // height) * devices))
        width = -(-most // (steps * devices)) * devices

        within = np.arange(len(members)) - np.repeat(opens, sizes)
        own = keys[0] == process
        own_counts = tile_counts * (keys[0, opens] == process)
        tile = np.repeat(np.cumsum(own_counts) - own_counts, sizes) + within // height
        place = rng.permutation(steps * width)[tile[own]]
        series = np.full((steps * width, height), EMPTY, np.int32)
        series[place, within[own] % height] = members[own]
        group, start = np.zeros((2, steps * width), np.int32)
        group[place], start[place] = keys[1, own], keys[2, own]
        shape = (steps, width)
        buckets.append(
            Bucket(
                cells, series.reshape(*shape, height), group.reshape(shape), None if listed else start.reshape(shape)
            )
        )
    return tuple(buckets)


def _windows(extents: Extents, slots: int, columns: int, listed: bool) -> tuple[Integers, Integers]:
    """Each series' number of cells and first slot. Lengths halve for as long as a shorter one pays for its shape."""
    longest = int(extents.n_obs.max()) if listed else slots
    lengths, starts = np.full(len(extents.n_obs), longest), np.zeros(len(extents.n_obs), np.int64)
    cells = longest
    while cells > 8:
        cells = -(-cells // 2)
        start = np.minimum(extents.first_slot - extents.first_slot % -(-cells // 4), slots - cells)
        fits = extents.n_obs <= cells if listed else extents.last_slot < start + cells
        if (lengths[fits] - cells).sum() * columns > SHAPE_COST:
            lengths[fits], starts[fits] = cells, 0 if listed else start[fits]
    return lengths, starts


def _cost(sizes: Integers, height: int) -> int:
    return int((-(-sizes // height)).sum()) * (height + TILE_OVERHEAD)
