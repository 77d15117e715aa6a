"""A tile's share of the guide: q(theta | u), where u is the group's effects and coefficient mean.

With W the curvatures, B = X'W, H = X'WX and P the prior precision, theta's deviation from the group's mean has
covariance C = (H + P)^-1, and its mean moves with u by -C (B d_effects + H d_mean).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Broadcast, Tile
from trainer.inference.products import apply, column_dots, combine, diagonal, gram, inverse_root, matmul

JITTER = 5e-7  # relative to H's diagonal: a few float32 roundings, which collinear columns would otherwise amplify


class Conditional(NamedTuple):
    """C is held as V'V. In float32, products with C itself would lose the small differences that matter."""

    information: Float[Array, "series column column"]  # H
    root: Float[Array, "series column column"]  # V
    whitened: Float[Array, "series column cell"]  # V X'
    weight: Float[Array, "series cell"]  # W
    log_determinant: Float[Array, " series"]  # of C's inverse

    @property
    def covariance(self) -> Float[Array, "series column column"]:
        return matmul(self.root.mT, self.root)

    @property
    def weighted(self) -> Float[Array, "series column cell"]:
        """V B."""
        return self.whitened * self.weight[:, None, :]


class Moments(NamedTuple):
    """Variances under the whole guide. Those of coefficients are the part that u adds to C."""

    eta: Float[Array, "series cell"]
    theta: Float[Array, "series column column"]
    deviation: Float[Array, "series column column"]
    loading: Float[Array, "series column factor"]  # of theta on u's factors


def design(tile: Tile, shared: Broadcast) -> Float[Array, "series column cell"]:
    series, cells = tile.units.shape
    by_slot = shared.slot_columns[tile.slots].T
    parts = [jnp.ones((series, 1, cells)), tile.row_columns, jnp.broadcast_to(by_slot, (series, *by_slot.shape))]
    return jnp.concatenate(parts, axis=1)


def condition(
    x: Float[Array, "series column cell"], weight: Float[Array, "series cell"], tile: Tile, shared: Broadcast
) -> Conditional:
    identity = jnp.eye(x.shape[1])
    information = (
        gram(x * weight[:, None, :], x) * (1 + JITTER * identity) + tile.evidence_precision[:, None] * identity
    )
    free = jnp.outer(1 - shared.fixed, 1 - shared.fixed)
    root = inverse_root(information * free + shared.precision + jnp.diag(shared.fixed))
    return Conditional(
        information, root * free, matmul(root * free, x), weight, -2 * jnp.log(diagonal(root)).sum(axis=1)
    )


def prior_mean(tile: Tile, shared: Broadcast) -> tuple[Float[Array, "series column"], Float[Array, "series column"]]:
    """What the series deviate from, and how far the last shared step moved it."""
    lift = tile.price_level[:, None] * (jnp.arange(shared.mean.shape[1]) == 0)
    return shared.mean[tile.group] + shared.slope[0] * lift, shared.step[tile.group] + shared.slope[1] * lift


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


def moments(x: Float[Array, "series column cell"], given: Conditional, tile: Tile, shared: Broadcast) -> Moments:
    """Push u's covariance through q(theta | u), factor by factor."""
    mean_factor = shared.factor[tile.group]
    push = matmul(matmul(given.root, given.information), mean_factor)
    eta, own = column_dots(given.whitened, given.whitened), jnp.zeros_like(given.root)
    if shared.effects is not None:
        variance = shared.effects.variance[tile.group, tile.slots]
        factor = shared.effects.factor[tile.group, tile.slots]
        widen = ((0, 0), (factor.shape[1] - mean_factor.shape[1], 0))
        mean_factor, push = jnp.pad(mean_factor, widen), jnp.pad(push, ((0, 0), *widen))
        push += jnp.einsum("skc,cf->skf", given.weighted, factor, precision="highest")
        # Cells that share a slot are taken to weigh the same.
        coupled = variance if tile.repeats is None else variance * tile.repeats
        own = matmul(given.root.mT, matmul(gram(given.weighted * coupled, given.weighted), given.root))
        eta = eta * (1 - 2 * given.weight * coupled) + variance + jnp.sum(factor**2, axis=1)
    deviation_loading = -matmul(given.root.mT, push)
    loading = deviation_loading + mean_factor
    theta = gram(loading, loading) + own
    cross = matmul(theta, x)
    if shared.effects is not None:
        cross += 2 * jnp.einsum("skf,cf->skc", loading, factor, precision="highest")
    eta = jnp.maximum(eta + column_dots(x, cross), 0.0)
    return Moments(eta, theta, gram(deviation_loading, deviation_loading) + own, loading)
