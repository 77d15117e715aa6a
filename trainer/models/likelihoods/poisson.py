"""Counts whose variance is their mean."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from trainer.models.likelihoods.base import Expansion
from trainer.models.likelihoods.log_link import LogLink, draw_counts
from trainer.models.likelihoods.saddle_point import deviance, log_or_zero, log_poisson_peak


@dataclass(frozen=True)
class Poisson(LogLink):
    """Has no dispersion: `log_dispersion` is ignored."""

    name = "poisson"

    def log_prob(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        return log_poisson_peak(units) - deviance(units, jnp.exp(eta) - units, eta - log_or_zero(units))

    def expand(self, units: Array, eta: Array, log_dispersion: Array) -> Expansion:
        score = units - jnp.exp(eta)
        zero = jnp.zeros_like(score)
        log_prob = self.log_prob(units, eta, log_dispersion)
        return Expansion(log_prob, score, self.weight(units, eta, log_dispersion), zero, zero)

    def weight(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        return jnp.broadcast_arrays(jnp.exp(eta), units)[0]

    def variance(self, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.exp(np.broadcast_arrays(eta, log_dispersion)[0])

    def sample(
        self, rng: np.random.Generator, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        return draw_counts(rng, np.exp(np.broadcast_arrays(eta, log_dispersion)[0]))
