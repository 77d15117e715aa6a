"""What the likelihoods of quantities share."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from trainer.array_types import Floats
from trainer.models.likelihoods.base import Likelihood
from trainer.models.likelihoods.quantiles import Levels, Mixture, Uncertain, count_quantiles

_LARGEST_EXACT_RATE = 1e15  # NumPy refuses rates near the end of int64


@dataclass(frozen=True)
class LogLink(Likelihood):
    """A likelihood whose mean is `exp(eta)`."""

    def working_response(self, units: Array, typical: Array) -> tuple[Array, Array]:
        """Near log units for a fast seller; for a slow one, whose logs say little, a Newton step from its mean.

        The weight is that of a count with some overdispersion, so that no large count dominates.
        """
        guess = typical + (units - typical) * 0.9 * typical / (typical + 2)
        return jnp.log(guess) + units / guess - 1, guess / (1 + 0.05 * guess)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True)
class GammaPoisson(LogLink):
    """Counts that are Poisson around a gamma rate. Their variance then settles their whole distribution."""

    def forecast(self, rows: Uncertain, levels: Levels) -> tuple[Floats, Floats]:
        return np.exp(rows.eta + rows.variance / 2), count_quantiles(self.variance, rows, levels)

    def log_chance_of_zero(self, eta: Floats, log_dispersion: Floats) -> Floats:
        """On the host, where a new shape costs no compilation."""
        extra = np.maximum(self.variance(eta, log_dispersion) * np.exp(-eta) - 1, 1e-9)
        return -np.exp(eta) * np.log1p(extra) / extra

    def forecast_mixed(self, rows: Uncertain, mixture: Mixture, levels: Levels) -> tuple[Floats, Floats]:
        return np.exp(rows.eta + rows.variance / 2) * mixture.lift, count_quantiles(
            self.variance, rows, levels, mixture
        )


def draw_counts(rng: np.random.Generator, rate: Floats) -> Floats:
    """Poisson draws as floats. A rate so large that its noise is negligible stands for its own draw."""
    drawable = rate < _LARGEST_EXACT_RATE
    return np.where(drawable, rng.poisson(np.where(drawable, rate, 0.0)), rate).astype(np.float64)
