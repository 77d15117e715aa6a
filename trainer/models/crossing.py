"""Crossed effects: what a series' store, brand or size says of its coefficients, whatever group it is in.

    theta[i] ~ Normal(mean[group(i)] + (a[i] - mean of a in the group) . beta, Sigma)      beta[k] ~ Normal(0, spread)

`a[i]` marks the series' value of each crossed column. Every node of the hierarchy stands to its parent likewise, so a
node's mean is still the one around which its members vary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from trainer.array_types import Floats, Indices
from trainer.data.hierarchy import Tree
from trainer.data.schema import Schema
from trainer.models.features import Feature, encode, features_of


@dataclass(frozen=True)
class Crossing:
    features: list[Feature]
    tree: Tree
    source: Indices  # for each effect, its column's place in `Model.crossed`
    effect: Indices  # series x feature: which effect applies,
    weight: Floats  # and how many times: 1 for a value, a number for a slope, and 0 where there is none

    @classmethod
    def of(cls, series: pa.Table, schema: Schema, tree: Tree) -> Self | None:
        """None if no crossed column tells series apart."""
        names = schema.survey.crossed if schema.survey else []
        if not (features := features_of(series, schema) if names else []):
            return None
        blocks = [encode(feature, series).columns for feature in features]
        sizes = [block.shape[1] for block in blocks]
        effect = np.column_stack([(block != 0) @ np.arange(block.shape[1]) for block in blocks])
        source = np.repeat([names.index(feature.attribute) for feature in features], sizes)
        weight = np.column_stack([block.sum(axis=1) for block in blocks])
        return cls(features, tree, source, (effect + np.cumsum(sizes) - sizes).astype(np.int32), weight)

    @cached_property
    def design(self) -> sparse.csr_array:
        """`a`: series x effect."""
        starts = np.arange(len(self.effect) + 1) * self.effect.shape[1]
        return sparse.csr_array((self.weight.ravel(), self.effect.ravel(), starts), (len(starts) - 1, len(self.source)))

    @cached_property
    def averages(self) -> list[sparse.csr_array]:
        """For each level from the top down, the mean of `a` in each node."""
        return [averager(node) @ self.design for node in self.tree.nodes()]

    @cached_property
    def contrasts(self) -> list[sparse.csr_array]:
        """For each level below the top, a node's mean of `a` less its parent's."""
        pairs = zip(self.averages[1:], self.averages, self.tree.parents, strict=False)
        return [own - above[parent] for own, above, parent in pairs]

    @cached_property
    def within(self) -> Floats:
        """For each effect, the share of its column's sum of squares that lies within groups."""
        between = np.bincount(self.tree.group) @ self.averages[-1].power(2)
        return np.maximum(1 - between / self.design.power(2).sum(axis=0), 0)

    def lift(self, beta: Floats, series: Indices) -> Floats:
        """How far these series' prior means are from their groups'. `beta` is effect x column."""
        return (self.design[series] - self.averages[-1][self.tree.group[series]]) @ beta

    def series_covariance(self, covariance: Floats, series: Indices) -> Floats:
        """The covariance of their `lift`, from that of each effect."""
        effect = self.effect[series]
        return np.einsum("sf,sfcd->scd", self.weight[series] ** 2 * self.within[effect], covariance[effect])


def averager(member: Indices) -> sparse.csr_array:
    """The matrix that takes the mean of the rows with each number."""
    return sparse.csr_array((1 / np.bincount(member)[member], (member, np.arange(len(member)))))
