"""Elasticities measured by experiments, as Gaussian observations of series or of nodes of the hierarchy."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.array_types import Floats, Indices
from trainer.config import ReadOptions
from trainer.data.arrow import to_numpy
from trainer.data.formats.sources import Source
from trainer.data.hierarchy import Tree
from trainer.data.ids import match
from trainer.data.panel import Panel
from trainer.data.query_tables import read_keyed
from trainer.errors import InputError
from trainer.models.model import Model

LEAST_ERROR = 1e-9  # smaller ones would overflow single precision


@dataclass(frozen=True)
class Evidence:
    """An array for each level from the top down, then one for the series. Precision 0 is no evidence."""

    precision: tuple[Floats, ...]
    value: tuple[Floats, ...]


def read_evidence(source: Source, options: ReadOptions, model: Model, panel: Panel, tree: Tree) -> Evidence:
    """Read rows of `elasticity` and `standard_error`. A row is about the finest thing that its ids name in full.

    That is a series, else a node of the hierarchy, else, with no ids at all, the top. Rows about one thing combine.
    `options` are those of the sales, and settle only what this table leaves open.
    """
    if model.elasticity is None:
        raise InputError(f"experiments need a model with an elasticity, which model={model.config.name} lacks here.")
    ids = panel.schema.columns.series
    names = list(dict.fromkeys([*ids, *model.levels]))
    table = read_keyed(
        source,
        [],
        ["elasticity", "standard_error"],
        [],
        ReadOptions(),
        fallback=options,
        optional_keys=names,
        positive=["standard_error"],
    )
    given = {name: to_numpy(table[name].is_valid()) for name in names if name in table.column_names}
    if names and not given:
        raise InputError(
            f"The experiments have none of the columns {', '.join(names)}. Add the ids of what was tested."
        )
    error = to_numpy(table["standard_error"])
    if error.min() < LEAST_ERROR:
        raise InputError(f"Experiment {error.argmin() + 1} has a standard_error below {LEAST_ERROR:g}. Raise it.")
    value, precision = to_numpy(table["elasticity"]), error**-2.0

    # Finest first: each candidate is a level, the columns that name one of its members, and a table of those members.
    candidates = [(len(tree.keys), ids, panel.series)]
    for level in range(len(model.levels), 0, -1):
        candidates += [(level, list(model.levels[first:level]), tree.keys[level]) for first in range(level)]
    sizes = [*(keys.num_rows for keys in tree.keys), panel.series.num_rows]
    precisions, shifts = ([np.zeros(size) for size in sizes] for _ in range(2))
    left = np.ones(table.num_rows, bool)
    for level, columns, members in [*candidates, (0, [], tree.keys[0])]:
        if not set(columns) <= given.keys():
            continue
        finer = [given[name] for name in given if level < len(tree.keys) and name not in model.levels[:level]]
        rows = np.flatnonzero(np.all([left, *(given[name] for name in columns), *(~known for known in finer)], axis=0))
        found = _find(table, rows, members, columns)
        np.add.at(precisions[level], found, precision[rows])
        np.add.at(shifts[level], found, precision[rows] * value[rows])
        left[rows] = False
    if left.any():
        raise InputError(f"Experiment {left.argmax() + 1} names only part of a series. Give all of {', '.join(ids)}.")
    values = (shift / np.where(total > 0, total, 1) for shift, total in zip(shifts, precisions, strict=True))
    return Evidence(tuple(precisions), tuple(values))


def _find(table: pa.Table, rows: NDArray[np.intp], members: pa.Table, columns: list[str]) -> Indices:
    if not columns:
        return np.zeros(len(rows), np.int32)
    found = match(table, members, columns)[rows]
    twins = match(members, members, columns)
    namesakes = np.bincount(twins[twins >= 0], minlength=len(twins))
    for row, member in zip(rows, found, strict=True):
        named = ", ".join(f"{name}={table[name][row]}" for name in columns)
        if member < 0:
            raise InputError(
                f"Experiment {row + 1} is about {named}, which the sales do not have. Correct or remove it."
            )
        if namesakes[twins[member]] > 1:
            raise InputError(
                f"Experiment {row + 1} is about {named}, which is in several groups. Add the levels above."
            )
    return found
