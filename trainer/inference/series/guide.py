"""A tile's share of the guide: q(theta | u), where u is the group's effects and coefficient mean.

With W the curvatures, B = X'W, H = X'WX and P the prior precision, theta's deviation from the group's mean has
covariance C = (H + P)^-1, and its mean moves with u by -C (B d_effects + H d_mean). With states, W is
the dense W~ of `chain`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.fusion import barrier
from trainer.inference.arrays import Broadcast, Effects, States, Tile
from trainer.inference.linalg import apply, column_dots, combine, diagonal, gram, inverse_root, matmul
from trainer.models.model import design_matrix

JITTER = 5e-7  # relative to H's diagonal: a few float32 roundings, which collinear columns would otherwise amplify


class Factor(NamedTuple):
    """C is held as V'V. In float32, products with C itself would lose the small differences that matter."""

    information: Float[Array, "series column column"]  # H
    root: Float[Array, "series column column"]  # V
    log_determinant: Float[Array, " series"]  # of C's inverse


class Conditional(NamedTuple):
    """A `Factor` with the cells that it came from. With states, X is what they leave of the columns."""

    information: Float[Array, "series column column"]
    root: Float[Array, "series column column"]
    log_determinant: Float[Array, " series"]
    whitened: Float[Array, "series column cell"]  # V X'
    weight: Float[Array, "series cell"]  # W

    @property
    def covariance(self) -> Float[Array, "series column column"]:
        return matmul(self.root.mT, self.root)

    @property
    def weighted(self) -> Float[Array, "series column cell"]:
        """V B."""
        return self.whitened * self.weight[:, None, :]


class Moments(NamedTuple):
    """What u's uncertainty adds to C."""

    theta: Float[Array, "series column column"]
    deviation: Float[Array, "series column column"]
    loading: Float[Array, "series column factor"]  # of theta on u's factors


class Update(NamedTuple):
    """A series' expected log likelihood as a quadratic, and the Newton step on it."""

    deviation: Float[Array, "series column"]  # where the step starts
    given: Conditional
    data_score: Float[Array, "series column"]
    step: Float[Array, "series column"]
    safe_share: Float[Array, " series"]  # of the step
    moments: Moments
    log_inflation: Float[Array, " series"]
    scale_score: Float[Array, "series scale"]
    scale_information: Float[Array, "series scale scale"]
    elbo: Float[Array, " series"]
    # For the effects, summed over the series. Their precision is diag(curvature) - B'CB - the states' Schur term.
    coupling: Float[Array, "cell column"]  # B'
    cell_score: Float[Array, " cell"]  # after the step
    curvature: Float[Array, " cell"]
    schur_term: Float[Array, "cell rank"] | None = None  # times the sketch
    states: States | None = None


def design(tile: Tile, shared: Broadcast) -> Float[Array, "series column cell"]:
    by_slot = shared.slot_columns[tile.slots].T
    return design_matrix(tile.row_columns, jnp.broadcast_to(by_slot, (len(tile.units), *by_slot.shape)), jnp, axis=1)


def condition(
    x: Float[Array, "series column cell"], weight: Float[Array, "series cell"], tile: Tile, shared: Broadcast
) -> Conditional:
    """For series without states."""
    factor = factorise(gram(x * weight[:, None, :], x), tile, shared)
    return Conditional(*factor, matmul(factor.root, x), weight)


def factorise(information: Float[Array, "series column column"], tile: Tile, shared: Broadcast) -> Factor:
    """From the information in the sales, to which any experiment's is added."""
    identity = jnp.eye(information.shape[1])
    information = information * (1 + JITTER * identity) + tile.evidence_precision[:, None] * identity
    free = jnp.outer(1 - shared.fixed, 1 - shared.fixed)
    whole = inverse_root(information * free + shared.precision + shared.fixed * identity)
    return Factor(information, barrier(whole * free), -2 * jnp.log(diagonal(whole)).sum(axis=1))


def newton_step(
    root: Float[Array, "series column column"],
    score: Float[Array, "series column"],
    deviation: Float[Array, "series column"],
    tile: Tile,
    shared: Broadcast,
) -> tuple[Float[Array, "series column"], Float[Array, "series column"]]:
    """The sales' score with any experiment's added, and the step `C (that - P deviation)`."""
    score += tile.evidence_precision * (tile.evidence_value - deviation - prior_mean(tile, shared)[0])
    return score, barrier(combine(apply(root, score - apply(shared.precision, deviation)), root))


