"""The update of series with states or spikes: a few rounds of expectation propagation (Minka 2001).

A round fits each cell's site to its cavity, and solves for the coefficients and states given all sites. Every visit
starts its rounds afresh from the data, so nothing is stored for a cell and a checkpoint stays as small as the series.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from trainer.inference.arrays import Broadcast, Local, States, Tile
from trainer.inference.linalg import Arrays, apart, apply, column_dots, combine, gram, matmul
from trainer.inference.series import chain, guide
from trainer.inference.series.expectation import least_squares
from trainer.inference.series.scales import whittle_information
from trainer.inference.series.sites import Gaussian, Sites, first_guess, fit_sites
from trainer.models.dynamics import DISPERSION, Dynamics
from trainer.models.likelihoods.base import Likelihood

ROUNDS = 3  # the first takes no cell for a spike, the second finds them, and the third clears their neighbours
# Below this a series' own noise hides its states, so even the first round can tell a spike. Its few sales would
# otherwise bend to their spikes by more than two further rounds take back.
SLOW_ETA = 1.0
MIN_VARIANCE = 1e-5  # of a cavity, so that it can be divided by
START_VARIANCE = 0.05  # the first round's doubt, so that a fast seller's sites follow its units, not its last fit
MIN_KEPT = 1e-4  # of 1 - leverage, below which float32 cannot tell it from 0
MAX_CAVITY_VARIANCE = 25.0  # a lone row's cavity is the prior, which can be as wide as a user likes
MAX_EXCESS = 15.0  # of a start over what the units suggest: after a step that overflowed, the last fit is no guide
MAX_STEP = 3.0  # of eta in a visit: as far as its rounds can have looked


class Solution(NamedTuple):
    """The Gaussian posterior of coefficients and states given the sites."""

    sites: Sites
    gains: chain.Gains
    doubt: chain.Doubt
    given: guide.Conditional
    free: Float[Array, "series column cell"]  # what the states leave of the columns
    data_score: Float[Array, "series column"]
    step: Float[Array, "series column"]
    left: Float[Array, "series cell"]  # the sites' values less eta's mean
    squares: Float[Array, " series"]  # residual' W~ residual, before the step


def update(
    likelihood: Likelihood,
    dynamics: Dynamics,
    tile: Tile,
    local: Local,
    scales: Float[Array, "series scale"],
    scale_variance: Float[Array, "series scale"],
    shared: Broadcast,
) -> guide.Update:
    x = guide.design(tile, shared)
    mean, mean_step = guide.prior_mean(tile, shared)
    # The rounds start from eta as the series last left it: a fast seller that moved with its group would be all spikes.
    eta, last_eta = (
        jnp.where(tile.observed, guide.predictor(x, local.deviation + mean - lag * mean_step, tile, shared, lag), 0.0)
        for lag in (0.0, 1.0)
    )
    prior = chain.prior(dynamics.states, jax.lax.cummax(tile.slots), scales[:, dynamics.steps])
    response, weight = least_squares(likelihood, tile)
    last_eta = jnp.minimum(last_eta, response + MAX_EXCESS)
    eta += likelihood.shock_selection(
        last_eta, dynamics.shock_variance(scales, jnp)[:, None], scales[:, DISPERSION, None]
    )
    alone = Gaussian(
        last_eta, jnp.zeros_like(eta) + (sum(prior.variance, jnp.zeros(len(eta))) + START_VARIANCE)[:, None]
    )
    guess = apart(first_guess(likelihood, tile, alone, scales[:, DISPERSION, None]))

    def fit(cavity: Gaussian, near: Gaussian, spikes: Array) -> Solution:
        sites = fit_sites(likelihood, tile, cavity, near, scales, spikes if dynamics.spikes else None)
        sites = sites._replace(
            weight=jnp.where(shared.starting, weight, sites.weight),
            value=jnp.where(shared.starting, jnp.where(tile.observed, response, 0.0), sites.value),
        )
        return solve(x, eta, prior, sites, local.deviation, tile, shared)

    def one_round(index: Array, last: Solution) -> Solution:
        cavity = _cavity(last, tile, shared)
        later = (cavity, last.sites.ordinary.posterior(cavity))
        chosen = jax.tree.map(lambda a, b: jnp.where((index > 0) & tile.observed, a, b), later, (alone, guess))
        cavity, near = apart(chosen)
        return fit(cavity, near, (index > 0) | (last_eta < SLOW_ETA))

    # One loop from a blank start compiles the round once.
    blank = _blank(partial(fit, alone, guess, shared.starting))
    solved = jax.lax.fori_loop(0, jnp.where(shared.starting, 1, ROUNDS), one_round, blank)

    given, weight, moments = solved.given, solved.sites.weight, guide.moments(solved.given, tile, shared)
    score, information, skew = _scale_derivatives(likelihood, dynamics, prior, solved, tile, shared)
    # Part of the step only answers the last shared step. It is taken whole, and the rest may be damped.
    answer = guide.follow(given, tile, shared)
    followed = local.deviation + answer
    step, data_score = solved.step - answer, solved.data_score - apply(given.information, answer)
    squares = solved.squares - (answer * (solved.data_score + data_score)).sum(axis=1)
    log_evidence = solved.sites.log_scale + 0.5 * (jnp.log(solved.gains.shrink).sum(axis=0) - squares)
    log_evidence -= 0.5 * (given.information * given.covariance).sum(axis=(1, 2))
    # No path of the states has less variance than their fastest wave, so W~ lies below this diagonal.
    fastest = sum(
        (v * (1 - s.rho) / (1 + s.rho) for s, v in zip(dynamics.states, prior.variance, strict=True)),
        jnp.zeros(len(eta)),
    )
    curvature = weight / (1 + weight * fastest[:, None])
    states = partial(_states, x, prior, solved, moments, tile, shared)
    reach = jnp.abs(jnp.where(tile.observed, combine(step, x), 0.0)).max(axis=1)
    return guide.Update(
        deviation=followed,
        given=given,
        data_score=data_score,
        step=step,
        safe_share=MAX_STEP / jnp.maximum(reach, MAX_STEP),
        moments=moments,
        log_inflation=local.log_inflation,
        scale_score=jnp.where(shared.starting, 0.0, score + 0.5 * scale_variance * skew),
        scale_information=jnp.where(shared.starting, 0.0, information),
        elbo=jnp.where(shared.starting, 0.0, log_evidence - guide.divergence(given, moments, followed, tile, shared)),
        coupling=solved.free * weight[:, None, :],
        cell_score=weight * solved.left,
        curvature=curvature,
        mimicked=_mimicked(prior, solved, curvature, tile, shared),
        states=jax.lax.cond(shared.last, states, lambda: _blank(states)) if dynamics.states else None,
    )


def _blank(function: Callable[[], Arrays]) -> Arrays:
    """Zeros in the form of its result."""
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(function))


def solve(
    x: Float[Array, "series column cell"],
    eta: Float[Array, "series cell"],
    prior: chain.Chain,
    sites: Sites,
    deviation: Float[Array, "series column"],
    tile: Tile,
    shared: Broadcast,
) -> Solution:
    """Generalised least squares: one pass of the smoother over the columns and the residual gives X' W~ [X, r]."""
    gains = chain.gains(prior, sites.weight)
    smoothed = chain.smooth(prior, gains, jnp.concatenate([x, (sites.value - eta)[:, None]], axis=1))
    products, free = smoothed.products, smoothed.free[:, :-1]
    given = guide.condition(free, sites.weight, tile, shared, products[:, :-1, :-1])
    data_score, step = guide.newton_step(given, products[:, -1, :-1], deviation, tile, shared)
    left = smoothed.free[:, -1] - combine(step, free)
    doubt = chain.doubt(prior, gains)
    return Solution(sites, gains, doubt, given, free, data_score, step, left, products[:, -1, -1])


