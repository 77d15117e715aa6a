"""All that the engine knows of a model: sizes and arrays derived from its declaration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trainer.inference.arrays import Dimensions
from trainer.inference.effects import choose_rank
from trainer.inference.tree import Nodes
from trainer.models.observations import Observations
from trainer.models.prior import Prior, build_prior
from trainer.models.terms.base import Matrix


@dataclass(frozen=True)
class Problem:
    dimensions: Dimensions
    prior: Prior
    tree: tuple[Nodes, ...]  # from the top down to the groups
    slot_columns: Matrix
    group_sizes: NDArray[np.integer]
    trend: tuple[Matrix, Matrix] | None  # see `SharedEffect.trend`


def build_problem(observations: Observations, rank: int | None = None) -> Problem:
    model, slots = observations.model, observations.slots
    prior, columns = build_prior(model), len(model.columns)
    parents = (np.zeros(1, np.int32), *observations.tree.parents)
    tree = tuple(
        Nodes(parent, *observations.evidence_on(np.arange(len(parent)), level)) for level, parent in enumerate(parents)
    )
    sizes = np.bincount(observations.tree.group)
    if model.effect is None:
        rank = 0
    elif rank is None:
        rank = choose_rank(columns, len(sizes), slots, observations.panel.audit.rows_used, int(sizes.max()))
    dimensions = Dimensions(model.likelihood, columns, prior.pooled_columns, len(sizes), slots, min(rank, slots))
    trend = None if model.effect is None else model.effect.trend(slots)
    return Problem(dimensions, prior, tree, model.slot_columns(np.arange(slots)), sizes, trend)
