"""What happens to one series alone: a level that drifts, shocks that fade, and one-off spikes.

    eta[t] += sum over k of state[k, t]        state[k, t] = rho[k] state[k, t - 1] + Normal(0, step[k])
    units[t] ~ (1 - p) likelihood(eta[t]) + p likelihood.spike(eta[t] + size)

Each series has its own steps, `p` and `size`. With its dispersion they are its scales, which are pooled over series.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import expit

from trainer.array_types import Floats, Indices
from trainer.data.calendar import Calendar
from trainer.models.likelihoods.base import Likelihood
from trainer.models.terms.level import LEAST_SHARE, LEVEL, WEEKLY_STEP

SHOCKS = "shocks"
LEVEL_MEMORY_DAYS = 730.0  # within a season the level is a random walk, yet a long forecast's band stays finite
SHOCK_RHO = 0.7
SHOCK_STEP = 0.07
# The largest long-run variances. A series that is wilder has its falls towards zero to thank, and a Gaussian would
# mirror them in rises that decide the mean. Its noise takes the rest, which has no such tail.
LEVEL_MOST_VARIANCE, SHOCK_MOST_VARIANCE = 4.0, 1.0
MOST_CONCENTRATION = 1e5  # the typical one: it leaves noise of 0.3%, about as much as the least shocks
DISPERSION = 0  # its place among the scales, even under a likelihood that has none


@dataclass(frozen=True)
class State:
    """A stationary autoregression of order one."""

    name: str
    memory: float  # periods over which it fades to 1/e
    step: float  # the prior median of its innovation's sd
    most_variance: float = math.inf  # in the long run

    @property
    def rho(self) -> float:
        return math.exp(-1 / self.memory)

    @property
    def most_log_step(self) -> float:
        return min(0.5 * math.log(self.most_variance / self.variance(0.0)), 0.5)

    def variance(self, log_step: Any) -> Any:
        """In the long run."""
        return math.e ** (2 * log_step) / -math.expm1(-2 / self.memory)


@dataclass(frozen=True)
class Scale:
    """A number that each series draws from Normal(typical, spread), both of which are learned."""

    name: str | None  # of the typical value's exponential among the hyperparameters; None if nothing is learned
    spread_name: str
    mean: float  # the Normal prior of the typical value
    sd: float
    bounds: tuple[float, float]  # beyond these float32 fails, or the scale loses its meaning
    is_log_sd: bool = False
    least_typical: float = -math.inf  # below it the scale changes no interval, and takes many epochs to settle
    most_typical: float = math.inf  # likewise


# Spikes are rare, or they would be the series' ordinary noise; and they are no smaller than its ordinary sales.
SPIKE_SCALES = (
    Scale("spike_odds", "spread[series, log spike_odds]", math.log(0.01), 1.0, (-12.0, -1.0), least_typical=-9.0),
    Scale("spike_size", "spread[series, log spike_size]", 1.2, 0.5, (-1.0, 5.0)),
)


@dataclass(frozen=True)
class Dynamics:
    """A series' scales are its log dispersion, each state's log step, and then the spikes' log odds and log size."""

    states: tuple[State, ...] = ()
    spikes: bool = False

    def __bool__(self) -> bool:
        return bool(self.states) or self.spikes

    @property
    def steps(self) -> slice:
        """The states' places among the scales."""
        return slice(1, 1 + len(self.states))

    @property
    def n_scales(self) -> int:
        return 1 + len(self.states) + len(SPIKE_SCALES) * self.spikes

    def scales(self, likelihood: Likelihood) -> tuple[Scale, ...]:
        name = likelihood.dispersion_name
        most = math.inf if likelihood.dispersion_widens else math.log(MOST_CONCENTRATION)
        dispersion = Scale(
            name, f"spread[series, log {name}]", *likelihood.dispersion_prior, (-10.0, 16.0), most_typical=most
        )
        steps = (
            Scale(
                f"spread[series, {state.name}]",
                f"spread[series, log {state.name}]",
                math.log(state.step),
                1.0,
                (-9.0, state.most_log_step),
                True,
                math.log(LEAST_SHARE * state.step),
            )
            for state in self.states
        )
        return (dispersion, *steps, *(SPIKE_SCALES if self.spikes else ()))

    def fading(self, periods: Floats | Indices) -> Floats:
        """What is left of each state after so many periods, along a new last axis."""
        return np.exp(-np.abs(periods)[..., None] / np.array([state.memory for state in self.states]))

    def variances(self, scales: Floats, sd: Floats | None = None) -> Floats:
        """Each state's long-run variance, from scales along the last axis: the square of its expected sd."""
        log_step = (scales if sd is None else scales + sd**2 / 2)[..., self.steps]
        most, of_unit_step = np.array([(s.most_log_step, s.variance(0.0)) for s in self.states]).reshape(-1, 2).T
        return np.exp(2 * np.minimum(log_step, most)) * of_unit_step

    def shock_variance(self, scales: Any, xp: ModuleType = np) -> Any:
        """In the long run, from scales along the last axis; 0 in a model without shocks."""
        sizes = np.array([state.variance(0.0) * (state.name == SHOCKS) for state in self.states], np.float32)
        return (xp.exp(2 * scales[..., self.steps]) * sizes).sum(axis=-1)

    def spikes_of(self, scales: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The chance of a spike and its log size, averaged over the uncertainty of scales along the last axis."""
        if not self.spikes:
            return np.zeros(scales.shape[:-1]), np.zeros(scales.shape[:-1])
        odds, size = (np.minimum(scales[..., at] + sd[..., at] ** 2 / 2, SPIKE_SCALES[at].bounds[1]) for at in (-2, -1))
        return expit(odds), size

    def sample(self, likelihood: Likelihood, rng: np.random.Generator, eta: Floats, scales: Floats) -> Floats:
        """Units, given eta with its states, and scales along a further axis."""
        units = likelihood.sample(rng, eta, scales[..., DISPERSION])
        if self.spikes:
            spiked = rng.random(units.shape) < expit(np.minimum(scales[..., -2], SPIKE_SCALES[0].bounds[1]))
            units[spiked] = likelihood.sample_spike(rng, np.broadcast_to(eta + scales[..., -1], units.shape)[spiked])
        return units

    def sample_states(self, rng: np.random.Generator, series: Indices, slot: Indices, scales: Floats) -> Floats:
        """The sum of the states under their prior, in rows sorted by series and slot. `scales` has a row a series."""
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        position = np.arange(len(series)) - np.repeat(starts, np.diff(starts, append=len(series)))
        decay = self.fading(np.diff(slot, prepend=0)) * (position > 0)[:, None]
        states = rng.standard_normal(decay.shape) * np.sqrt(self.variances(scales)[series] * (1 - decay**2))
        reach = 1
        while self.states and reach <= position.max():  # each pass doubles the rows that a row has taken in
            states[reach:] += decay[reach:] * states[:-reach]
            decay[reach:], reach = decay[reach:] * decay[:-reach], 2 * reach
        return states.sum(axis=1)


def level(calendar: Calendar) -> State:
    """Integer periods count as weeks."""
    days = calendar.days or 7.0
    return State(LEVEL, LEVEL_MEMORY_DAYS / days, WEEKLY_STEP * math.sqrt(days / 7), LEVEL_MOST_VARIANCE)


def shocks() -> State:
    return State(SHOCKS, -1 / math.log(SHOCK_RHO), SHOCK_STEP, SHOCK_MOST_VARIANCE)
