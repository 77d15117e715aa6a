"""The tree of groups above the series."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.array_types import Indices
from trainer.data.arrow import factorize, from_numpy, table_of

EMPTY_LABEL = "(empty)"


@dataclass(frozen=True)
class Tree:
    """Levels run from `global` down to the finest group. A node is its whole path."""

    names: tuple[str, ...]
    parents: tuple[NDArray[np.int32], ...]  # for each level below global: node -> node of the level above
    group: NDArray[np.int32]  # series -> node of the finest level
    labels: tuple[list[str], ...]  # for each level: a node's own value, or its path where that is ambiguous
    keys: tuple[pa.Table, ...]  # for each level: the nodes' path columns

    def nodes(self) -> list[Indices]:
        """For each level from the top down, the node that each series is under."""
        nodes: list[Indices] = [self.group]
        for parent in self.parents[::-1]:
            nodes.insert(0, parent[nodes[0]])
        return nodes


def build_tree(series: pa.Table, levels: list[str]) -> Tree:
    """Number each level's nodes in the order in which `series` first mentions them."""
    group = np.zeros(series.num_rows, np.int32)
    parents, labels, keys = [], [["global"]], [table_of({}, 1)]
    paths = [""]
    for depth, level in enumerate(levels):
        values, codes = factorize(series[level])
        pairs = group.astype(np.int64) * (len(values) + 1) + codes + 1
        _, first_rows, nodes = np.unique(pairs, return_index=True, return_inverse=True)
        order = np.argsort(first_rows)
        first_rows = first_rows[order]
        parents.append(group[first_rows])
        group = np.argsort(order).astype(np.int32)[nodes]
        keys.append(series.select(levels[: depth + 1]).take(from_numpy(first_rows)))

        own = [EMPTY_LABEL if value is None else str(value) for value in keys[-1].column(depth).to_pylist()]
        paths = [f"{paths[parent]} / {name}" if depth else name for parent, name in zip(parents[-1], own, strict=True)]
        uses = Counter(own)
        labels.append([name if uses[name] == 1 else path for name, path in zip(own, paths, strict=True)])
    return Tree(("global", *levels), tuple(parents), group, tuple(labels), tuple(keys))
