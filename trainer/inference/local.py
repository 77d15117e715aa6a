"""One visit to a tile: a natural-gradient step on its series, and their messages to the shared parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference import guide
from trainer.inference.arrays import LEADING, Broadcast, Local, Marginals, Scatter, Statistics, Tile
from trainer.inference.expectation import curvature_at, expect
from trainer.inference.optimiser import restrain
from trainer.inference.products import apply, combine, diagonal, matmul
from trainer.models.likelihoods.base import Expansion, Likelihood

MAX_DISPERSION_STEP = 1.5
LOG_DISPERSION_RANGE = (-10.0, 16.0)
MIN_SD = 2e-3  # moves are measured against at least this, so that float32 noise cannot hold up convergence


def visit(likelihood: Likelihood, tile: Tile, local: Local, shared: Broadcast) -> tuple[Local, Statistics, Marginals]:
    """The statistics are for the tile's own group and slots."""
    x = guide.design(tile, shared)
    present = tile.observed.any(axis=1).astype(x.dtype)
    mean, mean_step = guide.prior_mean(tile, shared)
    log_dispersion = _dispersion(local.dispersion_precision, local.dispersion_shift, shared)

    # Rebuild q(theta | u) where the last visit left it, and bring it up to date with u.
    before = local.deviation + mean - mean_step
    plain_weight = curvature_at(
        likelihood, tile, guide.predictor(x, before, tile, shared, 1.0), log_dispersion[:, None]
    )
    weight = jnp.where(tile.observed, plain_weight, 0.0) * jnp.exp(local.log_inflation)[:, None]
    given = guide.condition(x, weight, tile, shared)
    deviation = local.deviation + guide.follow(given, tile, shared)
    eta = guide.predictor(x, deviation + mean, tile, shared, 0.0)
    moments = guide.moments(x, given, tile, shared)

    expected = jax.lax.cond(
        shared.starting,
        lambda: _least_squares(likelihood, tile, eta),
        lambda: expect(likelihood, tile, eta, moments.eta, log_dispersion[:, None]),
    )
    expected = jax.tree.map(lambda cells: jnp.where(tile.observed, cells, 0.0), expected)

    # The natural gradient of a Gaussian guide is a Newton step on the expected log likelihood.
    updated = guide.condition(x, expected.curvature, tile, shared)
    miss = tile.evidence_value - deviation - mean
    data_score = apply(x, expected.score) + tile.evidence_precision * miss
    prior_score = apply(shared.precision, deviation)
    step = combine(apply(updated.root, data_score - prior_score), updated.root)
    eta_step = jnp.where(tile.observed, combine(step, x), 0.0)
    covariance = updated.covariance + moments.theta
    sd = jnp.maximum(jnp.sqrt(diagonal(covariance)), MIN_SD)
    site = _dispersion_site(expected, log_dispersion, shared)
    dispersion_step = _dispersion(*site, shared) - log_dispersion
    scaled_step = jnp.column_stack([step / sd, dispersion_step * jnp.sqrt(site[0] + shared.dispersion_precision)])
    gain = restrain(1 - local.damping, (scaled_step * local.last_step).sum(axis=1), (local.last_step**2).sum(axis=1))
    # log(1 + a) / a of the step is sure to climb a likelihood whose curvature changes no faster than exp(eta).
    reach = jnp.maximum(jnp.abs(eta_step).max(axis=1), 1e-6)
    stepped = deviation + step * jnp.where(shared.starting, 1.0, gain * jnp.log1p(reach) / reach)[:, None]

    # Eliminate the series. Each column takes the form that does not subtract two large numbers.
    identity = jnp.eye(x.shape[1])
    half_pull = matmul(updated.root, shared.precision - updated.information * shared.fixed)
    pull = matmul(updated.root.mT, half_pull) + identity * shared.fixed
    precision = matmul(matmul(updated.root, updated.information).mT, half_pull) + updated.information * shared.fixed
    score = apply(shared.precision, deviation + step) + shared.fixed * (data_score - apply(updated.information, step))
    residual_precision = precision - matmul(shared.precision, matmul(moments.deviation, shared.precision))

    movement = jnp.abs(stepped + mean - before) / (sd * gain[:, None])
    total_weight = expected.curvature.sum(axis=1) + 1e-20
    mismatch = jnp.log(total_weight / (weight.sum(axis=1) + 1e-20))
    typical_variance = (expected.curvature * moments.eta).sum(axis=1) / total_weight
    log_inflation = jnp.clip(local.log_inflation + mismatch / (1 + typical_variance), -1.0, 4.0)
    renewed = Local(
        deviation=stepped,
        log_inflation=jnp.where(shared.starting, 0.0, log_inflation),
        dispersion_precision=gain * site[0] + (1 - gain) * local.dispersion_precision,
        dispersion_shift=gain * site[1] + (1 - gain) * local.dispersion_shift,
        last_step=jnp.where(shared.starting, 0.0, scaled_step),
        damping=1 - gain,
    )
    divergence = (
        (prior_score * deviation).sum(axis=1)
        + (shared.precision * (given.covariance + moments.deviation)).sum(axis=(1, 2))
        + given.log_determinant
        + shared.log_determinant
        - (1 - shared.fixed).sum()
    )
    evidence = tile.evidence_precision * (miss**2 + diagonal(given.covariance + moments.theta))
    statistics = Statistics(
        precision=precision.sum(axis=0),
        score=score.sum(axis=0),
        slots=_slot_messages(x, expected, eta_step, updated, half_pull, tile, shared),
        scatter=scatter(score, residual_precision, precision),
        dispersion=_dispersion_message(renewed, shared),
        slope=(jnp.stack([score[:, 0], precision[:, 0, 0] * tile.price_level]) * tile.price_level).sum(axis=1),
        elbo=expected.log_prob.sum() - 0.5 * (present * (divergence + evidence.sum(axis=1))).sum(),
        movement=(present[:, None] * movement**4).sum(axis=0),
        series=present.sum(),
    )
    marginals = Marginals(
        mean=stepped + mean,
        covariance=covariance,
        loading=moments.loading,
        information=updated.information,
        pull=pull,
        score=score,
        slope_response=pull[:, :, 0] * tile.price_level[:, None],
        dispersion_mean=_dispersion(renewed.dispersion_precision, renewed.dispersion_shift, shared),
        dispersion_sd=jax.lax.rsqrt(renewed.dispersion_precision + shared.dispersion_precision),
        movement=movement.max(axis=1),
    )
    return _where_finite(renewed, local.replace(deviation=before - mean)), statistics, marginals


