"""How attributes move and narrow the prior of a series under any node of the hierarchy."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from trainer.array_types import Floats, Indices
from trainer.data.hierarchy import Tree
from trainer.posterior.attributes.features import Feature, encode
from trainer.posterior.attributes.regression import Regression, Solution, adder
from trainer.posterior.storage import files

FILE = "attributes.npz"
MIN_LOG_EVIDENCE = 2.0  # about 7 to 1; on less, a coefficient is left exactly as the hierarchy has it


class Shift(NamedTuple):
    """Row x coefficient. The prior's variance below the node is multiplied by `share`, and then gains `variance`."""

    mean: Floats
    share: Floats
    variance: Floats


@dataclass(frozen=True)
class AttributeEffects:
    """The last axis runs over `coefficients`. Nodes are numbered level by level from the top."""

    coefficients: Indices  # the model's columns on which the attributes have a say
    effects: Floats  # for each column of the features
    effect_sds: Floats
    offsets: Floats  # node: its residual under the regression, less its mean without one
    shares: Floats  # level
    usual: Floats  # feature x node: the mean effect among the node's series, for a row that does not give the attribute
    unknown: Floats  # feature x level: the variance around that
    novel: Floats  # feature: the variance of a new value's effect

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        return cls(**files.read_arrays(folder / FILE)) if (folder / FILE).exists() else None

    def shift(self, features: list[Feature], keys: pa.Table, node: Indices, depth: Indices) -> Shift:
        """A row that gives no attribute keeps the hierarchy's prior."""
        mean, variance, start = self.offsets[node], np.zeros((len(node), len(self.coefficients))), 0
        told = np.zeros((len(node), 1), np.bool_)
        for at, feature in enumerate(features):
            columns, unknown, novel = encode(feature, keys)
            mean += columns @ self.effects[start : start + columns.shape[1]] + unknown[:, None] * self.usual[at, node]
            variance += unknown[:, None] * self.unknown[at, depth] + novel[:, None] * self.novel[at]
            start, told = start + columns.shape[1], told | ~unknown[:, None]
        return Shift(mean * told, np.where(told, self.shares[depth], 1), variance * told)


def learn_effects(
    features: list[Feature], series: pa.Table, tree: Tree, estimates: Floats, precisions: Floats, level_sds: Floats
) -> AttributeEffects | None:
    """From series x coefficient and level x coefficient. None if the attributes explain no coefficient."""
    blocks = [encode(feature, series).columns for feature in features]
    columns = sparse.hstack(blocks, format="csr")
    feature = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    found = {}
    for at in np.flatnonzero(precisions.any(axis=0)):
        regression = Regression(estimates[:, at], precisions[:, at], tree.group, tree, columns, feature)
        full, plain = regression.fit(level_sds[:, at]), regression.without_attributes().fit(level_sds[:, at])
        if full.log_evidence > plain.log_evidence + MIN_LOG_EVIDENCE:
            found[at] = _describe(regression, full, plain)
    if not found:
        return None
    return AttributeEffects(np.array(list(found)), *(np.stack(each, -1) for each in zip(*found.values(), strict=True)))


def _describe(regression: Regression, full: Solution, plain: Solution) -> tuple[Floats, ...]:
    """The other fields of `AttributeEffects`, for one coefficient."""
    columns, count = regression.columns, len(regression.group)
    by_feature = columns @ (adder(regression.feature, len(full.feature_variances)).toarray() * full.effects).T
    usual, unknown, doubts = [], [], []
    for node in regression.tree.nodes():
        sizes, add = np.bincount(node)[:, None], adder(node, node.max() + 1)
        usual.append(add @ by_feature / sizes)
        unknown.append(((by_feature - usual[-1][node]) ** 2).mean(axis=0))
        sums = add @ columns
        within = (columns.T @ columns - sums.T @ sums.multiply(1 / sizes)).toarray() / count
        doubts.append((within * full.covariance).sum())  # of a typical series' effects, against its node's
    below, plain_below = (np.cumsum(each.level_variances[::-1])[::-1] for each in (full, plain))
    return (
        full.effects,
        np.sqrt(np.diag(full.covariance)),
        np.concatenate(full.nodes) - np.concatenate(plain.nodes),
        (below + doubts) / plain_below,
        np.concatenate(usual).T,
        np.transpose(unknown),
        full.feature_variances,
    )
