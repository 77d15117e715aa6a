"""The mean and quantiles of what will be sold, given Gaussians for eta and the log dispersion. Nothing is drawn."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.ndimage import map_coordinates
from scipy.special import chndtr, digamma, gammaincinv, polygamma

from trainer.inference.result import Floats
from trainer.models.likelihoods import Likelihood
from trainer.models.likelihoods.bernoulli import Bernoulli
from trainer.models.likelihoods.tweedie import Tweedie
from trainer.posterior.intervals import lattice

Levels = tuple[float, ...]  # ascending probabilities
ETA_RANGE = (-60.0, 60.0)
MAX_VARIANCE = 36.0
ROWS_AT_ONCE = 4_096
EXACT_COUNTS = 32  # quantiles below this are found by adding up probabilities
FOLDED_SHARE, MAX_FOLDED = 0.15, 0.3  # of eta's variance, what smooths the gaps between quadrature nodes
LOG_PURCHASES = np.linspace(-6.0, 12.0, 121)
ROOT_SDS = np.linspace(0.0, MAX_VARIANCE**0.25, 37)


@dataclass(frozen=True)
class Predictive:
    """One distribution for each row, in the model's unit."""

    likelihood: Likelihood
    eta: Floats
    variance: Floats
    dispersion: Floats  # the log dispersion's mean
    dispersion_sd: Floats

    def summarise(self, levels: Levels) -> tuple[Floats, Floats]:
        """The mean, and the quantiles as row x level."""
        eta, variance = np.clip(self.eta, *ETA_RANGE), np.minimum(self.variance, MAX_VARIANCE)
        if isinstance(self.likelihood, Bernoulli):
            nodes = zip(*_normal_nodes(41), strict=True)
            chance = np.sum([weight * self.likelihood.mean(eta + np.sqrt(variance) * at) for at, weight in nodes], 0)
            return chance, 1.0 * (1 - chance[:, None] < np.array(levels))
        mean = np.exp(eta + variance / 2)
        if isinstance(self.likelihood, Tweedie):
            return mean, _tweedie(eta, variance, self.dispersion + self.dispersion_sd**2 / 2, levels)
        fields, quantiles = (eta, variance, self.dispersion, self.dispersion_sd), np.empty((len(eta), len(levels)))
        for start in range(0, len(eta), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            large = _large_counts(Predictive(self.likelihood, *(field[rows] for field in fields)), levels)
            small = large[:, 0] < EXACT_COUNTS
            exact = _small_counts(Predictive(self.likelihood, *(field[rows][small] for field in fields)), levels)
            large[small] = np.where(exact < EXACT_COUNTS, exact, np.maximum(large[small], EXACT_COUNTS))
            quantiles[rows] = np.maximum.accumulate(large, axis=1)
        return mean, quantiles

    def excess(self, eta: Floats) -> Floats:
        """Counts are Poisson around a gamma rate: this is its squared relative sd, averaged over the dispersion."""
        eta = np.clip(eta, -20.0, 20.0)
        variance = sum(
            weight * self.likelihood.variance(eta, self.dispersion + at * self.dispersion_sd)
            for at, weight in zip(*_normal_nodes(3), strict=True)
        )
        return np.clip((variance - np.exp(eta)) * np.exp(-2 * eta), 1e-9, 1e3)


def _large_counts(rows: Predictive, levels: Levels) -> Floats:
    """P(count <= k) = P(log rate - log Gamma(k + 1) < 0), a sum whose first three cumulants a log gamma can match."""
    nodes, weights = _normal_nodes(3)
    eta = rows.eta + nodes[:, None] * np.sqrt(rows.variance)
    size = 1 / rows.excess(eta)
    given, (spread, lean) = eta + digamma(size) - np.log(size), _log_gamma_cumulants(size)
    centre = weights @ given
    gap = given - centre
    second, third = weights @ (gap * gap + spread), weights @ (gap * (gap * gap + 3 * spread) + lean)
    skews, standard = _log_gamma_quantiles(levels)
    quantiles = np.empty((len(centre), len(levels)))
    for at, table in enumerate(standard):
        count = np.exp(centre)
        for _ in range(4):
            poisson = 1 / np.maximum(count, EXACT_COUNTS / 2)
            sd = np.sqrt(second + poisson)
            log_count = centre + sd * np.interp((third + poisson**2) / (sd * sd * sd), skews, table)
            count = np.exp(np.clip(log_count, *ETA_RANGE))
        quantiles[:, at] = np.abs(np.ceil(count - 0.5))
    return quantiles


def _small_counts(rows: Predictive, levels: Levels) -> Floats:
    """Of a mixture of negative binomials over eta. EXACT_COUNTS stands for that or more."""
    nodes, weights = _normal_nodes(9)
    folded = np.minimum(FOLDED_SHARE * rows.variance, MAX_FOLDED)
    eta = rows.eta + folded / 2 + nodes[:, None] * np.sqrt(rows.variance - folded)
    size = 1 / ((1 + rows.excess(eta)) * np.exp(folded) - 1)
    odds = np.exp(eta) / size
    mass, ratio = weights[:, None] * np.exp(-size * np.log1p(odds)), odds / (1 + odds)
    below, quantiles = np.zeros(len(folded)), np.zeros((len(levels), len(folded)), np.int8)
    for count in range(EXACT_COUNTS):
        below += mass.sum(axis=0)
        if (below >= levels[-1]).all():
            break
        quantiles += below < np.array(levels)[:, None]
        mass *= ratio
        mass *= (size + count) / (count + 1)
    return quantiles.T.astype(np.float64)


def _log_gamma_cumulants(size: Floats) -> tuple[Floats, Floats]:
    """Polygammas 1 and 2 to a few digits, and faster than SciPy's: two steps of their recurrence, then a tail."""
    first, second, tail = 1 / size, 1 / (size + 1), 1 / (size + 1.5)
    trigamma = first * first + second * second + tail * (1 - tail * tail / 12)
    return trigamma, -2 * (first * first * first + second * second * second) - tail * tail * (1 - tail * tail / 4)


@cache
def _log_gamma_quantiles(levels: Levels) -> tuple[Floats, Floats]:
    """Skews from -2 to 2, and the standardised quantiles (level x skew) of a log gamma or its mirror image."""
    size, shares = np.geomspace(0.02, 1e6, 200), np.c_[list(levels)]
    sd = np.sqrt(polygamma(1, size))
    left, right = ((np.log(gammaincinv(size, share)) - digamma(size)) / sd for share in (shares, 1 - shares))
    skew = polygamma(2, size) / sd**3
    return np.append(skew, -skew[::-1]), np.hstack([left, -right[:, ::-1]])


def _tweedie(eta: Floats, variance: Floats, log_dispersion: Floats, levels: Levels) -> Floats:
    """Relative to exp(eta), a quantile depends only on the expected number of purchases and on eta's sd."""
    purchases = (np.log(2) + eta / 2 - log_dispersion - LOG_PURCHASES[0]) / (LOG_PURCHASES[1] - LOG_PURCHASES[0])
    place = [purchases, variance**0.25 / ROOT_SDS[1]]
    roots = [map_coordinates(table, place, order=1, mode="nearest") for table in _tweedie_roots(levels)]
    nodes, weights = _normal_nodes(9)
    nothing = weights @ np.exp(-2 * np.exp((eta + nodes[:, None] * np.sqrt(variance)) / 2 - log_dispersion))
    return np.exp(eta)[:, None] * np.stack(roots, axis=1) ** 2 * (nothing[:, None] < np.array(levels))


@cache
def _tweedie_roots(levels: Levels) -> Floats:
    """The roots of those quantiles, as level x LOG_PURCHASES x ROOT_SDS, from a lattice over eta and the noise."""
    shares, normals = lattice(2_000)
    given = np.empty((len(LOG_PURCHASES), len(shares)))
    for at, purchases in enumerate(np.exp(LOG_PURCHASES)):
        roots = np.linspace(max(np.sqrt(purchases) - 3.5, 0), np.sqrt(purchases) + 3.5, 100)
        given[at] = np.interp(shares, 1 - chndtr(2 * purchases, 2, 2 * roots**2), roots) / np.sqrt(purchases)
    step, points = LOG_PURCHASES[1] - LOG_PURCHASES[0], np.arange(len(shares))
    table = np.empty((len(levels), len(LOG_PURCHASES), len(ROOT_SDS)))
    for at, root_sd in enumerate(ROOT_SDS):
        half = root_sd**2 * normals / 2
        place = np.clip(np.arange(len(given))[:, None] + half / step, 0, len(given) - 1.001)
        below, part = place.astype(np.intp), place % 1
        values = np.sort(np.exp(half) * ((1 - part) * given[below, points] + part * given[below + 1, points]))
        table[..., at] = np.quantile(values, levels, axis=1, method="hazen")
    return table


@cache
def _normal_nodes(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()
