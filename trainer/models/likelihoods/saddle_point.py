"""Pieces of Loader's saddle-point form of count probabilities, in which no two large terms cancel.

Callers pass logarithms they already hold: that saves work, and keeps gradients finite for tiny arguments.
"""

import math

import jax.numpy as jnp
from jax import Array

_SERIES_RADIUS = 0.125
_SHIFT = 2.0  # Stirling's series is good to a few parts in a million from here up


def deviance(count: Array, excess: Array, log_ratio: Array) -> Array:
    """`count * (x - log1p(x))` for `x = excess / count`, given `log_ratio = log1p(x)`. `count` may be 0."""
    near = jnp.abs(excess) < _SERIES_RADIUS * count
    x = jnp.where(near, excess, 0.0) / jnp.where(near, count, 1.0)
    series = x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6 - x * (1 / 7))))))
    return jnp.where(near, excess * series, excess - count * log_ratio)


def stirling_error(x: Array, log_x: Array) -> tuple[Array, Array]:
    """`lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2`, and its derivative in `log x`.

    Small arguments are moved up by two with the gamma function's recurrence.
    """
    small = x < _SHIFT
    inverse = 1 / jnp.where(small, x + _SHIFT, x)
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))
    slope = -x * square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square * (1 / 240))))
    log_shift = -jnp.log(inverse) - log_x
    step = 1 / (x + 1)
    value += jnp.where(small, (x + 0.5) * log_shift + jnp.log(1 + step) - _SHIFT, 0.0)
    slope += jnp.where(small, x * (log_shift - step - 0.5 * inverse) - 0.5, 0.0)
    return value, slope


def log_or_zero(units: Array) -> Array:
    """`log(units)`, and 0 where nothing sold."""
    return jnp.log(jnp.where(units > 0, units, 1.0))


def log_poisson_peak(units: Array) -> Array:
    """The log Poisson probability of `units` when the mean is `units`."""
    log_units = log_or_zero(units)
    error, _ = stirling_error(units, log_units)
    return jnp.where(units > 0, -error - 0.5 * (log_units + math.log(2 * math.pi)), 0.0)
