"""The update of series that have no states or spikes: a natural-gradient step on a Gaussian guide.

That is a Newton step on the log likelihood averaged over the guide (Opper and Archambeau 2009).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Broadcast, Local, Tile
from trainer.inference.linalg import apply, combine
from trainer.inference.series import guide
from trainer.inference.series.expectation import curvature_at, expect, least_squares
from trainer.models.likelihoods.base import Expansion, Likelihood

LOG_INFLATION_RANGE = (-1.0, 4.0)  # wider than any likelihood reaches within `MAX_VARIANCE`


def update(
    likelihood: Likelihood, tile: Tile, local: Local, scales: Float[Array, "series 1"], shared: Broadcast
) -> guide.Update:
    x = guide.design(tile, shared)
    mean, mean_step = guide.prior_mean(tile, shared)

    # Rebuild q(theta | u) where the last visit left it, and bring it up to date with u.
    weight = curvature_at(
        likelihood, tile, guide.predictor(x, local.deviation + mean - mean_step, tile, shared, 1.0), scales
    )
    weight = jnp.where(tile.observed, weight, 0.0) * jnp.exp(local.log_inflation)[:, None]
    old = guide.condition(x, weight, tile, shared)
    deviation = local.deviation + guide.follow(old, tile, shared)
    eta, moments = guide.predictor(x, deviation + mean, tile, shared, 0.0), guide.moments(old, tile, shared)
    variance = guide.eta_variance(x, old, moments, tile, shared)

    expected = jax.lax.cond(
        shared.starting,
        lambda: _starting(likelihood, tile, eta),
        lambda: expect(likelihood, tile, eta, variance, scales),
    )
    expected = jax.tree.map(lambda cells: jnp.where(tile.observed, cells, 0.0), expected)
    given = guide.condition(x, expected.curvature, tile, shared)
    data_score, step = guide.newton_step(given.root, apply(x, expected.score), deviation, tile, shared)
    eta_step = jnp.where(tile.observed, combine(step, x), 0.0)
    # log(1 + a) / a of the step is sure to climb a likelihood whose curvature changes no faster than exp(eta).
    reach = jnp.maximum(jnp.abs(eta_step).max(axis=1), 1e-6)
    return guide.Update(
        deviation=deviation,
        given=given,
        data_score=data_score,
        step=step,
        safe_share=jnp.log1p(reach) / reach,
        moments=moments,
        log_inflation=_inflation(local, weight, expected.curvature, variance),
        scale_score=expected.dispersion_score.sum(axis=1)[:, None],
        scale_information=expected.dispersion_information.sum(axis=1)[:, None, None],
        elbo=expected.log_prob.sum(axis=1) - guide.divergence(old, moments, deviation, tile, shared),
        coupling=(x * expected.curvature[:, None, :]).sum(axis=0).T,
        cell_score=(expected.score - expected.curvature * eta_step).sum(axis=0),
        curvature=expected.curvature.sum(axis=0),
    )


def _starting(likelihood: Likelihood, tile: Tile, eta: Float[Array, "series cell"]) -> Expansion:
    (response, weight), nothing = least_squares(likelihood, tile), jnp.zeros_like(eta)
    return Expansion(nothing, weight * (response - eta), weight, nothing, nothing)


def _inflation(
    local: Local,
    assumed: Float[Array, "series cell"],
    found: Float[Array, "series cell"],
    variance: Float[Array, "series cell"],
) -> Float[Array, " series"]:
    """A Newton step towards the inflation at which the weights that were assumed are those found."""
    total = found.sum(axis=1) + 1e-20
    mismatch = jnp.log(total / (assumed.sum(axis=1) + 1e-20))
    return jnp.clip(local.log_inflation + mismatch / (1 + (found * variance).sum(axis=1) / total), *LOG_INFLATION_RANGE)
