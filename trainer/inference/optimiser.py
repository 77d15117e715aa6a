"""The Optax chain that turns natural gradients into moves of the shared parameters.

It runs on NumPy arrays, so that no shape has to be compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax


class Parameters(NamedTuple):
    mean: Any
    effects: Any  # None in a model without them
    hyper: Any
    crossed: Any = None


class GainState(NamedTuple):
    gradient: optax.Updates
    gain: optax.Updates


def restrain(gain: Any, product: Any, last_square: Any) -> Any:
    """Cut a gain when the gradient turns back by over half its last length, and otherwise let it recover towards 1.

    `product` is that of this gradient with the last. Newton steps cycle where a wide posterior's mean and variance
    chase each other, as for a group that never sells.
    """
    xp = gain.__array_namespace__()  # series call it on their devices
    ratio = product / (last_square + 1e-12)
    return xp.clip(xp.where(ratio < -0.5, gain / (1 - xp.maximum(ratio, -1.0)), 1.2 * gain), 0.05, 1.0)


def secant(gain: Any, product: Any, last_square: Any) -> Any:
    """Move towards the gain that would have made the last step land on the fixed point.

    A natural gradient has the right length if the other coordinates stay put. They do not: spreads that explain the
    same variation overshoot together, and others creep. The ratio of successive gradients shows which.
    """
    ratio = np.clip(product / (last_square + 1e-12), -1.0, 0.5)
    trusted = last_square < 0.2**2  # a long step says little about the slope where it ended
    return np.clip(np.where(trusted | (ratio < 0), gain / np.sqrt(1 - ratio), gain), 0.1, 3.0)


def scale_by_gain(adapt: Callable[[Any, Any, Any], Any]) -> optax.GradientTransformation:
    """Scale each coordinate by a gain that `adapt` revises from its last two gradients."""

    def init(parameters: optax.Params) -> GainState:
        return GainState(jax.tree.map(np.zeros_like, parameters), jax.tree.map(np.ones_like, parameters))

    def update(updates: optax.Updates, state: GainState, params: Any = None) -> tuple[optax.Updates, GainState]:
        gain = jax.tree.map(lambda new, last, gain: adapt(gain, new * last, last**2), updates, *state)
        return jax.tree.map(np.multiply, updates, gain), GainState(updates, gain)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def clip(limit: float) -> optax.GradientTransformation:
    return optax.stateless_with_tree_map(lambda update, _: np.clip(update, -limit, limit))


LABELS = Parameters("mean", "effects", "hyper", "mean")
OPTIMISER = optax.partition(
    {
        "mean": optax.chain(scale_by_gain(restrain), clip(2.0)),
        "effects": optax.chain(scale_by_gain(restrain), clip(1.0)),
        "hyper": optax.chain(scale_by_gain(secant), clip(1.5)),
    },
    lambda parameters: Parameters._make(
        None if part is None else label for label, part in zip(LABELS, parameters, strict=True)
    ),  # type: ignore[arg-type]
)


def move(parameters: Parameters, gradient: Parameters, state: optax.OptState) -> tuple[Parameters, optax.OptState]:
    with np.errstate(all="ignore"):  # the next epoch takes back a step that is not finite
        updates, state = OPTIMISER.update(gradient, state, parameters)
    return jax.tree.map(np.add, parameters, updates), state