def _variance(solved: Solution, tile: Tile, shared: Broadcast) -> tuple[Array, Array]:
    """Eta's variance v, and 1 - W v. Of the effects only their own noise counts: series follow their slow waves."""
    weight, of_coefficients = solved.sites.weight, column_dots(solved.given.whitened, solved.given.whitened)
    variance, kept = (
        solved.doubt.variance + of_coefficients,
        jnp.maximum(solved.doubt.kept - weight * of_coefficients, MIN_KEPT),
    )
    if shared.effects is not None:
        of_effect = kept**2 * shared.effects.variance[tile.group, tile.slots]
        variance, kept = variance + of_effect, jnp.maximum(kept - weight * of_effect, 0.05 * kept)
    return variance, kept


def _cavity(solved: Solution, tile: Tile, shared: Broadcast) -> Gaussian:
    """Eta's posterior with the cell's own site taken out."""
    variance, kept = _variance(solved, tile, shared)
    wide = jnp.clip(variance / kept, MIN_VARIANCE, MAX_CAVITY_VARIANCE)
    return Gaussian(solved.sites.value - solved.left * (1 + wide * solved.sites.weight), wide)


def _scale_derivatives(
    likelihood: Likelihood, dynamics: Dynamics, prior: chain.Chain, solved: Solution, tile: Tile, shared: Broadcast
) -> tuple[Float[Array, "series scale"], Float[Array, "series scale scale"], Float[Array, "series scale"]]:
    """A state's log step has the score `sum q (r^2 - N)`, less what the coefficients and effects took of N."""
    sites, cells = solved.sites, tile.observed.sum(axis=1).astype(jnp.float32)
    unspent = jnp.ones_like(cells)
    if shared.effects is not None:
        leverage = sites.weight * solved.doubt.kept * shared.effects.variance[tile.group, tile.slots]
        unspent -= jnp.minimum(leverage, 1.0).sum(axis=1) / jnp.maximum(cells, 1.0)
    pulls = chain.pulls(prior, jnp.concatenate([solved.given.weighted, (sites.weight * solved.left)[:, None]], axis=1))
    scores = []
    for pull, precision, renewal, variance in zip(
        pulls, solved.doubt.precision, prior.renewal, prior.variance, strict=True
    ):
        expected = (precision - column_dots(pull[:, :-1], pull[:, :-1])) * unspent
        scores.append(variance * (renewal[:, None] * (pull[:, -1] ** 2 - expected)).sum(axis=0))
    score = jnp.column_stack([sites.scores[:, 0], *scores, sites.scores[:, 1:]])

    free_cells = jnp.maximum(cells * unspent - 1, 0.0)
    typical = jnp.exp(
        jnp.where(tile.observed, jnp.log(sites.weight + 1e-12), 0.0).sum(axis=1) / jnp.maximum(cells, 1.0)
    )
    typical = 0.5 * (typical + sites.weight.sum(axis=1) / jnp.maximum(cells, 1.0))
    noise_slope = jnp.sqrt(2 * sites.information[:, 0] / jnp.maximum(cells, 1.0)) * (
        1 if likelihood.dispersion_widens else -1
    )
    competing, skew = whittle_information(dynamics.states, prior.variance, free_cells, typical, noise_slope)
    of_spikes = jnp.pad(sites.information[:, 1:], ((0, 0), (competing.shape[1], 0)))
    more = (0, score.shape[1] - competing.shape[1])
    return (
        score,
        jnp.pad(competing, ((0, 0), more, more)) + of_spikes[:, None] * jnp.eye(score.shape[1]),
        jnp.pad(skew, ((0, 0), more)),
    )


