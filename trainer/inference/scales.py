"""The natural gradient of the hyperparameters: Fisher scoring on their marginal posterior.

EM would divide the same gradient by the information of complete data, and so crawl where data are weak.
"""

import numpy as np

from trainer.inference.arrays import LEADING, Scatter
from trainer.inference.effects import PriorFit
from trainer.models.prior import FIXED, Prior, Vector

MAX_DISPERSION_SPREAD = 2.0


def hyper_step(
    prior: Prior, hyper: Vector, scatters: list[Scatter], effect: PriorFit | None, slope: Vector, dispersion: Vector
) -> tuple[Vector, Vector]:
    """The step, and the hyperparameters' posterior covariance. `scatters` has the levels', then the series'."""
    prior_score = (prior.hyper_mean - hyper) / prior.hyper_sd**2
    score, information = prior_score.copy(), np.diag(prior.hyper_sd**-2)

    for level, spread in enumerate(scatters):
        positions, slopes = prior.covariance_slopes(level, hyper)
        lead, rest = slopes[:, :LEADING, :LEADING], np.diagonal(slopes, axis1=1, axis2=2)[:, LEADING:]
        block = np.einsum("abcd,jbc,lda->jl", spread.leading_information, lead, lead)
        block += rest @ spread.information[LEADING:, LEADING:] @ rest.T
        score[positions] += 0.5 * (slopes * spread.gradient).sum(axis=(1, 2))
        information[np.ix_(positions, positions)] += 0.5 * positive_part(block)

    if prior.effect is not None and effect is not None:
        learned = prior.effect.index != FIXED
        positions = prior.effect.index[learned]
        score[positions] += effect.score[learned]
        information[np.ix_(positions, positions)] += effect.information[np.ix_(learned, learned)]

    if (at := prior.slope) is not None:
        score[at] += slope[0]
        information[at, at] += slope[1]

    if (at := prior.dispersion_mean) is not None:
        (total_score, squares, products), (total_precision, _, precision_squares) = dispersion
        score[at] += total_score
        information[at, at] += total_precision
        # Judge the spread around the mean as it is about to be.
        move, mean_variance = score[at] / information[at, at], 1 / information[at, at]
        squares += move**2 * precision_squares - 2 * move * products
        variance = np.exp(2 * hyper[prior.dispersion_spread])
        score[prior.dispersion_spread] += variance * (squares - total_precision + precision_squares * mean_variance)
        information[prior.dispersion_spread, prior.dispersion_spread] += 2 * variance**2 * precision_squares

    # Where the prior holds a spread up against the data, the log scale adds curvature that the information lacks.
    bend = 2 * np.maximum(prior_score, 0) * prior.is_log_spread
    if prior.correlation is not None:
        bend[prior.correlation] = 2 * abs(prior_score[prior.correlation] * np.tanh(hyper[prior.correlation]))
    covariance = np.linalg.inv(information + np.diag(bend))
    step = covariance @ score
    # The likelihood is nearer quadratic in a variance than in a log sd.
    step = np.where(prior.is_log_spread, 0.5 * np.log1p(np.maximum(2 * step, -0.9)), step)
    if prior.dispersion_mean is not None:
        # Until the typical dispersion is in place, series differ mostly in how badly they are fitted. A spread that
        # grew on that would let slow sellers explain their zeros by dispersion, and be slow to shrink again.
        ceiling = np.log(MAX_DISPERSION_SPREAD) - hyper[prior.dispersion_spread]
        unsettled = abs(step[prior.dispersion_mean]) > 0.25
        step[prior.dispersion_spread] = min(step[prior.dispersion_spread], ceiling, 0.0 if unsettled else np.inf)
    return step, covariance


def positive_part(matrices: Vector) -> Vector:
    """The nearest symmetric matrices with no negative eigenvalue."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
