"""What the engine, the NumPyro program and the forecasts need to know about a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray


class Expansion(NamedTuple):
    """An observation's log likelihood, with its slopes and non-negative curvatures."""

    log_prob: Array
    score: Array  # d/d eta
    curvature: Array  # -d2/d eta2, or its expectation where that can be negative
    dispersion_score: Array  # d/d log_dispersion
    dispersion_information: Array  # Fisher information of log_dispersion


@dataclass(frozen=True)
class Likelihood(ABC):
    """A distribution of `units` given one linear predictor `eta` and the series' `log_dispersion`.

    Every method is elementwise and broadcasts. The JAX methods are accurate in float32.
    """

    name: ClassVar[str]
    dispersion_name: ClassVar[str | None] = None  # None for a likelihood without one
    dispersion_prior: ClassVar[tuple[float, float]] = (0.0, 1.0)  # mean and sd of the typical log dispersion
    scale_free: ClassVar[bool] = False  # units may be measured in anything, so models divide them by a typical value

    @abstractmethod
    def log_prob(self, units: Array, eta: Array, log_dispersion: Array) -> Array: ...

    @abstractmethod
    def expand(self, units: Array, eta: Array, log_dispersion: Array) -> Expansion: ...

    @abstractmethod
    def weight(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        """`expand(...).curvature` alone, or a cheap and strictly positive stand-in for it."""

    @abstractmethod
    def working_response(self, units: Array, typical: Array) -> tuple[Array, Array]:
        """A guess at `eta` from one observation and its series' mean, and its weight, to start a fit from."""

    @abstractmethod
    def mean(self, eta: NDArray[np.floating]) -> NDArray[np.floating]: ...

    @abstractmethod
    def variance(self, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]) -> NDArray[np.floating]: ...

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, eta: NDArray[np.floating], log_dispersion: NDArray[np.floating]
    ) -> NDArray[np.floating]: ...

    def log_tail(self, units: Array, eta: Array, log_dispersion: Array) -> Array:
        """log P(demand >= units), differentiable in `eta` and `log_dispersion`."""
        raise NotImplementedError(f"the {self.name} likelihood cannot be censored")
