"""The natural gradient of the hyperparameters: Fisher scoring on their marginal posterior.

EM would divide the same gradient by the information of complete data, and so crawl where data are weak.
"""

from collections.abc import Callable

import numpy as np

from trainer.array_types import Floats
from trainer.inference.arrays import LEADING, Scatter
from trainer.inference.optimiser import restrain
from trainer.inference.shared.effects import PriorFit
from trainer.inference.shared.tree import Level
from trainer.models.dynamics import DISPERSION
from trainer.models.prior import FIXED, Prior

MAX_FALL, MAX_RISE = 1.15, 1.5  # of a hyperparameter in an epoch; a variance falls to a tenth at most
MAX_CORRELATION = 0.9995  # nearer 1, float32 cannot invert the covariance
# A spread shows as scatter beyond the series' noise, and on real sales that noise is misjudged by a few percent. So a
# spread whose variance is below this share of the noise's cannot be told from none, and keeps its prior's median.
RESOLVED_SHARE = 0.25
MANY_SERIES = 400  # with fewer, chance outweighs that error, and the spread's posterior allows for chance
LEVEL_STEPS, SETTLED = 12, 2e-3  # of `settle_levels` in an epoch: at most so many, down to this length
UNSETTLED_DISPERSION, UNSETTLED_SIZE = 0.25, 0.1  # steps of the typical dispersion, and of the other typical scales


def hyper_step(
    prior: Prior,
    hyper: Floats,
    scatters: list[Scatter],
    effect: PriorFit | None,
    slope: Floats,
    scales: Floats,
    series: float,
) -> tuple[Floats, Floats]:
    """The step, and the hyperparameters' posterior covariance.

    `scatters` has the levels', the series', and then the crossed columns'.
    """
    score, information = _of_spreads(prior, hyper, scatters)
    if prior.effect is not None and effect is not None:
        learned = prior.effect.index != FIXED
        positions = prior.effect.index[learned]
        score[positions] += effect.score[learned]
        information[np.ix_(positions, positions)] += effect.information[np.ix_(learned, learned)]

    if (at := prior.slope) is not None:
        score[at] += slope[0]
        information[at, at] += slope[1]

    _add_scales(prior, hyper, scales, score, information)

    information += _bend(prior, hyper)
    precision = np.sqrt(np.abs(np.diag(scatters[len(prior.levels) - 1].information)) / series)
    low, high = _limits(prior, hyper, RESOLVED_SHARE * series / (series + MANY_SERIES) / (precision + 1e-12))
    step = _solve_within(information, score, low, high)
    # Until a typical scale is in place, series differ mostly in how badly they are fitted. A spread that grew on that
    # would let slow sellers explain their zeros by dispersion, or a few lucky series keep a state that is not there.
    for at, (mean, spread) in enumerate(zip(prior.scale_means, prior.scale_spreads, strict=True)):
        if mean != FIXED and abs(step[mean]) > (UNSETTLED_DISPERSION if at == DISPERSION else UNSETTLED_SIZE):
            low[spread], high[spread] = low[spread] if at == DISPERSION else min(high[spread], 0), min(high[spread], 0)
    return _on_own_scales(prior, hyper, _solve_within(information, score, low, high)), np.linalg.inv(information)


def settle_levels(prior: Prior, hyper: Floats, solve: Callable[[Floats], list[Level]]) -> tuple[Floats, list[Level]]:
    """The spreads between the hierarchy's nodes at their mode, and the tree that `solve` gives for them.

    They answer to the groups' likelihoods alone, so their steps need no epochs between them.
    """
    levels, gain, last = solve(hyper), np.ones_like(hyper), np.zeros_like(hyper)
    of_levels = np.isin(np.arange(len(hyper)), [spreads.index for spreads in prior.levels[:-1]])
    for _ in range(LEVEL_STEPS * of_levels.any()):
        score, information = _of_spreads(prior, hyper, [level.scatter for level in levels[1:]])
        low, high = np.array(_limits(prior, hyper, None)) * of_levels
        step = _on_own_scales(prior, hyper, _solve_within(information + _bend(prior, hyper), score, low, high))
        if not np.abs(step).max() > SETTLED:
            break
        gain, last = restrain(gain, step * last, last**2), step
        hyper = hyper + gain * step
        levels = solve(hyper)
    return hyper, levels


def _of_spreads(prior: Prior, hyper: Floats, scatters: list[Scatter]) -> tuple[Floats, Floats]:
    """The score and information from the prior and these scatters."""
    score, information = (prior.hyper_mean - hyper) / prior.hyper_sd**2, np.diag(prior.hyper_sd**-2)
    for level, spread in enumerate(scatters):
        positions, slopes = prior.covariance_slopes(level, hyper)
        score[positions] += 0.5 * (slopes * spread.gradient).sum(axis=(1, 2))
        information[np.ix_(positions, positions)] += 0.5 * positive_part(_spread_information(spread, slopes))
    return score, information


