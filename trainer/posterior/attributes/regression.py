"""One coefficient of every series, regressed on attributes within the hierarchy.

    estimate[i] ~ Normal(theta[i], 1 / precision[i])        theta[i] ~ Normal(node[group(i)] + a[i] . beta, sd[-1])
    node[n] ~ Normal(node[parent(n)], sd[level])            beta[k] ~ Normal(0, sd of k's feature)

The sds maximise the marginal likelihood under wide priors. The nodes are integrated out from the leaves up.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from trainer.array_types import Floats, Indices
from trainer.data.hierarchy import Tree

TOP_SD = 10.0  # as good as flat, for logs and elasticities
LOG_SD_PRIOR = 1.5  # the sd of a log sd: wide enough for a useless attribute's to fall near zero
FEATURE_SHARE = 0.3  # the prior median of a feature's sd, over that of all series
SAMPLED_SERIES, SAMPLED_A_GROUP = 5_000, 100  # these settle the sds; all series then settle the effects


class Solution(NamedTuple):
    log_evidence: float
    effects: Floats
    covariance: Floats
    level_variances: Floats  # below the top, the series' last
    feature_variances: Floats
    nodes: list[Floats]  # by level, from the top down


@dataclass(frozen=True)
class Regression:
    estimate: Floats  # from each series' own data
    precision: Floats
    group: Indices
    tree: Tree
    columns: sparse.csr_array
    feature: Indices  # of each column

    def fit(self, level_sds: Floats) -> Solution:
        """`level_sds` are where the search starts, and the medians of their priors."""
        features = self.feature.max(initial=-1) + 1
        medians = np.log([*level_sds, *[FEATURE_SHARE * np.linalg.norm(level_sds)] * features])
        sample = self._sample()

        def loss(log_sds: Floats) -> float:
            return 0.5 * (((log_sds - medians) / LOG_SD_PRIOR) ** 2).sum() - sample._solve(np.exp(2 * log_sds))[0]

        from scipy.optimize import minimize  # slow to import, and most fits have no attributes

        bounds = [(median - 6, median + 3) for median in medians]
        best = minimize(loss, medians, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5, "ftol": 1e-6})
        variances = np.exp(2 * best.x)
        log_evidence, effects, root = self._solve(variances)
        covariance, depth = cho_solve(root, np.eye(len(effects))), len(level_sds)
        nodes = self._nodes(variances[:depth], self.estimate - self.columns @ effects)
        return Solution(log_evidence, effects, covariance, variances[:depth], variances[depth:], nodes)

    def without_attributes(self) -> Self:
        return replace(self, columns=self.columns[:, :0], feature=self.feature[:0])

    def _solve(self, variances: Floats) -> tuple[float, Floats, tuple[Floats, bool]]:
        """The log evidence up to a constant, the effects, and the Cholesky factor of their precision."""
        depth = len(self.tree.names)
        inflation = 1 + self.precision * variances[depth - 1]
        weight, log_determinant = self.precision / inflation, np.log(inflation).sum()
        sums = self._table.multiply(weight[:, None]).tocsr()
        squares = (self._table.T @ sums).toarray()
        for children, variance in zip(self._children, [*variances[: depth - 1][::-1], TOP_SD**2], strict=True):
            weight, sums = children @ weight, children @ sums
            kept = 1 / (1 + variance * weight)
            passed = sums.multiply(kept[:, None]).tocsr()
            squares -= variance * (sums.T @ passed).toarray()
            weight, sums, log_determinant = weight * kept, passed, log_determinant - np.log(kept).sum()
        prior = variances[depth:][self.feature]
        root = cho_factor(squares[:-1, :-1] + np.diag(1 / prior))
        effects = cho_solve(root, squares[:-1, -1])
        log_determinant += 2 * np.log(np.diag(root[0])).sum() + np.log(prior).sum()
        return -0.5 * (log_determinant + squares[-1, -1] - effects @ squares[:-1, -1]), effects, root

    def _nodes(self, variances: Floats, residuals: Floats) -> list[Floats]:
        weight = self.precision / (1 + self.precision * variances[-1])
        total, upward = weight * residuals, []
        for children, variance in zip(self._children, [*variances[:-1][::-1], TOP_SD**2], strict=True):
            kept = 1 / (1 + variance * (children @ weight))
            weight, total = kept * (children @ weight), kept * (children @ total)
            upward.append((kept, variance * total))
        nodes = [upward.pop()[1]]
        for parent, (kept, own) in zip(self.tree.parents, upward[::-1], strict=True):
            nodes.append(kept * nodes[-1][parent] + own)
        return nodes

    def _sample(self) -> Self:
        """Whole groups, or a part of each large one."""
        rng, groups = np.random.default_rng(0), len(self.tree.labels[-1])
        rows = rng.permutation(np.flatnonzero(self.precision > 0))
        if len(rows) > SAMPLED_SERIES:
            rank = rng.permutation(groups)[self.group[rows]]
            rows, rank = rows[np.argsort(rank, kind="stable")], np.sort(rank)
            position = np.arange(len(rows)) - np.searchsorted(rank, rank)
            rows = rows[position < max(SAMPLED_A_GROUP, SAMPLED_SERIES // groups)][:SAMPLED_SERIES]
        kept = {name: getattr(self, name)[rows] for name in ("estimate", "precision", "group", "columns")}
        return replace(self, **kept)

    @cached_property
    def _table(self) -> sparse.csr_array:
        return sparse.hstack([self.columns, sparse.csr_array(self.estimate[:, None])], format="csr")

    @cached_property
    def _children(self) -> list[sparse.csr_array]:
        """From the series up: the matrix that adds up each node's children."""
        parents = (self.group, *self.tree.parents[::-1])
        return [adder(parent, len(nodes)) for parent, nodes in zip(parents, self.tree.labels[::-1], strict=True)]


def adder(parent: Indices, parents: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(parent)), (parent, np.arange(len(parent)))), (parents, len(parent)))
