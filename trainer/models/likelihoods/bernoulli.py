"""Offers that are taken (1) or not (0)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from numpy.typing import NDArray

from trainer.models.likelihoods.base import Expansion, Likelihood


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    """`eta` is the log odds of a purchase. Has no dispersion: `log_dispersion` is ignored."""

    name = "bernoulli"

    def log_prob(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        return -units * nn.softplus(-eta) - (1 - units) * nn.softplus(eta)

    def expand(self, units: Array, eta: Array, log_dispersion: Array) -> Expansion:
        odds = jnp.exp(-jnp.abs(eta))  # of the less likely outcome
        unlikely = odds / (1 + odds)
        surprise = jnp.where(eta > 0, units - 1, units)
        score = surprise + jnp.where(eta > 0, unlikely, -unlikely)
        zero = jnp.zeros_like(score)
        curvature = jnp.broadcast_to(unlikely * (1 - unlikely), score.shape)
        return Expansion(surprise * eta - jnp.log1p(odds), score, curvature, zero, zero)

    def weight(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        return self.expand(units, eta, log_dispersion).curvature

    def working_response(self, units: Array, typical: Array) -> tuple[Array, Array]:
        """One Newton step from the series' conversion rate."""
        weight = typical * (1 - typical) * jnp.ones_like(units)
        return jnp.log(typical / (1 - typical)) + (units - typical) / weight, weight

    def mean(self, eta: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.exp(-np.logaddexp(0, -eta))

    def variance(self, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]) -> NDArray[np.floating]:
        eta = np.broadcast_arrays(eta, log_dispersion)[0]
        return self.mean(eta) * self.mean(-eta)

    def sample(
        self, rng: np.random.Generator, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        return (rng.random(np.broadcast(eta, log_dispersion).shape) < self.mean(eta)).astype(np.float64)
