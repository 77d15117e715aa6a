"""A series' scales: its dispersion, and the sizes of its states and spikes.

The data's word on them is kept as a Gaussian, by its precision and its shift (precision x mean). Only the data's part
is kept, so a series follows its prior between visits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from trainer.fusion import barrier
from trainer.inference.arrays import Broadcast
from trainer.inference.linalg import apply, diagonal, gram, inverse_root, matmul
from trainer.models.dynamics import Dynamics, State

MAX_STEP = 1.5  # beyond this a quadratic says little about a log variance
MODEST_VARIANCE = 0.12  # of a log step: beyond it the information changes more than fourfold within one sd
FREQUENCIES = 12  # enough to follow spectra as smooth as the states' to a few percent


class Site(NamedTuple):
    precision: Float[Array, "series scale scale"]
    shift: Float[Array, "series scale"]


class Posterior(NamedTuple):
    mean: Float[Array, "series scale"]
    covariance: Float[Array, "series scale scale"]

    @property
    def sd(self) -> Float[Array, "series scale"]:
        return jnp.sqrt(diagonal(self.covariance))

    @property
    def modest_variance(self) -> Float[Array, "series scale"]:
        """For corrections that are the first term of an expansion in the variance, and overshoot when it is large."""
        variance = diagonal(self.covariance)
        return variance / (1 + variance / MODEST_VARIANCE)


def posterior(site: Site, shared: Broadcast) -> Posterior:
    root = inverse_root(site.precision + jnp.diag(shared.scale_precision))
    covariance = matmul(root.mT, root)
    mean = shared.scale_mean + apply(covariance, site.shift - apply(site.precision, shared.scale_mean))
    return Posterior(jnp.clip(mean, *shared.scale_bounds), covariance)


def working_point(own: Posterior, dynamics: Dynamics) -> Float[Array, "series scale"]:
    """The scales that a visit works with. A state gets its expected variance, above that of its mean log step."""
    return own.mean.at[:, dynamics.steps].add(own.modest_variance[:, dynamics.steps])


def fisher_step(
    score: Float[Array, "series scale"],
    information: Float[Array, "series scale scale"],
    at: Float[Array, "series scale"],
    shared: Broadcast,
) -> Site:
    # A scale that is held at a bound must not move the others as if it could go on.
    low, high = shared.scale_bounds
    free = ~jnp.where(score > 0, at >= high, at <= low)
    information *= jnp.maximum(free[:, :, None] & free[:, None, :], jnp.eye(score.shape[1]))
    limit = MAX_STEP * diagonal(information) + shared.scale_precision * (MAX_STEP + jnp.abs(at - shared.scale_mean))
    return Site(information, apply(information, at) + jnp.clip(score, -limit, limit))


def message(
    site: Site, covariance: Float[Array, "series scale scale"], shared: Broadcast
) -> Float[Array, "scale row term"]:
    """For each scale, the sums of (r, S) x (1, r, S): r is a series' score on the typical value, S its precision."""
    share = shared.scale_precision[:, None] * covariance
    score = apply(share, site.shift - apply(site.precision, shared.scale_mean))[..., None]
    terms = barrier(jnp.concatenate([jnp.ones_like(score), score, matmul(share, site.precision)], axis=-1))
    return jnp.einsum("ska,skb->kab", terms[..., 1:], terms, precision="highest")


def whittle_information(
    states: tuple[State, ...],
    variances: list[Float[Array, " series"]],
    cells: Float[Array, " series"],
    typical_weight: Float[Array, " series"],
    noise_slope: Float[Array, " series"],
) -> tuple[Float[Array, "series scale scale"], Float[Array, "series scale"]]:
    """The information on the log dispersion and the states' log steps, which compete to explain the same variation.

    It is `cells / 2` times the mean over frequencies of `a a'`, where `a` is the slope of the log spectrum (Whittle
    1953). `noise_slope` is that of the noise's log variance in the log dispersion. The baseline takes the slowest wave.

    Beside it comes each log step's expected third derivative, `cells (2 a^3 - 3 a^2)` averaged likewise. The likelihood
    is flat to the left of a small step and steep to its right, so the posterior mean lies well below the mode.
    """
    slowest = 0.5 / jnp.maximum(cells, 1.0)[:, None]
    edges = slowest ** np.linspace(1, 0, FREQUENCIES + 1, dtype=np.float32)
    fall = 4 * jnp.sin(np.pi / 4 * (edges[:, 1:] + edges[:, :-1])) ** 2
    signals = [
        (typical_weight * variance)[:, None] * (1 - state.rho**2) / ((1 - state.rho) ** 2 + state.rho * fall)
        for state, variance in zip(states, variances, strict=True)
    ]
    slopes = jnp.stack([noise_slope[:, None] + 0 * fall, *(2 * signal for signal in signals)], axis=1)
    slopes, waves = slopes / (1 + sum(signals, 0 * fall))[:, None], (cells[:, None] * jnp.diff(edges))[:, None]
    skew = (waves * slopes**2 * (2 * slopes - 3)).sum(axis=-1)
    return 0.5 * gram(slopes * waves, slopes), skew.at[:, 0].set(0.0)
