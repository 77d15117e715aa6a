"""One visit to a tile: a damped Newton step on its series, and their messages to the shared parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Broadcast, Local, Marginals, Scatter, Statistics, Tile
from trainer.inference.linalg import apply, diagonal, matmul
from trainer.inference.optimiser import restrain
from trainer.inference.series import dynamic, guide, plain, scales
from trainer.models.dynamics import Dynamics
from trainer.models.likelihoods.base import Likelihood

MIN_SD = 2e-3  # moves are measured against at least this, so that float32 noise cannot hold up convergence
# A series can oscillate for ever between two readings, as of a lone row that may be a spike. Late in a fit, one
# that still moves is flagged, and counts for so little that only about one in a hundred such can hold up the others.
OSCILLATING_DAMPING, OSCILLATING_MOVEMENT = 0.85, 0.03


class Eliminated(NamedTuple):
    """A series' likelihood of its group's mean, once its own deviation is integrated out."""

    precision: Float[Array, "series column column"]  # H C P
    score: Float[Array, "series column"]  # P deviation
    pull: Float[Array, "series column column"]  # C P: d theta / d group mean
    half_pull: Float[Array, "series column column"]  # V P


def visit(
    likelihood: Likelihood, dynamics: Dynamics, tile: Tile, local: Local, shared: Broadcast, unroll: int = 1
) -> tuple[Local, Statistics, Marginals]:
    """The statistics are for the tile's own group and slots. `unroll` is that of the scans over its cells."""
    present = tile.observed.any(axis=1).astype(jnp.float32)
    mean, mean_step = guide.prior_mean(tile, shared)
    before = scales.posterior(scales.Site(local.scale_precision, local.scale_shift), shared)
    at = scales.working_point(before, dynamics)
    if dynamics:
        update = dynamic.update(likelihood, dynamics, tile, local, at, before.modest_variance, shared, unroll)
    else:
        update = plain.update(likelihood, tile, local, at, shared)

    covariance = update.given.covariance + update.moments.theta
    sd = jnp.maximum(jnp.sqrt(diagonal(covariance)), MIN_SD)
    renewed = _take_step(update, sd, at, before.mean, local, shared)
    undamped = update.deviation + update.step * jnp.where(shared.starting, 1.0, update.safe_share)[:, None]
    movement = jnp.abs(undamped - local.deviation + mean_step) / sd
    counted = jnp.where(shared.late, jnp.minimum(movement, OSCILLATING_MOVEMENT), movement)
    site = scales.Site(renewed.scale_precision, renewed.scale_shift)
    own_scales = scales.posterior(site, shared)

    sent = _eliminate(update, shared)
    unexplained = sent.precision - matmul(shared.precision, matmul(update.moments.deviation, shared.precision))
    statistics = Statistics(
        precision=sent.precision.sum(axis=0),
        score=sent.score.sum(axis=0),
        slots=_slot_messages(update, sent, tile, shared),
        scatter=Scatter.of(sent.score, unexplained, sent.precision),
        scales=scales.message(site, own_scales.covariance, shared),
        slope=(jnp.stack([sent.score[:, 0], sent.precision[:, 0, 0] * tile.price_level]) * tile.price_level).sum(
            axis=1
        ),
        elbo=jnp.where(present > 0, update.elbo, 0.0).sum(),
        movement=(present[:, None] * counted**4).sum(axis=0),
        series=present.sum(),
        crossed=_crossed_messages(sent, shared),
    )
    marginals = Marginals(
        mean=(update.deviation + update.step if dynamics else renewed.deviation) + mean,  # states fit the whole step
        covariance=covariance,
        loading=update.moments.loading,
        information=update.given.information,
        pull=sent.pull,
        score=sent.score,
        slope_response=sent.pull[:, :, 0] * tile.price_level[:, None],
        scale_mean=own_scales.mean,
        scale_sd=own_scales.sd,
        movement=movement.max(axis=1),
        states=update.states,
    )
    return _where_finite(renewed, local.replace(deviation=local.deviation - mean_step)), statistics, marginals


def _take_step(
    update: guide.Update,
    sd: Float[Array, "series column"],
    at: Float[Array, "series scale"],
    before: Float[Array, "series scale"],
    local: Local,
    shared: Broadcast,
) -> Local:
    """Move the coefficients and scales, by less when the step turns back on the last one."""
    site = scales.fisher_step(update.scale_score, update.scale_information, at, shared)
    aim = scales.posterior(site, shared)
    scaled = jnp.column_stack([update.step / sd, (aim.mean - before) / aim.sd])
    gain = restrain(1 - local.damping, (scaled * local.last_step).sum(axis=1), (local.last_step**2).sum(axis=1))
    return Local(
        deviation=update.deviation + update.step * jnp.where(shared.starting, 1.0, gain * update.safe_share)[:, None],
        log_inflation=jnp.where(shared.starting, 0.0, update.log_inflation),
        scale_precision=local.scale_precision + gain[:, None, None] * (site.precision - local.scale_precision),
        scale_shift=local.scale_shift + gain[:, None] * (site.shift - local.scale_shift),
        last_step=jnp.where(shared.starting, 0.0, scaled),
        damping=1 - gain,
    )


def _eliminate(update: guide.Update, shared: Broadcast) -> Eliminated:
    """Each column takes the form that does not subtract two large numbers. A fixed one passes the data straight up."""
    root, information, fixed = update.given.root, update.given.information, shared.fixed
    half_pull = matmul(root, shared.precision - information * fixed)
    direct = fixed * (update.data_score - apply(information, update.step))
    return Eliminated(
        precision=matmul(matmul(root, information).mT, half_pull) + information * fixed,
        score=apply(shared.precision, update.deviation + update.step) + direct,
        pull=matmul(root.mT, half_pull) + jnp.diag(fixed),
        half_pull=half_pull,
    )


def _slot_messages(
    update: guide.Update, sent: Eliminated, tile: Tile, shared: Broadcast
) -> Float[Array, "cell message"] | None:
    """The effects' precision is a diagonal less the series' Schur term, which is sent only times the sketch."""
    if shared.effects is None:
        return None
    weighted, columns = update.given.weighted, len(shared.fixed)
    sketched = jnp.einsum("skc,cr->skr", weighted, shared.effects.sketch[tile.group, tile.slots], precision="highest")
    products = jnp.einsum("skc,skm->cm", weighted, jnp.concatenate([sent.half_pull, sketched], -1), precision="highest")
    coupling = products[:, :columns] + update.coupling * shared.fixed
    schur_term = products[:, columns:] if update.schur_term is None else products[:, columns:] + update.schur_term
    return jnp.column_stack([update.curvature, update.cell_score, coupling, schur_term])


def _crossed_messages(sent: Eliminated, shared: Broadcast) -> Float[Array, "series leading message"] | None:
    if shared.crossed is None:
        return None
    width = shared.crossed.shape[-1]
    return jnp.concatenate([sent.score[:, :width, None], sent.precision[:, :width, :width]], axis=-1)


def _where_finite(new: Local, old: Local) -> Local:
    finite = jnp.isfinite(sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(new)))
    return jax.tree.map(lambda a, b: jnp.where(finite.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
