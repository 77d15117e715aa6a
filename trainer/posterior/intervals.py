"""Summaries and draws of a Gaussian, optionally restricted to negative values."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from trainer.inference.result import Floats

TAIL = 0.025
ELASTIC = -1.0
HALF_WIDTH = float(ndtri(1 - TAIL))  # of an interval, in sds
DRAWS = 400


class Summary(NamedTuple):
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    p_elastic: Floats


def summarise(mean: Floats, variance: Floats, negative: bool) -> Summary:
    mean, sd = mean.astype(np.float64), np.sqrt(np.maximum(variance.astype(np.float64), 1e-20))
    bound = -mean / sd
    log_mass = log_ndtr(bound) if negative else np.zeros_like(mean)
    lower, upper = (mean + sd * ndtri_exp(np.log(share) + log_mass) for share in (TAIL, 1 - TAIL))
    p_elastic = np.exp(log_ndtr((ELASTIC - mean) / sd) - log_mass)
    if negative:
        hazard = np.exp(-0.5 * bound**2 - 0.5 * np.log(2 * np.pi) - log_mass)
        mean, sd = mean - sd * hazard, sd * np.sqrt(np.clip(1 - hazard * (bound + hazard), 1 / (4 + bound**2) ** 2, 1))
    return Summary(mean, sd, lower, upper, p_elastic)


def lattice(count: int = DRAWS) -> tuple[Floats, Floats]:
    """Pairs of a uniform and an independent standard normal, spread far more evenly than random ones."""
    shares = (np.arange(count) + 0.5) / count
    golden = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return shares, ndtri(shares)[golden.argsort().argsort()]


def negative_draws(mean: float, variance: float, count: int = DRAWS) -> Floats:
    """Evenly spaced quantiles of a Gaussian's part below zero."""
    sd = np.sqrt(variance)
    return np.minimum(mean + sd * ndtri_exp(np.log(lattice(count)[0]) + log_ndtr(-mean / sd)), -1e-12)


def median_and_interval(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Over the last axis. Unlike a mean, these exist for a ratio whose denominator may be near zero."""
    ordered, last = np.sort(draws, axis=-1), draws.shape[-1] - 1

    def quantile(share: float) -> Floats:
        below, part = divmod(min(max(share * (last + 1) - 0.5, 0), last), 1)
        return (1 - part) * ordered[..., int(below)] + part * ordered[..., min(int(below) + 1, last)]

    return quantile(0.5), quantile(TAIL), quantile(1 - TAIL)
