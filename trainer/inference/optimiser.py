"""The Optax chain that turns natural gradients into moves of the shared parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

GAIN_RANGE = (0.2, 3.0)


class Parameters(NamedTuple):
    mean: Any
    effects: Any  # None in a model without them
    hyper: Any


class SecantState(NamedTuple):
    gradient: optax.Updates
    gain: optax.Updates


def scale_by_secant() -> optax.GradientTransformation:
    """Give each coordinate the gain that would have made its last step land on the fixed point.

    A natural gradient has the right length if the other coordinates stay put. They do not: spreads that explain the
    same variation overshoot together, and others creep. The ratio of successive gradients shows which.
    """

    def init(parameters: optax.Params) -> SecantState:
        return SecantState(jax.tree.map(jnp.zeros_like, parameters), jax.tree.map(jnp.ones_like, parameters))

    def adapt(gradient: Array, last: Array, gain: Array) -> Array:
        ratio = jnp.clip(gradient * last / (last**2 + 1e-12), -1.0, 0.5)
        trusted = jnp.abs(last) < 0.2  # a long step says little about the slope where it ended
        return jnp.clip(jnp.where(trusted | (ratio < 0), gain / jnp.sqrt(1 - ratio), gain), *GAIN_RANGE)

    def update(
        updates: optax.Updates, state: SecantState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, SecantState]:
        gain = jax.tree.map(adapt, updates, state.gradient, state.gain)
        return jax.tree.map(jnp.multiply, updates, gain), SecantState(updates, gain)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


OPTIMISER = optax.partition(
    {"mean": optax.clip(2.0), "effects": optax.clip(1.0), "hyper": optax.chain(scale_by_secant(), optax.clip(1.5))},
    lambda parameters: Parameters("mean", None if parameters.effects is None else "effects", "hyper"),  # type: ignore[arg-type]
)


@jax.jit
def move(parameters: Parameters, gradient: Parameters, state: optax.OptState) -> tuple[Parameters, optax.OptState]:
    updates, state = OPTIMISER.update(gradient, state)
    return optax.apply_updates(parameters, updates), state  # type: ignore[return-value]
