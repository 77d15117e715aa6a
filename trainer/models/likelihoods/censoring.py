"""Periods that sold out: all that is known is that demand was at least the units sold."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from trainer.models.likelihoods.base import Expansion, Likelihood

_ROUNDS = 16  # to visit every cell, when all are censored


def log_prob_censored(
    likelihood: Likelihood, units: Array, eta: Array, log_dispersion: Array, censored: Array
) -> Array:
    """`likelihood.log_prob`, but the log tail where `censored`."""
    tail = likelihood.log_tail(units, eta, log_dispersion)
    return jnp.where(censored, tail, likelihood.log_prob(units, eta, log_dispersion))


def expand_censored(
    likelihood: Likelihood, units: Array, eta: Array, log_dispersion: Array, censored: Array
) -> Expansion:
    """`likelihood.expand`, but of the log tail where `censored`. Not for reverse-mode differentiation.

    A tail costs tens of times an ordinary cell, so the censored cells are gathered and only they pay for one.
    A sold-out period informs the dispersion as far as it is a surprise: fully in the far tail, not at all when certain.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, (units, eta, log_dispersion, censored)))
    cell_shape = shape[len(shape) - max(map(jnp.ndim, (units, log_dispersion, censored))) :]
    cells = math.prod(cell_shape)
    width = -(-cells // _ROUNDS)
    flat_units, flat_dispersion, flags = (
        jnp.broadcast_to(x, cell_shape).ravel() for x in (units, log_dispersion, censored)
    )
    flat_eta = jnp.broadcast_to(eta, shape).reshape(-1, cells)
    (positions,) = jnp.nonzero(flags, size=width * _ROUNDS, fill_value=cells)

    def fill(turn: Array, parts: Array) -> Array:
        chosen = lax.dynamic_slice(positions, (turn * width,), (width,))
        arguments = (jnp.take(x, chosen, axis=-1, mode="clip") for x in (flat_units, flat_eta, flat_dispersion))
        return parts.at[..., chosen].set(_tail_parts(likelihood, *arguments), mode="drop")

    parts = lax.fori_loop(0, -(-jnp.count_nonzero(flags) // width), fill, jnp.stack([jnp.zeros_like(flat_eta)] * 4))
    log_tail, score, curvature, dispersion_score = parts.reshape(4, *shape)
    observed = likelihood.expand(units, eta, log_dispersion)
    information = -jnp.expm1(log_tail) * observed.dispersion_information
    tail = Expansion(log_tail, score, curvature, dispersion_score, information)
    return Expansion(*(jnp.where(censored, *pair) for pair in zip(tail, observed, strict=True)))


def _tail_parts(likelihood: Likelihood, units: Array, eta: Array, log_dispersion: Array) -> Array:
    """The log tail, its score, its curvature clipped at 0 and its dispersion score, stacked."""

    def with_score(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: likelihood.log_tail(units, x, log_dispersion), (eta,), (jnp.ones_like(eta),))

    (log_tail, score), (_, bend) = jax.jvp(with_score, (eta,), (jnp.ones_like(eta),))
    _, dispersion_score = jax.jvp(
        lambda x: likelihood.log_tail(units, eta, x), (log_dispersion,), (jnp.ones_like(log_dispersion),)
    )
    return jnp.stack([log_tail, score, jnp.maximum(-bend, 0.0), dispersion_score])