def divergence(
    given: Conditional, moments: Moments, deviation: Float[Array, "series column"], tile: Tile, shared: Broadcast
) -> Float[Array, " series"]:
    """KL(q(theta | u) || its prior), less the expected log likelihood of experiments."""
    miss = tile.evidence_value - deviation - prior_mean(tile, shared)[0]
    evidence = tile.evidence_precision * (miss**2 + diagonal(given.covariance + moments.theta))
    squares = (apply(shared.precision, deviation) * deviation + evidence - (1 - shared.fixed)).sum(axis=1)
    trace = (shared.precision * (given.covariance + moments.deviation)).sum(axis=(1, 2))
    return 0.5 * (squares + trace + given.log_determinant + shared.log_determinant)


def prior_mean(tile: Tile, shared: Broadcast) -> tuple[Float[Array, "series column"], Float[Array, "series column"]]:
    """What the series deviate from, and how far the last shared step moved it."""
    lift = tile.price_level[:, None] * (jnp.arange(shared.mean.shape[1]) == 0)
    mean, step = shared.mean[tile.group] + shared.slope[0] * lift, shared.step[tile.group] + shared.slope[1] * lift
    if shared.crossed is None or tile.crossed_weight is None:
        return mean, step
    crossed = (tile.crossed_weight[:, :, None, None] * shared.crossed[tile.crossed]).sum(axis=1)
    crossed = jnp.pad(crossed, ((0, 0), (0, 0), (0, mean.shape[1] - crossed.shape[2])))
    return mean + crossed[:, 0], step + crossed[:, 1]


def follow(given: Conditional, tile: Tile, shared: Broadcast) -> Float[Array, "series column"]:
    """How far the deviations move in answer to the last shared step."""
    push = apply(given.root, apply(given.information, prior_mean(tile, shared)[1]))
    if shared.effects is not None:
        push += apply(given.weighted, shared.effects.step[tile.group, tile.slots])
    return -combine(push, given.root)


def predictor(
    x: Float[Array, "series column cell"],
    theta: Float[Array, "series column"],
    tile: Tile,
    shared: Broadcast,
    lag: float,
) -> Float[Array, "series cell"]:
    """The mean of eta, with the effects as they are (lag 0) or as series last saw them (lag 1)."""
    eta = combine(theta, x)
    if shared.effects is not None:
        here = (tile.group, tile.slots)
        eta += shared.effects.mean[here] - lag * shared.effects.step[here]
    return eta if tile.offset is None else eta + tile.offset


def moments(given: Conditional, tile: Tile, shared: Broadcast) -> Moments:
    """Push u's covariance through q(theta | u), factor by factor."""
    mean_factor = shared.factor[tile.group]
    push, own = matmul(matmul(given.root, given.information), mean_factor), jnp.zeros_like(given.root)
    if shared.effects is not None:
        factor = shared.effects.factor[tile.group, tile.slots]
        widen = ((0, 0), (factor.shape[1] - mean_factor.shape[1], 0))
        mean_factor, push = jnp.pad(mean_factor, widen), jnp.pad(push, ((0, 0), *widen))
        push += jnp.einsum("skc,cf->skf", given.weighted, factor, precision="highest")
        own = matmul(
            given.root.mT, matmul(gram(given.weighted * _coupled(tile, shared.effects), given.weighted), given.root)
        )
    deviation_loading = -matmul(given.root.mT, push)
    loading = deviation_loading + mean_factor
    return Moments(gram(loading, loading) + own, gram(deviation_loading, deviation_loading) + own, loading)


def eta_variance(
    x: Float[Array, "series column cell"], given: Conditional, moments: Moments, tile: Tile, shared: Broadcast
) -> Float[Array, "series cell"]:
    """Under the whole guide, in a model without states."""
    eta, cross = column_dots(given.whitened, given.whitened), matmul(moments.theta, x)
    if shared.effects is not None:
        here = (tile.group, tile.slots)
        factor = shared.effects.factor[here]
        eta *= 1 - 2 * given.weight * _coupled(tile, shared.effects)
        eta += shared.effects.variance[here] + jnp.sum(factor**2, axis=1)
        cross += 2 * jnp.einsum("skf,cf->skc", moments.loading, factor, precision="highest")
    return jnp.maximum(eta + column_dots(x, cross), 0.0)


def _coupled(tile: Tile, effects: Effects) -> Float[Array, " cell"]:
    """The effects' own variances. Cells that share a slot are taken to weigh the same."""
    variance = effects.variance[tile.group, tile.slots]
    return variance if tile.repeats is None else variance * tile.repeats
