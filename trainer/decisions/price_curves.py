"""The posterior of demand as a function of price, for each row of a price list."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri, ndtri_exp, softmax

from trainer.inference.result import Floats, SharedPosterior
from trainer.posterior.audiences import POINTS, chance, intercept_draws, read_audiences, slope_draws, slope_posterior
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import DRAWS, lattice
from trainer.posterior.records import Records

Rows = NDArray[np.integer]
RECENT_DAYS = 28
RECENT_PERIODS = 4  # when periods are integers
SERIES_AT_ONCE = 1024
_MOST_LOG_UNITS = 200.0


class Curves(Protocol):
    def expected(self, price: Floats) -> Floats:
        """The posterior mean of each row's demand at its price."""

    def draws(self, rows: Rows, price: Floats, seed: int | None) -> Floats:
        """Demand at some rows' prices (row x draw). A draw is the same state of the world at any price.

        With a seed the draws are joint across rows. Without one they need only suit each row alone.
        """


def demand_curves(fitted: Fitted, series: Rows, price: Floats) -> Curves:
    """For rows of these series, with these current prices."""
    if fitted.schema.calendar is None:
        offers = fitted.records(series, ["n_obs"])["n_obs"]
        return OfferCurves(fitted.shared, read_audiences(fitted.folder)[series], offers, fitted.schema.typical_price)
    parts = [slice(first, first + SERIES_AT_ONCE) for first in range(0, len(series), SERIES_AT_ONCE)]
    moments = np.hstack([np.zeros((5, 0)), *(_recent_moments(fitted, series[part], price[part]) for part in parts)])
    return ElasticCurves(fitted, series, price, *moments)


@dataclass(frozen=True)
class ElasticCurves:
    """log demand = level + elasticity x log(price / current), the two being jointly Gaussian."""

    fitted: Fitted
    series: Rows
    current: Floats
    level: Floats
    level_variance: Floats
    elasticity: Floats
    elasticity_variance: Floats
    covariance: Floats

    def expected(self, price: Floats) -> Floats:
        change = np.log(price / self.current)
        response = (self.elasticity + self.covariance + self.elasticity_variance * change / 2) * change
        return np.exp(np.minimum(self.level + self.level_variance / 2 + response, _MOST_LOG_UNITS))

    def draws(self, rows: Rows, price: Floats, seed: int | None) -> Floats:
        shares, noise = lattice()
        variance = np.maximum(self.elasticity_variance[rows, None], 1e-20)
        if seed is None:
            moved = np.sqrt(variance) * ndtri(shares)
        else:
            moved, noise = self._joint_deviations(rows, variance, seed)
        regression = self.covariance[rows, None] / variance
        left = np.sqrt(np.maximum(self.level_variance[rows, None] - regression**2 * variance, 0))
        response = (self.elasticity[rows, None] + moved) * np.log(price / self.current[rows])[:, None]
        return np.exp(
            np.minimum(self.level[rows, None] + regression * moved + left * noise + response, _MOST_LOG_UNITS)
        )

    def _joint_deviations(self, rows: Rows, variance: Floats, seed: int) -> tuple[Floats, Floats]:
        """Elasticities move together through their group's factors. Each group meets those draws in its own order."""
        series = self.series[rows]
        loading = self.fitted.records(series, ["loading"])["loading"][:, self.fitted.model.elasticity]
        factors = np.random.default_rng(seed).standard_normal((loading.shape[1], DRAWS), np.float32)
        order = (np.arange(DRAWS) + self.fitted.tree.group[series, None]) % DRAWS
        own, of_level = np.random.default_rng([seed, 1, rows[0]]).standard_normal((2, len(rows), DRAWS), np.float32)
        own_sd = np.sqrt(np.maximum(variance - (loading**2).sum(axis=1, keepdims=True), 0))
        return np.take_along_axis(loading @ factors, order, axis=1) + own_sd * own, of_level