def scatter(
    score: Float[Array, "child column"],
    residual_precision: Float[Array, "child column column"],
    precision: Float[Array, "child column column"],
) -> Scatter:
    """Sum over children. It takes NumPy arrays as well."""
    left, right = (matrix[:, :LEADING, :LEADING] for matrix in (residual_precision, precision))
    return Scatter(
        (score[:, :, None] * score[:, None, :] - residual_precision).sum(axis=0),
        (residual_precision * precision).sum(axis=0),
        (left[:, :, :, None, None] * right[:, None, None]).sum(axis=0),
    )


def _least_squares(likelihood: Likelihood, tile: Tile, eta: Float[Array, "series cell"]) -> Expansion:
    typical = (tile.units.sum(axis=1) + 0.5) / (tile.observed.sum(axis=1) + 1)
    response, weight = likelihood.working_response(tile.units, typical[:, None])
    nothing = jnp.zeros_like(eta)
    return Expansion(nothing, weight * (response - eta), weight + nothing, nothing, nothing)


def _slot_messages(
    x: Float[Array, "series column cell"],
    expected: Expansion,
    eta_step: Float[Array, "series cell"],
    given: guide.Conditional,
    half_pull: Float[Array, "series column column"],
    tile: Tile,
    shared: Broadcast,
) -> Float[Array, "cell message"] | None:
    """The effects' precision is diag(sum W) - sum B'CB. Its second part is sent only as a product with the sketch."""
    if shared.effects is None:
        return None
    sketch = shared.effects.sketch[tile.group, tile.slots]
    sketched = jnp.einsum("skc,cr->skr", given.weighted, sketch, precision="highest")
    products = jnp.einsum(
        "skc,skm->cm", given.weighted, jnp.concatenate([half_pull, sketched], -1), precision="highest"
    )
    products = products.at[:, : x.shape[1]].add((x * given.weight[:, None, :]).sum(axis=0).T * shared.fixed)
    curvature, score = expected.curvature.sum(axis=0), (expected.score - expected.curvature * eta_step).sum(axis=0)
    return jnp.concatenate([curvature[:, None], score[:, None], products], axis=1)


def _dispersion(
    precision: Float[Array, " series"], shift: Float[Array, " series"], shared: Broadcast
) -> Float[Array, " series"]:
    shift += shared.dispersion_precision * shared.dispersion_mean
    return jnp.clip(shift / (precision + shared.dispersion_precision), *LOG_DISPERSION_RANGE)


def _dispersion_site(
    expected: Expansion, log_dispersion: Float[Array, " series"], shared: Broadcast
) -> tuple[Float[Array, " series"], Float[Array, " series"]]:
    """A Fisher-scoring step. Only the data's part is kept, so a series follows its prior between visits."""
    information = expected.dispersion_information.sum(axis=1)
    limit = MAX_DISPERSION_STEP * information + shared.dispersion_precision * (
        MAX_DISPERSION_STEP + jnp.abs(log_dispersion - shared.dispersion_mean)
    )
    score = jnp.clip(expected.dispersion_score.sum(axis=1), -limit, limit)
    return information, information * log_dispersion + score


def _dispersion_message(local: Local, shared: Broadcast) -> Float[Array, "2 3"]:
    share = shared.dispersion_precision / (local.dispersion_precision + shared.dispersion_precision)
    score = share * (local.dispersion_shift - local.dispersion_precision * shared.dispersion_mean)
    terms = jnp.stack([jnp.ones_like(score), score, share * local.dispersion_precision])
    return (terms[1:, None] * terms).sum(axis=-1)


def _where_finite(new: Local, old: Local) -> Local:
    finite = jnp.isfinite(sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(new)))
    return jax.tree.map(lambda a, b: jnp.where(finite.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
