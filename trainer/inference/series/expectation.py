"""A likelihood's expansion, averaged over the guide's Gaussian for eta."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from trainer.inference.arrays import Tile
from trainer.models.likelihoods.base import Expansion, Likelihood
from trainer.models.likelihoods.censoring import expand_censored
from trainer.models.quadrature import normal_nodes

# Three nodes say little about a wider Gaussian. Beyond 2, under a log link, a variance and the curvature that it
# implies also overshoot each other for ever. Only series that sold next to nothing come this far.
MAX_VARIANCE = 1.5


def curvature_at(
    likelihood: Likelihood, tile: Tile, eta: Float[Array, "series cell"], log_dispersion: Float[Array, "series 1"]
) -> Float[Array, "series cell"]:
    if tile.censored is None:
        return likelihood.weight(tile.units, eta, log_dispersion)
    return _expand(likelihood, tile, eta, log_dispersion).curvature


def expect(
    likelihood: Likelihood,
    tile: Tile,
    eta: Float[Array, "series cell"],
    variance: Float[Array, "series cell"],
    log_dispersion: Float[Array, "series 1"],
    nodes: int = 3,
) -> Expansion:
    """Gauss-Hermite quadrature."""
    points, weights = (part.astype(np.float32) for part in normal_nodes(nodes))
    at = eta + points[:, None, None] * jnp.sqrt(jnp.minimum(variance, MAX_VARIANCE))

    def average(values: Array) -> Array:
        first, *rest = (weight * node for weight, node in zip(weights, jnp.broadcast_to(values, at.shape), strict=True))
        return sum(rest, first)

    return jax.tree.map(average, _expand(likelihood, tile, at, log_dispersion))


def _expand(likelihood: Likelihood, tile: Tile, eta: Array, log_dispersion: Array) -> Expansion:
    if tile.censored is None:
        return likelihood.expand(tile.units, eta, log_dispersion)
    return expand_censored(likelihood, tile.units, eta, log_dispersion, tile.censored)


def least_squares(
    likelihood: Likelihood, tile: Tile
) -> tuple[Float[Array, "series cell"], Float[Array, "series cell"]]:
    """Guesses at eta and their weights, for a first epoch that needs no starting point."""
    typical = (tile.units.sum(axis=1) + 0.5) / (tile.observed.sum(axis=1) + 1)
    response, weight = likelihood.working_response(tile.units, typical[:, None])
    return response, jnp.where(tile.observed, weight, 0.0)
