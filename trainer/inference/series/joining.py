"""Where a series starts when it joins a fit under way, after a sample or in a warm start.

By then the priors of the scales are narrow, so a start far from its sales would pass for spikes, and stay.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Broadcast, Local, Tile
from trainer.inference.linalg import apply, combine
from trainer.inference.series import guide
from trainer.inference.series.expectation import expect, least_squares
from trainer.models.dynamics import DISPERSION
from trainer.models.likelihoods.base import Likelihood

ROUNDS = 5  # least squares, and then enough Newton steps for sales that grew a thousandfold


def join(likelihood: Likelihood, tile: Tile, local: Local, shared: Broadcast) -> Local:
    """Give each series that has not moved yet its regression on the columns, without states or spikes."""
    x, (mean, mean_step) = guide.design(tile, shared), guide.prior_mean(tile, shared)
    response, weight = least_squares(likelihood, tile)
    log_dispersion = jnp.full((len(x), 1), shared.scale_mean[DISPERSION])

    def one_round(index: Array, deviation: Float[Array, "series column"]) -> Float[Array, "series column"]:
        eta = jnp.where(tile.observed, guide.predictor(x, deviation + mean - mean_step, tile, shared, 1.0), 0.0)
        found = expect(likelihood, tile, eta, jnp.zeros_like(eta), log_dispersion, nodes=1)
        score, curvature = (
            jnp.where(tile.observed, jnp.where(index == 0, first, later), 0.0)
            for first, later in ((weight * (response - eta), found.score), (weight, found.curvature))
        )
        given = guide.condition(x, curvature, tile, shared)
        step = guide.newton_step(given.root, apply(x, score), deviation, tile, shared)[1]
        rise = jnp.maximum(jnp.where(tile.observed, combine(step, x), 0.0).max(axis=1), 1e-6)
        return deviation + step * jnp.where(index == 0, 1.0, jnp.log1p(rise) / rise)[:, None]

    start = jax.lax.fori_loop(0, ROUNDS, one_round, jnp.zeros_like(local.deviation))
    new = (local.deviation == 0).all(axis=1) & tile.observed.any(axis=1) & jnp.isfinite(start).all(axis=1)
    return local.replace(deviation=jnp.where(new[:, None], start, local.deviation))
