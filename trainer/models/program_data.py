"""Rows in long form, with the tree above them: what the NumPyro program is conditioned on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.hierarchy import Tree
from trainer.models.crossing import Crossing
from trainer.models.evidence import Evidence
from trainer.models.model import Model
from trainer.models.observations import Observations


@dataclass(frozen=True)
class ProgramData:
    parents: tuple[Indices, ...]  # as in `Tree`
    group: Indices  # of each series
    price_level: Floats  # of each series; see `Observations.price_level`
    slots: int
    series: Indices  # this and the next five have a value a row; rows are sorted by series
    slot: Indices
    units: Floats  # in the model's unit
    columns: Floats  # of the terms by row
    offset: Floats
    censored: Mask
    evidence: Evidence | None = None
    crossing: Crossing | None = None


def from_observations(observations: Observations) -> ProgramData:
    """Every row. One process must hold them all."""
    tree = observations.tree
    series = np.arange(len(tree.group))
    rows = observations.of(series)
    return ProgramData(
        parents=tree.parents,
        group=tree.group,
        price_level=observations.price_level(series),
        slots=observations.slots,
        series=np.repeat(series, rows.counts),
        slot=rows.slot,
        units=rows.units.astype(np.float64),
        columns=rows.columns.astype(np.float64),
        offset=np.zeros(len(rows.slot)) if rows.offset is None else rows.offset.astype(np.float64),
        censored=np.zeros(len(rows.slot), bool) if rows.censored is None else rows.censored,
        evidence=observations.evidence,
        crossing=observations.crossing,
    )


def from_sample(model: Model, tree: Tree, slots: int, sample: Any) -> ProgramData:
    """The rows of a run's `data_summary.sample`, in their order, under only the series and nodes that they reach."""
    members, series = np.unique(sample.series, return_inverse=True)
    links = []
    for parent in (tree.group, *tree.parents[::-1]):
        members, link = np.unique(parent[members], return_inverse=True)
        links.append(link)
    units, group = sample.units / model.unit, links[0]
    usual = np.bincount(series, np.log(sample.price)) / np.bincount(series)
    price_level = usual - (np.bincount(group, usual) / np.bincount(group))[group]
    rows = (series, sample.slot, units, sample.columns, sample.offset, sample.censored)
    return ProgramData(tuple(links[:0:-1]), group, price_level, slots, *rows)
