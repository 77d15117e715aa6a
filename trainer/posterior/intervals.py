"""Summaries of a Gaussian elasticity, optionally restricted to negative values."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from trainer.inference.result import Floats

TAIL = 0.025
ELASTIC = -1.0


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