def _recent_moments(fitted: Fitted, series: Rows, price: Floats) -> Floats:
    """The Gaussian's moments, for mean demand over each series' last weeks with its group's covariates of the time."""
    model, digest, effects, calendar = fitted.model, fitted.digest, fitted.shared.effects, fitted.schema.calendar
    assert calendar is not None
    records, group, column = fitted.records(series), fitted.tree.group[series, None], model.elasticity
    periods = RECENT_PERIODS if calendar.days is None else max(1, round(RECENT_DAYS / max(calendar.days, 1)))
    slot = records["last_slot"][:, None] - np.arange(periods)
    inside, slot = slot >= records["first_slot"][:, None], np.maximum(slot, 0)
    count = digest.slot_count[group, slot] * inside
    slots, position = np.unique(slot, return_inverse=True)
    by_row = digest.slot_totals[group, slot] / np.maximum(count, 1)[..., None]
    design = np.concatenate([np.ones((*slot.shape, 1)), by_row, model.slot_columns(slots)[position]], axis=-1)
    design[..., column] = (np.log(price) - records["mean_log_price"])[:, None]
    eta = np.einsum("spc,sc->sp", design, records["mean"]) + (0 if effects is None else effects.mean[group, slot])
    eta = np.where(count > 0, eta, -np.inf)
    share = softmax(eta, axis=1)
    level = eta.max(axis=1) - np.log(share.max(axis=1) * (count > 0).sum(axis=1) / model.unit)

    design = np.einsum("sp,spc->sc", share, design)
    with_level = np.einsum("sc,scd->sd", design, records["covariance"])
    variance = (with_level * design).sum(axis=1)
    if effects is not None:
        factor = np.einsum("sp,spf->sf", share, effects.factor[group, slot])
        with_effect = np.einsum("scf,sf->sc", records["loading"], factor)
        variance += 2 * (with_effect * design).sum(axis=1) + (factor**2).sum(axis=1)
        variance += (share**2 * effects.variance[group, slot]).sum(axis=1)
        with_level += with_effect
    elasticity = records["mean"][:, column], records["covariance"][:, column, column]
    return np.stack([level, np.maximum(variance, 0), *elasticity, with_level[:, column]])


@dataclass(frozen=True)
class OfferCurves:
    """Purchases, were each product's past offers all made again at one price."""

    shared: SharedPosterior
    audiences: Records
    offers: NDArray[np.integer]
    typical_price: float

    def expected(self, price: Floats) -> Floats:
        """By quadrature over the slope. What that leaves of the intercept's variance widens the offsets."""
        mean, variance = slope_posterior(self.shared)
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        slopes = mean + np.sqrt(variance) * ndtri_exp(log_ndtr(nodes) + log_ndtr(-mean / np.sqrt(variance)))
        (regression, points), bought = self._given_slope, np.zeros(len(price))
        moved = slopes * (price / self.typical_price - 1)[:, None] + regression[:, None] * (slopes - mean)
        for first in range(0, len(price), SERIES_AT_ONCE):
            part = slice(first, first + SERIES_AT_ONCE)
            bought[part] = chance(points[part, None] + moved[part, :, None]).sum(axis=-1) @ weights
        return self._scale * bought / (POINTS * weights.sum())

    def draws(self, rows: Rows, price: Floats, seed: int | None) -> Floats:
        audiences = self.audiences[rows]
        moved = slope_draws(self.shared) * (price / self.typical_price - 1)[:, None]
        log_odds = intercept_draws(self.shared, audiences) + moved.astype(np.float32)
        bought = sum(chance(log_odds + offset[:, None]) for offset in audiences["offset"].T)
        return self._scale[rows, None] * bought / POINTS

    @cached_property
    def _scale(self) -> Floats:
        return self.offers * self.audiences["conversion_factor"].astype(np.float64)

    @cached_property
    def _given_slope(self) -> tuple[Floats, Floats]:
        """The intercept's regression on the slope, and the points' log odds at the slope's mean and typical price."""
        offset, covariance = self.audiences["offset"].astype(np.float64), self.audiences["intercept_covariance"]
        regression = covariance.astype(np.float64) / slope_posterior(self.shared)[1]
        left = np.maximum(self.audiences["intercept_variance"] - regression * covariance, 0)
        widening = np.sqrt(1 + left / (offset.var(axis=1) + 1e-12))
        return regression, self.audiences["intercept"][:, None] + offset * widening[:, None]
