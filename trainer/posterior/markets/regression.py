"""The regression of markets' log sales on their price index, pooled over markets.

    sales[m, t] = elasticity[m] x index[m, t] + controls[m, t] . slopes[m] + wave[family(m), t] + error[m, t]
    elasticity[m] ~ Normal(kept x mean(relative) + follows x (relative[m] - mean(relative)), spread)

Waves and errors are Gaussian processes, and so nearly independent along cosines. The markets of a family, such as one
category's stores, meet the same waves and often charge the same prices, and must not count as separate witnesses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from trainer.array_types import Floats, Indices
from trainer.posterior.gaussian_process import Family, waves

KEPT_PRIOR = (0.6, 0.4)  # mean and sd of `kept` and `follows`: from a closed market at 0 to no rivalry at 1
SPREADS = np.geomspace(0.025, 1.6, 7)
SPREAD_PRIOR = (np.log(0.3), 1.0)  # of its log
CONTROL_SD = 1.0  # of a control's slope, as for a covariate
ERROR_PRIOR = (0.1**2, 0.02**2)  # medians of the variances of a market's noise and of its walk's step
PRIOR_WAVES = 4  # the typical market counts as this many cosines when a market's own noise is measured
MARKETS_AT_ONCE = 512
ROUNDS = 3  # the slopes weigh periods by the errors' process, which is fitted to what they leave


@dataclass(frozen=True)
class MarketPaths:
    """Market x period, without gaps."""

    sales: Floats
    columns: Floats  # x column: the price index, then the controls
    observed: Floats  # for each market, the share of its periods that were not filled in
    family: Indices
    relative: Floats  # for each market
    days: float | None  # in a period


class Pooled(NamedTuple):
    mean: Floats
    sd: Floats
    shared_sd: Floats
    kept: float
    kept_sd: float


class _Noise(NamedTuple):
    """Variances along each cosine."""

    own: Floats  # market x cosine
    shared: Floats  # family x cosine


class _Given(NamedTuple):
    """The posterior at one spread."""

    log_evidence: float
    slopes: Floats  # market x column
    variance: Floats  # of the first
    shared_sd: Floats
    kept: float
    kept_variance: float


def pool_markets(paths: MarketPaths) -> Pooled:
    periods = paths.sales.shape[1]
    sales, columns = waves(paths.sales), waves(paths.columns)
    processes = Family(np.arange(periods), paths.days, *ERROR_PRIOR)
    centre = paths.relative.mean()
    prior = np.column_stack([np.full(len(sales), centre), paths.relative - centre])
    residuals = sales - columns[..., 0] * KEPT_PRIOR[0] * paths.relative[:, None]
    for step in range(ROUNDS):
        noise = _noise(paths, processes, residuals, columns[..., 0], fitted=step > 0)
        spreads = SPREADS if step == ROUNDS - 1 else np.exp(SPREAD_PRIOR[:1])
        fits = [_given(sales, columns, paths.family, prior, noise, spread) for spread in spreads]
        surprise = (np.log(spreads) - SPREAD_PRIOR[0]) / SPREAD_PRIOR[1]
        weights = softmax([fit.log_evidence for fit in fits] - surprise**2 / 2)
        _, slopes, variance, shared_sd, kept, kept_variance = (np.array(field) for field in zip(*fits, strict=True))
        mean = np.tensordot(weights, slopes, 1)
        residuals = sales - np.einsum("mkc,mc->mk", columns, mean)
    sd = np.sqrt(weights @ (variance + (slopes[..., 0] - mean[:, 0]) ** 2))
    kept_sd = np.sqrt(weights @ (kept_variance + (kept - weights @ kept) ** 2))
    return Pooled(mean[:, 0], sd, weights @ shared_sd, float(weights @ kept), float(kept_sd))


def _noise(paths: MarketPaths, processes: Family, residuals: Floats, index: Floats, fitted: bool) -> _Noise:
    """One process for all markets' errors, scaled for each, and one for all families' waves."""
    family, size, cosines = paths.family, np.bincount(paths.family), residuals.shape[1]
    weight = 1 / ((residuals**2).mean(axis=1) + 1e-8)
    weight /= np.bincount(family, weight)[family]
    common = np.zeros((len(size), cosines))
    np.add.at(common, family, weight[:, None] * residuals)
    common[size == 1] = 0
    apart = (residuals - common[family]) ** 2 / np.where(size[family] > 1, np.maximum(1 - weight, 0.1), 1)[:, None]
    scale = apart.mean(axis=1) + 1e-8
    typical = np.median(scale)
    shape = processes.fit((apart / scale[:, None]).mean(axis=0) * typical, len(scale)).power()

    # Should the shape not suit a market, what counts is its noise along the cosines in which its prices move.
    leverage = index**2 / shape + 1e-30
    leverage = (leverage / leverage.sum(axis=1, keepdims=True) + 1 / cosines) / 2
    freedom = np.maximum(paths.observed / (leverage**2).sum(axis=1) - fitted * paths.columns.shape[2], 0)
    spent = max(1 - fitted * (paths.columns.shape[2] + 1) / cosines, 0.25)
    scale = (leverage * apart / shape).sum(axis=1) / spent
    scale = (freedom * scale + PRIOR_WAVES * np.median(scale)) / (freedom + PRIOR_WAVES - 2)  # as in Student's t
    own = np.maximum(scale / paths.observed, 1e-6)[:, None] * shape

    shared = np.zeros_like(common)
    if (several := size > 1).any():
        left = np.zeros_like(common)
        np.add.at(left, family, weight[:, None] ** 2 * own)
        scale = (common[several] ** 2).mean(axis=1) + 1e-8
        scale /= np.median(scale)
        power = processes.fit((common[several] ** 2 / scale[:, None]).mean(axis=0), int(several.sum())).power()
        shared[several] = np.maximum(scale[:, None] * power - left[several], 0)
    return _Noise(own, shared)


def _given(sales: Floats, columns: Floats, family: Indices, prior: Floats, noise: _Noise, spread: float) -> _Given:
    """Each market's slopes are eliminated first, then each family's waves, leaving `kept` and `follows`.

    `right` holds, for every market, the two columns of those and then the sales, less their prior mean.
    """
    index = columns[..., :1]
    sd = np.array([spread, *[CONTROL_SD] * (columns.shape[2] - 1)])
    right = np.concatenate([index * prior[:, None], sales[..., None]], axis=2)
    right[..., 2] -= KEPT_PRIOR[0] * right[..., :2].sum(axis=2)
    gram, log_determinant = np.zeros((3, 3)), 0.0
    solved, variance = np.zeros((len(sales), len(sd), 3)), np.zeros(len(sales))
    for members in _families(family):
        root = np.sqrt(noise.shared[family[members[0]]])
        precision, score, parts = np.eye(len(root)), np.zeros((len(root), 3)), []
        for part in np.split(members, range(MARKETS_AT_ONCE, len(members), MARKETS_AT_ONCE)):
            weight, local = 1 / noise.own[part, :, None], columns[part] * sd
            factor = np.linalg.cholesky(np.eye(len(sd)) + local.mT @ (weight * local))
            inverse = np.linalg.inv(factor)
            link = inverse @ (weight * local).mT
            explained, link = link @ right[part], link * root
            flat = link.reshape(-1, len(root))
            gram += (right[part].mT @ (weight * right[part]) - explained.mT @ explained).sum(axis=0)
            precision += np.diag(weight.sum(axis=0)[:, 0] * root**2) - flat.T @ flat
            score += root[:, None] * (weight * right[part]).sum(axis=0) - flat.T @ explained.reshape(-1, 3)
            log_determinant += 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum()
            parts.append((part, inverse, link, explained))
        covariance = np.linalg.inv(precision)
        log_determinant += np.linalg.slogdet(precision)[1]
        gram -= score.T @ covariance @ score
        for part, inverse, link, explained in parts:
            solved[part] = sd[:, None] * (inverse.mT @ (explained - link @ (covariance @ score)))
            on_waves = np.einsum("mc,mck->mk", inverse[..., 0], link)
            variance[part] = (inverse[..., 0] ** 2).sum(axis=1) + (on_waves @ covariance * on_waves).sum(axis=1)

    precision = gram[:2, :2] + np.eye(2) / KEPT_PRIOR[1] ** 2
    covariance = np.linalg.inv(precision)
    top = covariance @ gram[:2, 2]
    slopes = solved[..., 2] - solved[..., :2] @ top
    slopes[:, 0] += prior @ (KEPT_PRIOR[0] + top)
    borrowed = prior - solved[:, 0, :2]
    variance = spread**2 * variance + (borrowed @ covariance * borrowed).sum(axis=1)
    log_evidence = (top @ gram[:2, 2] - gram[2, 2] - log_determinant - np.linalg.slogdet(precision)[1]) / 2

    # The error of the markets' mean is at least that of `kept`, less what their own scatter adds to it.
    scatter = spread**2 / len(sales)
    shared = np.sqrt(max(prior[0, 0] ** 2 * covariance[0, 0] - scatter, 0))
    shared_sd = np.maximum(np.abs(borrowed @ covariance[0]) / np.sqrt(covariance[0, 0]), shared)
    return _Given(
        log_evidence,
        slopes,
        variance,
        np.minimum(shared_sd, np.sqrt(variance)),
        KEPT_PRIOR[0] + top[0],
        covariance[0, 0],
    )


def _families(family: Indices) -> Iterator[Indices]:
    order = np.argsort(family, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(family[order])) + 1)
