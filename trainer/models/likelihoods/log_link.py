"""What the likelihoods of quantities share."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from trainer.models.likelihoods.base import Likelihood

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

    def mean(self, eta: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.exp(eta)


def draw_counts(rng: np.random.Generator, rate: NDArray[np.floating]) -> NDArray[np.floating]:
    """Poisson draws as floats. A rate so large that its noise is negligible stands for its own draw."""
    drawable = rate < _LARGEST_EXACT_RATE
    return np.where(drawable, rng.poisson(np.where(drawable, rate, 0.0)), rate).astype(np.float64)