def _mimicked(
    prior: chain.Chain, solved: Solution, curvature: Float[Array, "series cell"], tile: Tile, shared: Broadcast
) -> Float[Array, "cell rank"] | None:
    """One more pass applies W~ to the effects' sketch."""
    if shared.effects is None or not prior.decay:
        return None
    sketch = shared.effects.sketch[tile.group, tile.slots]
    return curvature.sum(axis=0)[:, None] * sketch - chain.weighted_sum(prior, solved.gains, sketch)


def _states(
    x: Float[Array, "series column cell"],
    prior: chain.Chain,
    solved: Solution,
    moments: guide.Moments,
    tile: Tile,
    shared: Broadcast,
) -> States:
    """The last states are `reading . (values - x theta - effects)` plus an error, so they move against both."""
    to_last = jnp.stack([jnp.append(jax.lax.cumprod(decay[1:], reverse=True), 1.0) for decay in prior.decay])
    reading = chain.smooth(prior, solved.gains, jnp.broadcast_to(to_last, (len(x), *to_last.shape))).free
    reading *= solved.sites.weight[:, None] * jnp.stack(prior.variance, axis=1)[..., None]
    given, of_theta = solved.given, (reading[:, :, None] * x[:, None]).sum(axis=-1)
    through = gram(of_theta, given.root)
    loading = -matmul(of_theta, moments.loading)
    with_theta = -matmul(through, given.root)
    among = gram(through, through) + jnp.stack([jnp.stack(row, axis=1) for row in solved.gains.last], axis=1)
    if shared.effects is not None:
        here = (tile.group, tile.slots)
        loading -= jnp.einsum("skc,cf->skf", reading, shared.effects.factor[here], precision="highest")
        net = reading - matmul(through, given.weighted)
        with_theta += matmul(gram(net * shared.effects.variance[here], given.weighted), given.root)
        among += gram(net * shared.effects.variance[here], net)
    pulls = [pull[:, 0] for pull in chain.pulls(prior, (solved.sites.weight * solved.left)[:, None])]
    path = jnp.stack(chain.paths(prior, pulls), axis=-1)
    return States(
        slot=jnp.full(len(x), tile.slots.max()),
        mean=path[:, -1],
        covariance=jnp.concatenate(
            [with_theta + gram(loading, moments.loading), among + gram(loading, loading)], axis=-1
        ),
        loading=loading,
        path=path.astype(jnp.float16),  # as runs keep them; NumPy is slow to convert
        path_sd=jnp.sqrt(_variance(solved, tile, shared)[0]).astype(jnp.float16),
        path_slot=jnp.where(tile.observed, tile.slots, -1),
    )
