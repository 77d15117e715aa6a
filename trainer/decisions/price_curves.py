"""The posterior of demand as a function of price, for each row of a price list."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from trainer.array_types import Floats, Indices, Records
from trainer.forecasting.coming_demand import coming_demand
from trainer.forecasting.horizon import next_slots
from trainer.inference.result import SharedPosterior
from trainer.models.quadrature import DRAWS, lattice
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import below_zero
from trainer.posterior.markets.rivalry import recent_periods
from trainer.posterior.purchase.offer_curves import (
    POINTS,
    chance,
    intercept_draws,
    read_offer_curves,
    slope_draws,
    slope_posterior,
)
from trainer.posterior.sampler import Sampler

SERIES_AT_ONCE = 1024
MOST_LOG_UNITS = 200.0


class Curves(Protocol):
    def expected(self, price: Floats) -> Floats:
        """The posterior mean of each row's demand at its price."""

    def draws(self, rows: Indices, price: Floats, seed: int | None) -> Floats:
        """Demand at some rows' prices (row x draw). A draw is the same state of the world at any price.

        With a seed the draws are joint across rows. Without one they need only suit each row alone.
        """

    def of(self, rows: Indices) -> "Curves": ...


def demand_curves(fitted: Fitted, series: Indices, price: Floats, horizon: int | None) -> Curves:
    """For rows of these series, with these current prices. Demand is that of the next `horizon` periods."""
    if fitted.schema.calendar is None:
        offers = fitted.records(series, ["n_obs"])["n_obs"]
        return OfferCurves(fitted.shared, read_offer_curves(fitted.folder)[series], offers, fitted.schema.typical_price)
    slots = next_slots(fitted.schema, horizon or recent_periods(fitted.schema.calendar.days))
    moments, slopes = np.split(coming_demand(fitted, series, price, slots), [5])
    return ElasticCurves(fitted, series, price, slopes.T, *moments)


@dataclass(frozen=True)
class ElasticCurves:
    """log demand = level + elasticity x log(price / current), the two being jointly Gaussian."""

    fitted: Fitted
    series: Indices
    current: Floats
    price_slopes: Floats  # of the interactions with price, which `elasticity` includes
    level: Floats
    level_variance: Floats
    elasticity: Floats
    elasticity_variance: Floats
    covariance: Floats

    def expected(self, price: Floats) -> Floats:
        change = np.log(price / self.current)
        response = (self.elasticity + self.covariance + self.elasticity_variance * change / 2) * change
        return np.exp(np.minimum(self.level + self.level_variance / 2 + response, MOST_LOG_UNITS))

    def draws(self, rows: Indices, price: Floats, seed: int | None) -> Floats:
        level, moved = self.deviations(rows, seed)
        response = (self.elasticity[rows, None] + moved) * np.log(price / self.current[rows])[:, None]
        return np.exp(np.minimum(self.level[rows, None] + level + response, MOST_LOG_UNITS))

    def of(self, rows: Indices) -> "ElasticCurves":
        return ElasticCurves(self.fitted, *(getattr(self, field.name)[rows] for field in fields(self)[1:]))

    def deviations(self, rows: Indices, seed: int | None) -> tuple[Floats, Floats]:
        """Draws of the level and of the elasticity, less their means."""
        shares, noise = lattice()
        variance = np.maximum(self.elasticity_variance[rows, None], 1e-20)
        if seed is None:
            moved = np.sqrt(variance) * ndtri(shares)
        else:
            moved, noise = self._joint_deviations(rows, variance, seed)
        regression = self.covariance[rows, None] / variance
        left = np.sqrt(np.maximum(self.level_variance[rows, None] - regression**2 * variance, 0))
        return regression * moved + left * noise, moved

    def _joint_deviations(self, rows: Indices, variance: Floats, seed: int) -> tuple[Floats, Floats]:
        series, sampler = self.series[rows], Sampler(self.fitted, DRAWS, seed, antithetic=True)
        weights = self.fitted.model.elasticity_weights(self.price_slopes[rows])
        loading = weights[:, None] @ self.fitted.records(series, ["loading"])["loading"]
        # One stream serves all these rows, since starting one for each series would take longer than drawing from it.
        distinct, at = np.unique(series, return_inverse=True)
        own = np.sqrt(np.maximum(variance - (loading**2).sum(axis=-1), 0))
        moved = own * sampler.normals("elasticity", rows[:1], len(distinct))[0, at]
        moved += sampler.group_errors(self.fitted.tree.group[series], loading)[:, 0]
        return moved, sampler.normals("level", rows[:1], len(rows))[0]


@dataclass(frozen=True)
class OfferCurves:
    """Purchases, were each product's past offers all made again at one price."""

    shared: SharedPosterior
    curves: Records
    offers: Indices
    typical_price: float

    def expected(self, price: Floats) -> Floats:
        """By quadrature over the slope. What that leaves of the intercept's variance widens the offsets."""
        mean, variance = slope_posterior(self.shared)
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        slopes = below_zero(ndtr(nodes), mean, variance)
        (regression, points), bought = self._given_slope, np.zeros(len(price))
        moved = slopes * (price / self.typical_price - 1)[:, None] + regression[:, None] * (slopes - mean)
        for first in range(0, len(price), SERIES_AT_ONCE):
            part = slice(first, first + SERIES_AT_ONCE)
            bought[part] = chance(points[part, None] + moved[part, :, None]).sum(axis=-1) @ weights
        return self._scale * bought / (POINTS * weights.sum())

    def draws(self, rows: Indices, price: Floats, seed: int | None) -> Floats:
        curves = self.curves[rows]
        moved = slope_draws(self.shared) * (price / self.typical_price - 1)[:, None]
        log_odds = intercept_draws(self.shared, curves) + moved.astype(np.float32)
        bought = sum(chance(log_odds + offset[:, None]) for offset in curves["offset"].T)
        return self._scale[rows, None] * bought / POINTS

    def of(self, rows: Indices) -> "OfferCurves":
        return replace(self, curves=self.curves[rows], offers=self.offers[rows])

    @cached_property
    def _scale(self) -> Floats:
        return np.multiply(self.offers, self.curves["conversion_factor"], dtype=np.float64)

    @cached_property
    def _given_slope(self) -> tuple[Floats, Floats]:
        """The intercept's regression on the slope, and the points' log odds at the slope's mean and typical price."""
        offset, covariance = self.curves["offset"].astype(np.float64), self.curves["intercept_covariance"]
        regression = covariance.astype(np.float64) / slope_posterior(self.shared)[1]
        left = np.maximum(self.curves["intercept_variance"] - regression * covariance, 0)
        widening = np.sqrt(1 + left / (offset.var(axis=1) + 1e-12))
        return regression, self.curves["intercept"][:, None] + offset * widening[:, None]
