"""Newton's step for the crossed effects, from the scores of the series and of the hierarchy's nodes.

The score is exact, and so is the point where the steps end. The curvature is summed for each effect alone; between
effects, all series are taken to be equally precise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from trainer.array_types import Floats
from trainer.inference.arrays import Scatter, Statistics
from trainer.inference.shared.hyperparameters import positive_part
from trainer.inference.shared.tree import Level, apply
from trainer.models.crossing import Crossing
from trainer.models.prior import Prior

TOLERANCE, ITERATIONS = 1e-3, 50  # of conjugate gradients; the next epoch mends what they leave


class Solved(NamedTuple):
    step: Floats  # effect x column
    covariance: Floats  # of each effect, given the others
    scatters: list[Scatter]  # for each crossed column
    spent: Floats  # the part of the series' expected scatter that fitting the effects takes away
    divergence: float


def solve_crossed(
    crossing: Crossing, prior: Prior, hyper: Floats, beta: Floats, totals: Statistics, levels: list[Level]
) -> Solved:
    """It works in units of the prior's sds, so that a spread may be zero."""
    assert totals.crossed is not None
    width = beta.shape[1]
    sd = np.array([spreads.at(hyper)[:width] for spreads in prior.crossed])[crossing.source]
    own = positive_part(np.asarray(totals.crossed[..., 1:]))
    nodes = [level.precision[:, :width, :width] for level in levels[1:]]
    score = totals.crossed[..., 0] - crossing.averages[-1].T @ totals.score[:, :width]
    for contrast, level in zip(crossing.contrasts, levels[1:], strict=True):
        score += contrast.T @ level.score[:, :width]

    typical = positive_part(np.asarray(totals.precision[:, :width, :width]).sum(axis=0)) / len(crossing.effect)
    curvature = _Curvature(crossing, typical, own, nodes)
    scale, identity = sd[:, :, None] * sd[:, None, :], np.eye(width)
    covariance = np.linalg.inv(identity + scale * curvature.of_each(own))
    preconditioner = np.linalg.inv(identity + scale * curvature.of_each(curvature.assumed))
    standard = np.divide(beta, sd, out=np.zeros_like(sd), where=sd > 0)

    def operator(function: object) -> LinearOperator:
        return LinearOperator((sd.size,) * 2, lambda flat: function(flat.reshape(sd.shape)).ravel(), dtype=float)  # type: ignore[operator]

    step = cg(
        operator(lambda move: move + sd * curvature.times(sd * move)),
        (sd * score - standard).ravel(),
        rtol=TOLERANCE,
        maxiter=ITERATIONS,
        M=operator(lambda move: apply(preconditioner, move)),
    )[0].reshape(sd.shape)

    standard, learned = standard + step, identity - covariance
    counts = crossing.design.power(2).sum(axis=0) / np.maximum(crossing.within, 1e-12)
    divergence = (standard**2).sum() - np.einsum("kcc", learned).sum() - np.linalg.slogdet(covariance)[1].sum()
    return Solved(
        step=sd * step,
        covariance=scale * covariance,
        scatters=_scatters(crossing, prior, standard, learned, sd),
        spent=(own @ (scale * covariance) @ own / counts[:, None, None]).sum(axis=0),
        divergence=0.5 * float(divergence),
    )


@dataclass
class _Curvature:
    crossing: Crossing
    typical: Floats  # a series' precision about its prior mean
    own: Floats  # that precision summed over each effect's series
    nodes: list[Floats]  # each node's precision about its parent

    def __post_init__(self) -> None:
        """An effect whose series are more precise than is typical would overshoot, so its excess is added."""
        expected = self.crossing.design.power(2).sum(axis=0)[:, None, None] * self.typical
        self.excess = positive_part(self.own - expected)
        self.assumed = expected + self.excess

    def of_each(self, summed: Floats) -> Floats:
        """The diagonal blocks, if each effect's series have this precision in all."""
        blocks = self.crossing.within[:, None, None] * summed
        for contrast, precision in zip(self.crossing.contrasts, self.nodes, strict=True):
            blocks += (contrast.power(2).T @ precision.reshape(len(precision), -1)).reshape(blocks.shape)
        return blocks

    def times(self, move: Floats) -> Floats:
        crossing = self.crossing
        lifts = crossing.design @ move - (crossing.averages[-1] @ move)[crossing.tree.group]
        product = crossing.design.T @ lifts @ self.typical + crossing.within[:, None] * apply(self.excess, move)
        for contrast, precision in zip(crossing.contrasts, self.nodes, strict=True):
            product += contrast.T @ apply(precision, contrast @ move)
        return product


def _scatters(crossing: Crossing, prior: Prior, standard: Floats, learned: Floats, sd: Floats) -> list[Scatter]:
    """The effects of a column are the children of a level whose parent is zero."""
    inverse, more = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0), (0, len(prior.top_sd) - sd.shape[1])
    score, precision = standard * inverse, learned * inverse[:, :, None] * inverse[:, None, :]
    found = [
        Scatter.of(score[own], precision[own], precision[own])
        for own in crossing.source == np.arange(len(prior.crossed))[:, None]
    ]
    lead = (0, min(len(prior.top_sd), 2) - min(sd.shape[1], 2))
    return [
        Scatter(np.pad(of.gradient, more), np.pad(of.information, more), np.pad(of.leading_information, lead))  # type: ignore[arg-type]
        for of in found
    ]
