"""Each cell's likelihood as a Gaussian observation of eta: a site, in the terms of expectation propagation.

A cell's cavity is what all other cells say of its eta. Its site is the Gaussian that moves the cavity as its own
likelihood would. With spikes that likelihood is a mixture, whose parts are weighed by their evidence under the cavity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.fusion import barrier
from trainer.inference.arrays import Tile
from trainer.inference.series.expectation import expect
from trainer.models.dynamics import DISPERSION
from trainer.models.likelihoods.base import Likelihood

NODES = 2  # exact for a cubic, which is enough over the little that a cell's own units leave of its cavity
MAX_MOVE = 2.0  # of the point of expansion in a round: a quadratic says little of an exponential further away
MAX_REACH = 1e3  # of a site's value from its cavity, so that a flat likelihood's slope survives float32
MIN_INFORMATION_SHARE = 0.3  # what uncertainty about spikes may leave of a series' information


class Gaussian(NamedTuple):
    mean: Float[Array, "series cell"]
    variance: Float[Array, "series cell"]


class Ordinary(NamedTuple):
    """The likelihood of a cell that is no spike, as a quadratic around a point."""

    point: Float[Array, "series cell"]
    score: Float[Array, "series cell"]
    curvature: Float[Array, "series cell"]

    def posterior(self, cavity: Gaussian) -> Gaussian:
        variance = cavity.variance / (1 + self.curvature * cavity.variance)
        move = variance * (self.score + (cavity.mean - self.point) / cavity.variance)
        return Gaussian(self.point + jnp.clip(move, -MAX_MOVE, MAX_MOVE), variance)


class Sites(NamedTuple):
    weight: Float[Array, "series cell"]
    value: Float[Array, "series cell"]
    ordinary: Ordinary
    log_scale: Float[Array, " series"]  # the log of the constants that make the sites stand for the likelihood
    # Of the log dispersion and, with spikes, their log odds and log size. The dispersion's is as if eta were known.
    scores: Float[Array, "series scale"]
    information: Float[Array, "series scale"]


class _Part(NamedTuple):
    """The log evidence of one part of the mixture, with its slope and curvature in the cavity's mean."""

    log_evidence: Float[Array, "series cell"]
    slope: Float[Array, "series cell"]
    bend: Float[Array, "series cell"]
    kept: Float[Array, "series cell"]  # the share of the cavity's variance that is left: 1 - bend x variance


def first_guess(
    likelihood: Likelihood, tile: Tile, prior: Gaussian, log_dispersion: Float[Array, "series 1"]
) -> Gaussian:
    """Each cell's eta from its own units alone: the best linear estimate of its rate."""
    rate = jnp.exp(prior.mean)
    signal = prior.variance * likelihood.weight(rate, prior.mean, log_dispersion)
    units = tile.units if tile.censored is None else jnp.where(tile.censored, jnp.maximum(tile.units, rate), tile.units)
    return Gaussian(jnp.log((rate + signal * units) / (1 + signal) + 1e-30), prior.variance / (1 + signal))


