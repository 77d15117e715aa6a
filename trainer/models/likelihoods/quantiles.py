"""The mean and quantiles of what will be sold, given Gaussians for eta and the log dispersion. Nothing is drawn."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads each of its slow parts on first use
from scipy.special import chndtr, digamma, gammaincinv, ndtr, ndtri, polygamma

from trainer.array_types import Floats
from trainer.models.quadrature import lattice, normal_nodes

VarianceLaw = Callable[[Floats, Floats], Floats]  # of eta and the log dispersion
Levels = tuple[float, ...]  # ascending probabilities
ETA_RANGE = (-60.0, 60.0)
MAX_VARIANCE = 36.0
ROWS_AT_ONCE = 4_096
EXACT_COUNTS = 32  # quantiles below this are found by adding up probabilities
FOLDED_SHARE, MAX_FOLDED = 0.15, 0.3  # of eta's variance, what smooths the gaps between quadrature nodes
LOG_PURCHASES = np.linspace(-6.0, 12.0, 121)
GRID_LEVELS = ndtr(np.array([-3.0, -2.2, -1.0, -0.35, 0.35, 1.0, 2.0, 2.5, 3.0, 3.6]))  # beside those asked for
ROOT_SDS = np.linspace(0.0, MAX_VARIANCE**0.25, 37)


class Uncertain(NamedTuple):
    """What is known of eta and of the log dispersion in each row: two Gaussians."""

    eta: Floats
    variance: Floats
    dispersion: Floats
    dispersion_sd: Floats

    def of(self, rows: Any) -> "Uncertain":
        return Uncertain._make(field[rows] for field in self)

    def clipped(self) -> "Uncertain":
        """Within the range in which exponentials and the tables below hold."""
        return self._replace(eta=np.clip(self.eta, *ETA_RANGE), variance=np.minimum(self.variance, MAX_VARIANCE))


class Mixture(NamedTuple):
    """What else may happen in each row than an ordinary sale."""

    spike: Floats  # the chance of one
    log_size: Floats  # its mean over the ordinary mean
    absent: Floats  # the chance of a zero for want of a product or a shop; negative takes out zeros that are not shown

    def of(self, rows: Any) -> "Mixture":
        return Mixture._make(field[rows] for field in self)

    @property
    def lift(self) -> Floats:
        """Of the mean."""
        return (1 - self.absent) * (1 + self.spike * np.expm1(self.log_size))

    def levels_if_present(self, levels: Levels) -> Floats:
        """Row x level; not above 0 where the quantile is an absence."""
        return (np.array(levels) - self.absent[:, None]) / np.maximum(1 - self.absent[:, None], 1e-12)


def spike_survival(rows: Uncertain, mixture: Mixture, counts: bool) -> tuple[Floats, Floats]:
    """A spike exceeds x with probability `(1 + x / scale)^-power`: an exponential whose rate is a gamma like exp(-eta).

    A count is that quantity rounded down.
    """
    eta, variance = rows.eta + mixture.log_size, np.maximum(rows.variance, 1e-6)
    return ((1 / np.logaddexp(0, -eta) if counts else np.exp(eta)) / variance)[:, None], (1 / variance + 0.5)[:, None]


def mixed_quantiles(
    ordinary: Callable[[Levels], Floats],
    rows: Uncertain,
    mixture: Mixture,
    levels: Levels,
    nothing: Floats | None = None,
) -> Floats:
    """Invert the mixture's distribution function, which is known at the ordinary quantiles of a grid of levels.

    `nothing` is the chance that an ordinary quantity is exactly 0. Without it, rows are counts.
    """
    grid = np.union1d(levels, GRID_LEVELS)
    points, (scale, power) = ordinary(tuple(grid)), spike_survival(rows, mixture, counts=nothing is None)
    chance, wanted = mixture.spike[:, None], mixture.levels_if_present(levels)
    if nothing is not None:
        grid = np.where(points > 0, grid, np.maximum(grid, nothing[:, None]))
    known = ndtri(np.clip((1 - chance) * grid - chance * np.expm1(-power * np.log1p(points / scale)), 1e-9, 1 - 1e-9))
    aim = ndtri(np.clip(wanted, 1e-9, 1 - 1e-9))
    upper = np.clip((known[:, None, :] < aim[..., None]).sum(axis=-1), 1, points.shape[1] - 1)
    (low, high), (left, right) = (
        [np.take_along_axis(values, at, axis=1) for at in (upper - 1, upper)] for values in (known, points ** (1 / 3))
    )
    share = np.clip((aim - low) / np.maximum(high - low, 1e-12), 0, 1)
    between = np.where(left > 0, (left + (right - left) * share) ** 3, right**3 * share)  # the density at 0 is finite
    # Beyond the grid only spikes are left.
    beyond = scale * np.expm1(np.log(np.maximum(chance / (1 - wanted), 1.0)) / power)
    return np.maximum(between, beyond) * (wanted > 0)


def count_quantiles(variance: VarianceLaw, rows: Uncertain, levels: Levels, mixture: Mixture | None = None) -> Floats:
    """Row x level, for counts that are Poisson around a gamma rate and have this variance."""
    quantiles = np.empty((len(rows.eta), len(levels)))
    for start in range(0, len(rows.eta), ROWS_AT_ONCE):
        part = rows.of(slice(start, start + ROWS_AT_ONCE))
        mixed = mixture and mixture.of(slice(start, start + ROWS_AT_ONCE))
        ordinary = partial(_large_counts, variance, part)
        large = ordinary(levels) if mixed is None else mixed_quantiles(ordinary, part, mixed, levels)
        large = np.abs(np.ceil(large - 0.5))
        small = large[:, 0] < EXACT_COUNTS
        exact = _small_counts(variance, part.of(small), levels, mixed and mixed.of(small))
        large[small] = np.where(exact < EXACT_COUNTS, exact, np.maximum(large[small], EXACT_COUNTS))
        quantiles[start : start + ROWS_AT_ONCE] = np.maximum.accumulate(large, axis=1)
    return quantiles


def _excess(variance: VarianceLaw, rows: Uncertain, eta: Floats) -> Floats:
    """The squared relative sd of the gamma rate, averaged over the dispersion."""
    eta, nodes = np.clip(eta, -20.0, 20.0), zip(*normal_nodes(3), strict=True)
    total = sum(weight * variance(eta, rows.dispersion + at * rows.dispersion_sd) for at, weight in nodes)
    return np.clip((total - np.exp(eta)) * np.exp(-2 * eta), 1e-9, 1e3)


def _large_counts(variance: VarianceLaw, rows: Uncertain, levels: Levels) -> Floats:
    """P(count <= k) = P(log rate - log Gamma(k + 1) < 0), a sum whose first three cumulants a log gamma can match."""
    nodes, weights = normal_nodes(3)
    eta = rows.eta + nodes[:, None] * np.sqrt(rows.variance)
    size = 1 / _excess(variance, rows, eta)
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
        quantiles[:, at] = count
    return quantiles


def _small_counts(variance: VarianceLaw, rows: Uncertain, levels: Levels, mixture: Mixture | None) -> Floats:
    """Of a mixture of negative binomials over eta. EXACT_COUNTS stands for that or more."""
    nodes, weights = normal_nodes(9)
    folded = np.minimum(FOLDED_SHARE * rows.variance, MAX_FOLDED)
    eta = rows.eta + folded / 2 + nodes[:, None] * np.sqrt(rows.variance - folded)
    size = 1 / ((1 + _excess(variance, rows, eta)) * np.exp(folded) - 1)
    odds = np.exp(eta) / size
    mass, ratio = weights[:, None] * np.exp(-size * np.log1p(odds)), odds / (1 + odds)
    below, quantiles = np.zeros(len(folded)), np.zeros((len(levels), len(folded)), np.int8)
    wanted = np.array(levels)[:, None] if mixture is None else mixture.levels_if_present(levels).T
    if mixture is not None:
        scale, power = spike_survival(rows, mixture, counts=True)
    for count in range(EXACT_COUNTS):
        below += mass.sum(axis=0)
        total = below
        if mixture is not None:
            total = below + mixture.spike * (1 - below - np.exp(-power * np.log1p((count + 1) / scale))[:, 0])
        if (total >= wanted[-1]).all():
            break
        quantiles += total < wanted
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


def tweedie_quantiles(eta: Floats, variance: Floats, log_dispersion: Floats, levels: Levels) -> Floats:
    """Relative to exp(eta), a quantile depends only on the expected number of purchases and on eta's sd."""
    purchases = (np.log(2) + eta / 2 - log_dispersion - LOG_PURCHASES[0]) / (LOG_PURCHASES[1] - LOG_PURCHASES[0])
    place = [purchases, variance**0.25 / ROOT_SDS[1]]
    roots = [scipy.ndimage.map_coordinates(table, place, order=1, mode="nearest") for table in _tweedie_roots(levels)]
    nodes, weights = normal_nodes(9)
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
