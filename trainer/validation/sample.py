"""The part of a panel that elasticities are planted in: whole groups, few enough to hold in memory."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from trainer.array_types import Indices
from trainer.data.arrow import from_numpy
from trainer.data.hierarchy import build_tree
from trainer.data.panel import Panel, Rows
from trainer.data.schema import Schema
from trainer.errors import InputError

BYTES_A_ROW, BYTES_A_COLUMN = 100, 20  # the sample, the planted table and the temporaries between them
MIN_PERIODS = 4  # on a shorter calendar a price path shifted in time is nearly the same path


@dataclass(frozen=True)
class Sample:
    schema: Schema
    series: pa.Table
    rows: Rows  # sorted by series and slot; `series` counts rows of the table above, and each has a row here
    stockouts: int  # rows left out


def draw_sample(panel: Panel, most_series: int, memory_bytes: int, rng: Generator) -> Sample:
    """`panel` must hold every series' rows.

    Stock-outs are left out, since nobody knows whether the stock would have run out at the planted price too.
    """
    schema = panel.schema
    assert schema.calendar is not None
    if schema.calendar.length < MIN_PERIODS:
        raise InputError(f"validate needs {MIN_PERIODS} periods or more, and the data have {schema.calendar.length}.")
    row_bytes = BYTES_A_ROW + BYTES_A_COLUMN * (panel.series.num_columns + len(schema.covariates))
    shares = np.maximum(1 / most_series, panel.facts.n_obs * (row_bytes / memory_bytes))
    rows = panel.rows.take(_whole_groups(build_tree(panel.series, schema.columns.hierarchy).group, shares, rng))
    stockouts = 0 if rows.stockout is None else int(rows.stockout.sum())
    if stockouts == len(rows.units):
        raise InputError("Every row is a stock-out, so there are no sales to plant in. Check data.columns.stockout.")
    if rows.stockout is not None:
        rows = rows.of(~rows.stockout)
    chosen, renumbered = np.unique(rows.series, return_inverse=True)
    rows = replace(rows, series=renumbered.astype(np.int32))
    return Sample(schema, panel.series.take(from_numpy(chosen)), rows, stockouts)


def _whole_groups(group: Indices, shares: np.ndarray, rng: Generator) -> Indices:
    """The series of random groups whose `shares` of the room add up to at most 1.

    Where whole groups leave half of the room empty, random series of one more group fill it.
    """
    sizes, room = np.bincount(group, shares), 1 + 1e-9  # so that rounding does not cost the last series
    order, taken = rng.permutation(len(sizes)), np.zeros(len(sizes), np.bool_)
    for at in order:
        if sizes[at] <= room:
            taken[at], room = True, room - sizes[at]
    chosen = taken[group]
    if room > 0.5 and not taken.all():
        members = rng.permutation(np.flatnonzero(group == order[~taken[order]][0]))
        chosen[members[: max(1, np.count_nonzero(np.cumsum(shares[members]) <= room))]] = True
    return np.flatnonzero(chosen)
