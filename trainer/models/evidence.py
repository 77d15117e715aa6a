"""Elasticities measured by experiments, as Gaussian observations of series or of nodes of the hierarchy."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from trainer.array_types import Floats, Indices, Mask
from trainer.data.hierarchy import Tree

CONFLICT = 3.0  # sds between an experiment and history
USUAL_GAP = 0.25  # the prior sd of drift and bias together, over three levels
ACROSS = -1  # the depth of an experiment that is about no node of the hierarchy


@dataclass(frozen=True)
class Experiments:
    """A value for each experiment."""

    members: sparse.csr_array  # experiment x series: 1 for those that it is about
    named: list[tuple[str, ...]]  # the columns that name them
    label: list[str]
    value: Floats
    error: Floats
    periods: Indices  # experiment x 2: its first slot, and the one after its last. They are equal if it gives none

    def of(self, wanted: Mask) -> Self:
        rows = np.flatnonzero(wanted)
        named, label = [self.named[row] for row in rows], [self.label[row] for row in rows]
        return type(self)(self.members[rows], named, label, self.value[rows], self.error[rows], self.periods[rows])


@dataclass(frozen=True)
class Evidence:
    """An array for each level from the top down, then one for the series. Precision 0 is no evidence."""

    precision: tuple[Floats, ...]
    value: tuple[Floats, ...]
    tested: Mask  # for each series

    @classmethod
    def of(cls, experiments: Experiments, tree: Tree, ids: list[str]) -> Self:
        """An experiment about a node observes its mean. Any other is shared out among its series.

        Experiments about one thing combine by precision.
        """
        nodes, sizes = tree.nodes(), [*map(len, tree.labels), len(tree.group)]
        precisions, shifts = ([np.zeros(size) for size in sizes] for _ in range(2))
        members = np.split(experiments.members.indices, experiments.members.indptr[1:-1])
        for own, named, value, error in zip(
            members, experiments.named, experiments.value, experiments.error, strict=False
        ):
            depth = ACROSS if ids and set(ids) <= set(named) else depth_of(named, tree)
            while ACROSS < depth < len(nodes) - 1 and np.ptp(nodes[depth + 1][own]) == 0:
                depth += 1  # a node with one child would pass on only part of what it learns
            observed = own if depth == ACROSS else nodes[depth][own[:1]]
            precisions[depth][observed] += error**-2 / len(observed)
            shifts[depth][observed] += value * error**-2 / len(observed)
        values = (shift / np.where(total > 0, total, 1) for shift, total in zip(shifts, precisions, strict=True))
        return cls(tuple(precisions), tuple(values), experiments.members.sum(axis=0) > 0)


def depth_of(named: tuple[str, ...], tree: Tree) -> int:
    """The finest level that these columns name, if all are levels."""
    if not set(named) <= set(tree.names[1:]):
        return ACROSS
    return max((tree.names.index(name, 1) for name in named), default=0)


def conflict_warnings(experiments: Experiments, history: Floats, variance: Floats) -> list[str]:
    """`history` is the fitted response to past prices of each experiment's subject, with this variance.

    Where the sales are unsure, it has already given way to the experiment. So its variance excuses only a usual gap.
    """
    surprise = np.abs(experiments.value - history) / np.sqrt(experiments.error**2 + np.minimum(variance, USUAL_GAP**2))
    if not (count := np.count_nonzero(surprise > CONFLICT)):
        return []
    at, others = surprise.argmax(), f" So do {count - 1:,} more." if count > 1 else ""
    return [
        f"The experiment on {experiments.label[at]} conflicts with history: it measured {experiments.value[at]:.2f} "
        f"(standard error {experiments.error[at]:.2f}), where past sales suggest {history[at]:.2f}.{others} If the "
        "experiment is sound, history may mislead as much about what was not tested."
    ]
