"""The hierarchy above the series: a tree of small Gaussians, solved exactly by messages up and down."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Floats
from trainer.inference.arrays import Scatter
from trainer.models.prior import Prior


@dataclass(frozen=True)
class Nodes:
    """One level of the hierarchy."""

    parent: NDArray[np.int32]  # the top's one node has parent 0: the prior
    evidence_precision: Floats  # node x column: direct observations of the means, such as experiments
    evidence_value: Floats
    offset: Floats | float = 0.0  # of the nodes' prior means from their parents', by the crossed effects


@dataclass(frozen=True)
class Level:
    """The posterior of one level's nodes."""

    mean: Floats
    covariance: Floats
    pull: Floats  # d mean / d parent's mean
    scatter: Scatter
    divergence: float  # KL from the prior, given the level above
    score: Floats  # each node's, on its prior mean
    precision: Floats  # of that score, given the parent


def solve_tree(prior: Prior, hyper: Floats, tree: tuple[Nodes, ...], precision: Floats, shift: Floats) -> list[Level]:
    """Levels from the top down, given each group's likelihood `exp(shift . m - m . precision . m / 2)`.

    No Sigma is inverted, so a spread may be zero.
    """
    sigmas = [np.diag(prior.top_sd**2), *(prior.covariance(level, hyper) for level in range(len(tree) - 1))]
    identity = np.eye(len(prior.top_sd))

    passed = []
    for sigma, nodes in zip(sigmas[::-1], tree[::-1], strict=True):
        precision = precision + nodes.evidence_precision[:, :, None] * identity
        shift = shift + nodes.evidence_precision * nodes.evidence_value
        widening = identity + precision @ sigma
        shrink = np.linalg.inv(widening)
        precision, shift = shrink @ precision, apply(shrink, shift)
        passed.append((shrink, precision, shift, np.linalg.slogdet(widening)[1].sum()))
        shift = shift - apply(precision, np.zeros_like(shift) + nodes.offset)
        precision, shift = _sum_by(nodes.parent, precision), _sum_by(nodes.parent, shift)

    levels = []
    mean, covariance = prior.top_mean[None], np.zeros_like(identity)[None]
    for sigma, nodes, (shrink, precision, shift, log_determinant) in zip(sigmas, tree, passed[::-1], strict=True):
        mean, covariance = mean[nodes.parent] + nodes.offset, covariance[nodes.parent]
        score = shift - apply(precision, mean)
        spread = Scatter.of(score, precision - precision @ covariance @ precision, precision)
        mean, covariance = mean + score @ sigma, shrink.mT @ (sigma + covariance @ shrink)
        divergence = 0.5 * float((spread.gradient * sigma).sum() + log_determinant)
        levels.append(Level(mean, covariance, shrink.mT, spread, divergence, score, precision))
    return levels


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _sum_by(parent: NDArray[np.int32], values: Floats) -> Floats:
    totals = np.zeros((parent.max() + 1, *values.shape[1:]))
    np.add.at(totals, parent, values)
    return totals
