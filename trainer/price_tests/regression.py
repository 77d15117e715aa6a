"""The difference that an assignment made, adjusted for covariates, with errors that rest on the assignment.

The variance is HC2, and its degrees of freedom are Bell and McCaffrey's. The interval of a ratio is Fieller's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtr, stdtrit

from trainer.array_types import Floats, Indices
from trainer.posterior.intervals import TAIL
from trainer.price_tests.sales import ratio

SMALL_ARM = 4  # an arm with fewer units cannot measure its own noise, and is taken to be as noisy as the others
ROUNDING = 1e-6  # sales and prices are held in single precision


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    lower: float  # of a 95% interval
    upper: float

    def times(self, factor: float, plus: float = 0.0) -> "Estimate":
        value, lower, upper = (factor * each + plus for each in (self.value, self.lower, self.upper))
        return Estimate(value, factor * self.standard_error, lower, upper)


@dataclass(frozen=True)
class Adjustment:
    """Weighted least squares on covariates and an intercept for each stratum. Arrays have a row for each unit."""

    weight: Floats
    stratum: Indices
    basis: Floats  # orthonormal columns that span the covariates' residuals

    @classmethod
    def of(cls, weight: Floats, stratum: Indices, covariates: Floats) -> Self:
        plain = cls(weight, np.unique(stratum, return_inverse=True)[1], np.zeros((len(weight), 0)))
        basis, sizes, _ = np.linalg.svd(plain.residuals(covariates), full_matrices=False)
        return cls(weight, plain.stratum, basis[:, sizes > ROUNDING])

    @property
    def share(self) -> Floats:
        """Of its stratum's weight."""
        return self.weight / np.bincount(self.stratum, self.weight)[self.stratum]

    def sums(self, columns: Floats) -> Floats:
        """A row for each stratum."""
        sums = np.zeros((self.stratum.max() + 1, columns.shape[1]))
        np.add.at(sums, self.stratum, columns)
        return sums

    def residuals(self, columns: Floats) -> Floats:
        """What the fit leaves of each column, times the root of the weights."""
        means = self.sums(self.share[:, None] * columns)
        centred = np.sqrt(self.weight)[:, None] * (columns - means[self.stratum])
        return centred - self.basis @ (self.basis.T @ centred)

    @property
    def leverage(self) -> Floats:
        return self.share + (self.basis**2).sum(1)

    @property
    def freedom(self) -> int:
        return len(self.weight) - int(self.stratum.max()) - 1 - self.basis.shape[1]


@dataclass(frozen=True)
class Contrast:
    """The regression of any outcome on what was assigned."""

    adjustment: Adjustment
    influence: Floats  # of each unit's residual on the slope
    spread: Floats  # of each unit's squared residual on the slope's variance
    freedom: float

    @classmethod
    def of(cls, adjustment: Adjustment, assigned: Floats) -> Self | None:
        """None if the units are too few, or do not differ in what they were assigned."""
        rest = adjustment.residuals(assigned[:, None])[:, 0]
        size, freedom = float(rest @ rest), adjustment.freedom - 1.0
        if freedom < 1 or size < ROUNDING**2:
            return None
        influence, direction = rest / size, rest / np.sqrt(size)
        left = 1 - adjustment.leverage - direction**2
        if min((assigned == 0).sum(), (assigned != 0).sum()) < SMALL_ARM:
            return cls(adjustment, influence, np.full(len(rest), 1 / size / freedom), freedom)
        spread = influence**2 / np.maximum(left, ROUNDING)
        # The sum of spread[i] * spread[j] * hat[i, j] ** 2, without forming the hat matrix.
        basis, share = np.column_stack([adjustment.basis, direction]), adjustment.share
        pairs = (
            (adjustment.sums((spread * share)[:, None]) ** 2).sum()
            + 2 * (adjustment.sums((spread * np.sqrt(share))[:, None] * basis) ** 2).sum()
            + ((basis.T @ (spread[:, None] * basis)) ** 2).sum()
        )
        effective = (spread @ left) ** 2 / (pairs + spread**2 @ (2 * left - 1))
        return cls(adjustment, influence, spread, float(np.clip(effective, 1, freedom)))

    @property
    def critical(self) -> float:
        return float(stdtrit(self.freedom, 1 - TAIL))

    def slope(self, outcome: Floats) -> Estimate:
        slopes, covariance = self._moments(outcome)
        value, error = float(slopes[0]), float(np.sqrt(covariance[0, 0]))
        return Estimate(value, error, value - self.critical * error, value + self.critical * error)

    def p_value(self, outcome: Floats) -> float:
        """Of a slope as far from zero, had the assignment nothing to do with the outcome."""
        slope = self.slope(outcome)
        return float(2 * stdtr(self.freedom, -abs(slope.value) / max(slope.standard_error, ROUNDING)))

    def quotient(self, top: Floats, bottom: Floats) -> Estimate | None:
        """One slope over another, which is the instrumental-variable estimate. None unless `bottom` credibly rises."""
        slopes, covariance = self._moments(top, bottom)
        # The interval holds each q at which `top - q * bottom` has no credible slope.
        form = np.outer(slopes, slopes) - self.critical**2 * covariance
        if slopes[1] < ROUNDING or form[1, 1] <= 0:
            return None
        value, middle = float(slopes[0] / slopes[1]), float(form[0, 1] / form[1, 1])
        half = float(np.sqrt(max(middle**2 - form[0, 0] / form[1, 1], 0)))
        error = self.slope(top - value * bottom).standard_error / float(slopes[1])
        return Estimate(value, error, middle - half, middle + half)

    def _moments(self, *outcomes: Floats) -> tuple[Floats, Floats]:
        """The slopes and their covariance."""
        rest = self.adjustment.residuals(np.column_stack(outcomes))
        slopes = self.influence @ rest
        rest = rest - np.outer(self.influence / (self.influence @ self.influence), slopes)
        return slopes, rest.T @ (self.spread[:, None] * rest)


def noise(adjustment: Adjustment, outcome: Floats) -> float:
    """The variance of a slope on a balanced random assignment whose own variance is 1."""
    rest = adjustment.residuals(outcome[:, None])[:, 0]
    left = 1 - adjustment.leverage
    return float(adjustment.weight @ ratio(rest**2, np.where(left > ROUNDING, left, 0))) / adjustment.weight.sum() ** 2