def _bend(prior: Prior, hyper: Floats) -> Floats:
    """Where the prior holds a spread up against the data, the log scale adds curvature that the information lacks."""
    prior_score = (prior.hyper_mean - hyper) / prior.hyper_sd**2
    bend = 2 * np.maximum(prior_score, 0) * prior.is_log_spread
    if prior.correlation is not None:
        bend[prior.correlation] = 2 * abs(prior_score[prior.correlation] * np.tanh(hyper[prior.correlation]))
    return np.diag(bend)


def _spread_information(scatter: Scatter, slopes: Floats) -> Floats:
    """Twice the information on the hyperparameters in which Sigma has these slopes.

    A column like a leading one, such as the elasticity's drift, competes with it for one scatter. How the leading
    covariance shares in that is not summed, so it is taken from the column's regression on the leading variances.
    """
    lead = slopes[:, :LEADING, :LEADING]
    rest = np.diagonal(slopes, axis1=1, axis2=2)[:, LEADING:]
    of_variances = scatter.information
    regression = np.linalg.pinv(of_variances[:LEADING, :LEADING]) @ of_variances[:LEADING, LEADING:]
    across = np.einsum("abca,jbc->ja", scatter.leading_information, lead) @ regression @ rest.T
    among_lead = np.einsum("abcd,jbc,lda->jl", scatter.leading_information, lead, lead)
    return among_lead + across + across.T + rest @ of_variances[LEADING:, LEADING:] @ rest.T


def _limits(prior: Prior, hyper: Floats, resolved: Floats | None) -> tuple[Floats, Floats]:
    """Of the step, which is taken in variances and covariances: the likelihood is nearer quadratic in those.

    `resolved` is the least variance between series that can be told from none, by column.
    """
    bounds = prior.hyper_bounds.copy()
    if (at := prior.guarded) is not None and resolved is not None:
        bounds[0, at] = min(prior.hyper_mean[at], 0.5 * np.log(resolved[1]))
    low, high = np.clip(bounds - hyper, -MAX_FALL, MAX_RISE)
    low, high = (np.where(prior.is_log_spread, np.expm1(2 * limit) / 2, limit) for limit in (low, high))
    if (at := prior.correlation) is not None:
        low[at], high[at] = (np.tanh(hyper[at] + [-MAX_FALL, MAX_FALL]) - np.tanh(hyper[at])) * np.cosh(hyper[at]) ** 2
    return low, high


def _solve_within(information: Floats, score: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step, with each coordinate that leaves its limits held at them, the worst first.

    To clip them afterwards would leave the others moving to make up for steps that were not taken.
    """
    step, free = np.where(low < high, 0.0, high), low < high
    while free.any():
        step[free] = np.linalg.solve(information[np.ix_(free, free)], (score - information @ (step * ~free))[free])
        excess = np.abs(step - np.clip(step, low, high)) * np.sqrt(np.diag(information))
        if not excess.max() > 0:
            break
        worst = excess.argmax()
        step[worst], free[worst] = np.clip(step[worst], low[worst], high[worst]), False
    return step


def _on_own_scales(prior: Prior, hyper: Floats, linear: Floats) -> Floats:
    """The same step in log spreads and the inverse tanh of the correlation."""
    step = np.where(prior.is_log_spread, 0.5 * np.log1p(2 * np.maximum(linear, -0.499)), linear)
    if (at := prior.correlation) is not None:
        moved = np.tanh(hyper[at]) + linear[at] / np.cosh(hyper[at]) ** 2
        step[at] = np.arctanh(np.clip(moved, -MAX_CORRELATION, MAX_CORRELATION)) - hyper[at]
    return step


def _add_scales(prior: Prior, hyper: Floats, sums: Floats, score: Floats, information: Floats) -> None:
    """Add what series say of the typical scales and their spreads. `sums` are those of `scales.message`."""
    learned = np.flatnonzero(prior.scale_means != FIXED)
    means, spreads = prior.scale_means[learned], prior.scale_spreads[learned]
    sums = sums[np.ix_(learned, np.r_[0, 1 + learned], np.r_[0, 1, 2 + learned])]
    precision, products, precision_squares = sums[:, 1:, 0], sums[:, 0, 2:], sums[:, 1:, 2:]
    score[means] += sums[:, 0, 0]
    information[np.ix_(means, means)] += positive_part(precision)
    # Judge the spreads around the means as they are about to be.
    mean_covariance = np.linalg.inv(information[np.ix_(means, means)])
    move = mean_covariance @ score[means]
    squares = (
        sums[:, 0, 1]
        - 2 * products @ move
        + (precision_squares * (np.outer(move, move) + mean_covariance)).sum(axis=(1, 2))
    )
    variance = np.exp(2 * hyper[spreads])
    score[spreads] += variance * (squares - np.diag(precision))
    information[np.ix_(spreads, spreads)] += 2 * np.outer(variance, variance) * np.einsum("kjj->kj", precision_squares)


def positive_part(matrices: Floats) -> Floats:
    """The nearest symmetric matrices with no negative eigenvalue."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
