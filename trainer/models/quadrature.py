"""Evenly spread points that stand in for random draws."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from trainer.array_types import Floats

DRAWS = 400


def lattice(count: int = DRAWS) -> tuple[Floats, Floats]:
    """Pairs of a uniform and an independent standard normal, spread far more evenly than random ones."""
    shares = (np.arange(count) + 0.5) / count
    golden = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return shares, ndtri(shares)[golden.argsort().argsort()]


@cache
def normal_nodes(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()
