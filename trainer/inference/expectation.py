"""A likelihood's expansion, averaged over the guide's Gaussian for eta."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Tile
from trainer.models.likelihoods.base import Expansion, Likelihood
from trainer.models.likelihoods.censoring import expand_censored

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
) -> Expansion:
    """Three-node Gauss-Hermite quadrature."""
    reach = jnp.sqrt(3 * jnp.minimum(variance, MAX_VARIANCE))
    nodes = eta + jnp.array([-1.0, 0.0, 1.0])[:, None, None] * reach

    def average(values: Array) -> Array:
        low, middle, high = jnp.broadcast_to(values, nodes.shape)
        return (low + 4 * middle + high) / 6

    return jax.tree.map(average, _expand(likelihood, tile, nodes, log_dispersion))


def _expand(likelihood: Likelihood, tile: Tile, eta: Array, log_dispersion: Array) -> Expansion:
    if tile.censored is None:
        return likelihood.expand(tile.units, eta, log_dispersion)
    return expand_censored(likelihood, tile.units, eta, log_dispersion, tile.censored)