def fit_sites(
    likelihood: Likelihood,
    tile: Tile,
    cavity: Gaussian,
    near: Gaussian,
    scales: Float[Array, "series scale"],
    spikes: Array | None,
) -> Sites:
    """`near` is eta's posterior if the cell is ordinary. `spikes` says whether to look for them yet; None if never."""
    expected = expect(likelihood, tile, near.mean, near.variance, scales[:, DISPERSION, None], NODES)
    expected = barrier(expected)
    # The quadratic whose mean under `near` is the expected log likelihood, integrated over the cavity.
    height = expected.log_prob + 0.5 * expected.curvature * near.variance
    whole = _integrate(height, expected.score, expected.curvature, near.mean - cavity.mean, cavity.variance)

    whole = barrier(whole)
    # Other cells hold finite values, and a product vectorises better than a choice.
    seen = tile.observed.astype(height.dtype)

    def total(cells: Array) -> Array:
        return (seen * cells).sum(axis=1)

    scores, information = [expected.dispersion_score], [total(expected.dispersion_information)]
    if spikes is not None:
        log_odds, log_size = scales[:, -2, None], scales[:, -1, None]
        log_odds += likelihood.spike_selection(cavity.mean, log_size, scales[:, DISPERSION, None])
        spike = _spike(likelihood, tile, cavity, log_size)
        surprise = log_odds + spike.log_evidence - whole.log_evidence
        chance, prior_chance = spikes * jax.nn.sigmoid(surprise), jax.nn.sigmoid(log_odds)
        unsure = chance * (1 - chance)
        scores = [(1 - chance) * expected.dispersion_score, chance - prior_chance, chance * spike.slope]
        # Observed information, which can be negative, is held up by the scores' squares.
        observed = [prior_chance * (1 - prior_chance) - unsure, chance * spike.bend - unsure * spike.slope**2]
        information = [total((1 - chance) * expected.dispersion_information)]
        information += [jnp.maximum(total(a), total(b**2)) for a, b in zip(observed, scores[1:], strict=True)]
        mixed = _Part(*((1 - chance) * a + chance * b for a, b in zip(whole, spike, strict=True)))
        # Not knowing which cells are spikes costs information. Cell by cell that could leave a negative weight, so
        # the cells of a series share the cost.
        lost = total(unsure * (whole.slope - spike.slope) ** 2) / (total(mixed.bend) + 1e-20)
        share = jnp.maximum(1 - lost, MIN_INFORMATION_SHARE)[:, None]
        log_evidence = jnp.maximum(whole.log_evidence, log_odds + spike.log_evidence) + jnp.log(1 - prior_chance)
        log_evidence -= jnp.log(jnp.maximum(chance, 1 - chance))
        whole = _Part(log_evidence, mixed.slope, share * mixed.bend, 1 - share + share * mixed.kept)

    bend = jnp.maximum(whole.bend, jnp.abs(whole.slope) / MAX_REACH + 1e-12)
    return Sites(
        weight=seen * bend / whole.kept,
        value=cavity.mean + seen * whole.slope / bend,
        ordinary=Ordinary(near.mean, expected.score, expected.curvature),
        log_scale=total(barrier(whole.log_evidence + 0.5 * (whole.slope**2 / bend - jnp.log(whole.kept)))),
        scores=jnp.stack([total(score) for score in scores], axis=1),
        information=jnp.stack(information, axis=1),
    )


def _spike(likelihood: Likelihood, tile: Tile, cavity: Gaussian, log_size: Float[Array, "series 1"]) -> _Part:
    """A spike's likelihood is wide, so one expansion serves, at the best linear estimate of its rate.

    At the mean of a wide cavity far below the units, a quadratic would promise more than any probability can give.
    """
    eta = cavity.mean + log_size
    rate = jnp.exp(jnp.clip(eta, -30.0, 30.0))
    units = tile.units if tile.censored is None else jnp.where(tile.censored, jnp.maximum(tile.units, rate), tile.units)
    trust = cavity.variance / (rate if likelihood.scale_free else 1 + rate)
    gap = barrier(jnp.log((1 + trust * units) / (1 + trust * rate)))
    log_prob, score, curvature = likelihood.spike(tile.units, eta + gap, tile.censored)
    return barrier(_integrate(*barrier((log_prob, score, curvature)), gap, cavity.variance))


def _integrate(height: Array, score: Array, curvature: Array, gap: Array, variance: Array) -> _Part:
    """A quadratic log likelihood, expanded `gap` above the mean of a cavity with this variance."""
    kept = 1 / (1 + curvature * variance)
    rise = score * (0.5 * score * variance - gap) - 0.5 * curvature * gap**2
    return _Part(height + kept * rise + 0.5 * jnp.log(kept), kept * (score + curvature * gap), kept * curvature, kept)
