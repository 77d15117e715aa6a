"""From a panel's rows to the blocks that devices consume."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Indices
from trainer.inference.arrays import Tile
from trainer.inference.batching.buckets import EMPTY, Bucket
from trainer.models.observations import VALUES_AT_ONCE, Observations
from trainer.parallel import in_order


@dataclass(frozen=True)
class Packer:
    observations: Observations
    repeated: bool

    def blocks(self, bucket: Bucket) -> Iterator[Tile]:
        """A bucket's blocks in order, as NumPy arrays."""
        width = bucket.series.shape[1]
        per_tile = bucket.series.shape[2] * bucket.cells * (1 + self.observations.row_width)
        tiles = max(1, VALUES_AT_ONCE // per_tile)
        if tiles < width:  # an accelerator's block, whose rows would take many times its own memory
            for step in range(bucket.steps):
                places = ((step, slice(first, first + tiles)) for first in range(0, width, tiles))
                parts = in_order(partial(self._pack, bucket), places)
                yield jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
            return
        stride = tiles // width
        runs = (slice(first, min(first + stride, bucket.steps)) for first in range(0, bucket.steps, stride))
        for stacked in in_order(partial(self._pack, bucket), runs):
            for step in range(len(stacked.group)):
                yield jax.tree.map(lambda array, step=step: array[step], stacked)

    def _pack(self, bucket: Bucket, steps: slice | tuple[int, slice]) -> Tile:
        """Some steps, or some tiles of one."""
        series, cells = bucket.series[steps], bucket.cells
        lines = np.flatnonzero(series.ravel() != EMPTY)
        members = series.ravel()[lines]
        rows = self.observations.of(members)
        line = np.repeat(lines, rows.counts)

        if bucket.start is None:
            cell = np.arange(len(line)) - np.repeat(np.cumsum(rows.counts) - rows.counts, rows.counts)
        else:
            cell = rows.slot - np.repeat(bucket.start[steps].ravel()[lines // series.shape[-1]], rows.counts)
        position = line * cells + cell

        def spread(values: NDArray[Any] | None, dtype: type = np.float32) -> Any:
            if values is None:
                return None
            padded: NDArray[Any] = np.zeros(series.size * cells, dtype)
            padded[position] = values
            return padded.reshape(*series.shape, cells)

        def by_series(values: NDArray[Any], dtype: type = np.float32) -> Any:
            padded: NDArray[Any] = np.zeros((series.size, values.shape[1]), dtype)
            padded[lines] = values
            return padded.reshape(*series.shape, -1)

        row_columns = np.zeros((series.size, rows.columns.shape[1], cells), np.float32)
        first_column = line * row_columns[0].size + cell
        for at, column in enumerate(rows.columns.T):
            row_columns.reshape(-1)[at * cells :][first_column] = column
        repeats = None
        if bucket.start is None:
            slots = spread(rows.slot, np.int32)[..., 0, :]
            repeats = spread(_run_lengths(line, rows.slot))[..., 0, :] if self.repeated else None
        else:
            slots = bucket.start[steps][..., None] + np.arange(cells, dtype=np.int32)
            slots = np.minimum(slots, self.observations.slots - 1)  # no time passes in cells that round a shape up
        precision, value = self.observations.evidence_on(members)
        subtotals, crossing = self.observations.panel.subtotals, self.observations.crossing
        return Tile(
            group=bucket.group[steps],  # type: ignore[arg-type]
            slots=slots,
            units=spread(rows.units),
            observed=spread(np.True_, np.bool_),  # type: ignore[arg-type]
            row_columns=row_columns.reshape(*series.shape, rows.columns.shape[1], cells),  # type: ignore[arg-type]
            offset=spread(rows.offset),
            censored=spread(rows.censored, np.bool_),
            repeats=repeats,
            price_level=by_series(self.observations.price_level(members)[:, None])[..., 0],
            evidence_precision=by_series(precision),
            evidence_value=by_series(value),
            pooled=~np.isin(series[..., 0], subtotals) if len(subtotals) else None,  # type: ignore[arg-type]
            crossed=None if crossing is None else by_series(crossing.effect[members], np.int32),
            crossed_weight=None if crossing is None else by_series(crossing.weight[members]),
        )


def _run_lengths(line: Indices, slot: Indices) -> Indices:
    """For each row, how many rows have its line and slot."""
    opens = np.flatnonzero((np.diff(line, prepend=-1) != 0) | (np.diff(slot, prepend=-1) != 0))
    lengths = np.diff(opens, append=len(line))
    return np.repeat(lengths, lengths)
