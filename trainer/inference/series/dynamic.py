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

from trainer.fusion import Arrays, barrier, transpose
from trainer.inference.arrays import Broadcast, Local, States, Tile
from trainer.inference.linalg import apply, column_dots, combine, gram, matmul, mix_columns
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
START_VARIANCE = 0.05  # the first round's variance, so that a fast seller's sites follow its units, not its last fit
MIN_KEPT = 1e-4  # of 1 - leverage, below which float32 cannot tell it from 0
MAX_CAVITY_VARIANCE = 25.0  # a lone row's cavity is the prior, which can be as wide as a user likes
MAX_EXCESS = 15.0  # of a start over what the units suggest: after a step that overflowed, the last fit is no guide
MAX_STEP = 3.0  # of eta in a visit: as far as its rounds can have looked


class Regression(NamedTuple):
    """What stays the same through a visit's rounds."""

    x: Float[Array, "series column cell"]
    x_by_cell: Float[Array, "cell column series"]
    eta: Float[Array, "series cell"]  # without the states, before the step
    last_eta: Float[Array, "series cell"]  # as the series last left it
    deviation: Float[Array, "series column"]
    prior: chain.Chain


class Solution(NamedTuple):
    """The Gaussian posterior of coefficients and states given the sites."""

    sites: Sites
    gains: chain.Gains
    of_states: chain.Variances
    factor: guide.Factor
    residuals: Float[Array, "cell joint series"]  # what the states leave of the columns, and of the sites' values
    whitened: Float[Array, "cell joint series"]  # V times the former; and then the sites' values less eta's mean
    data_score: Float[Array, "series column"]
    step: Float[Array, "series column"]
    squares: Float[Array, " series"]  # residual' W~ residual, before the step

    @property
    def error(self) -> Float[Array, "cell series"]:
        """The sites' values less eta's mean."""
        return self.whitened[:, -1]


def update(
    likelihood: Likelihood,
    dynamics: Dynamics,
    tile: Tile,
    local: Local,
    scales: Float[Array, "series scale"],
    scale_variance: Float[Array, "series scale"],
    shared: Broadcast,
    unroll: int = 1,
) -> guide.Update:
    regression = _regression(likelihood, dynamics, tile, local, scales, shared, unroll)
    solved = _propagate(likelihood, dynamics, regression, scales, tile, shared)
    prior, weight = regression.prior, solved.gains.weight
    given = guide.Conditional(*solved.factor, transpose(solved.whitened[:, :-1]), solved.sites.weight)
    moments = guide.moments(given, tile, shared)
    score, information, skew = _scale_derivatives(likelihood, dynamics, prior, solved, tile, shared)

    # Part of the step only answers the last shared step. It is taken whole, and the rest may be damped.
    answer = guide.follow(given, tile, shared)
    followed = local.deviation + answer
    step = solved.step - answer
    data_score = solved.data_score - apply(given.information, answer)
    reach = jnp.abs(jnp.where(tile.observed, combine(step, regression.x), 0.0)).max(axis=1)

    squares = solved.squares - (answer * (solved.data_score + data_score)).sum(axis=1)
    log_evidence = solved.sites.log_scale + 0.5 * (jnp.log(solved.gains.shrink).sum(axis=0) - squares)
    log_evidence -= 0.5 * (given.information * given.covariance).sum(axis=(1, 2))
    curvature = _curvature_bound(dynamics, prior, weight)
    states = partial(_states, regression, solved, given, moments, tile, shared)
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
        coupling=(solved.residuals[:, :-1] * weight[:, None]).sum(axis=-1),
        cell_score=(weight * solved.error).sum(axis=-1),
        curvature=curvature,
        schur_term=_schur_term(prior, solved, curvature, tile, shared),
        states=jax.lax.cond(shared.last, states, lambda: _blank(states)) if dynamics.states else None,
    )


def _regression(
    likelihood: Likelihood,
    dynamics: Dynamics,
    tile: Tile,
    local: Local,
    scales: Float[Array, "series scale"],
    shared: Broadcast,
    unroll: int,
) -> Regression:
    x = guide.design(tile, shared)
    mean, mean_step = guide.prior_mean(tile, shared)
    eta, last_eta = (
        jnp.where(tile.observed, guide.predictor(x, local.deviation + mean - lag * mean_step, tile, shared, lag), 0.0)
        for lag in (0.0, 1.0)
    )
    last_eta = jnp.minimum(last_eta, least_squares(likelihood, tile)[0] + MAX_EXCESS)
    shock_variance = dynamics.shock_variance(scales, jnp)[:, None]
    eta += likelihood.shock_selection(last_eta, shock_variance, scales[:, DISPERSION, None])
    prior = chain.prior(dynamics.states, jax.lax.cummax(tile.slots), scales[:, dynamics.steps], unroll)
    return Regression(x, transpose(x), eta, last_eta, local.deviation, prior)


def _propagate(
    likelihood: Likelihood,
    dynamics: Dynamics,
    regression: Regression,
    scales: Float[Array, "series scale"],
    tile: Tile,
    shared: Broadcast,
) -> Solution:
    """The rounds start from eta as it was last left: a fast seller that moved with its group would be all spikes."""
    last_eta = regression.last_eta
    state_variance = sum(regression.prior.variance, jnp.zeros(len(last_eta)))
    alone = Gaussian(last_eta, jnp.zeros_like(last_eta) + (state_variance + START_VARIANCE)[:, None])
    guess = barrier(first_guess(likelihood, tile, alone, scales[:, DISPERSION, None]))
    response, weight = least_squares(likelihood, tile)

    @jax.jit  # traced once, for its shapes and for the loop
    def fit(cavity: Gaussian, near: Gaussian, spikes: Array) -> Solution:
        sites = fit_sites(likelihood, tile, cavity, near, scales, spikes if dynamics.spikes else None)
        sites = sites._replace(
            weight=jnp.where(shared.starting, weight, sites.weight),
            value=jnp.where(shared.starting, jnp.where(tile.observed, response, 0.0), sites.value),
        )
        return _solve(regression, sites, tile, shared)

    def one_round(index: Array, last: Solution) -> Solution:
        cavity = _cavity(last, tile, shared)
        later = (cavity, last.sites.ordinary.posterior(cavity))
        chosen = jax.tree.map(lambda a, b: jnp.where((index > 0) & tile.observed, a, b), later, (alone, guess))
        return fit(*barrier(chosen), (index > 0) | (last_eta < SLOW_ETA))

    # One loop from a blank start compiles the round once.
    blank = _blank(partial(fit, alone, guess, tile.observed))
    return jax.lax.fori_loop(0, jnp.where(shared.starting, 1, ROUNDS), one_round, blank)


def _blank(function: Callable[[], Arrays]) -> Arrays:
    """Zeros in the form of its result."""
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(function))


def _solve(regression: Regression, sites: Sites, tile: Tile, shared: Broadcast) -> Solution:
    """Generalised least squares: one pass of the filter over the columns and the residual gives X' W~ [X, r]."""
    prior = regression.prior
    gains = chain.gains(prior, transpose(sites.weight))
    columns = jnp.concatenate([regression.x_by_cell, transpose(sites.value - regression.eta)[:, None]], axis=1)
    innovations = chain.innovations(prior, gains, columns)
    products = chain.products(prior, gains, innovations)
    factor = guide.factorise(products[:, :-1, :-1], tile, shared)
    data_score, step = guide.newton_step(factor.root, products[:, -1, :-1], regression.deviation, tile, shared)

    # One product whitens the columns' residuals, and takes the step off that of the sites' values.
    residuals = chain.residuals(prior, gains, innovations)
    rows = jnp.concatenate([factor.root, -step[:, None]], axis=1)
    last_row = jnp.broadcast_to(jnp.arange(rows.shape[1]) == rows.shape[1] - 1, rows.shape[:2])
    whitened = mix_columns(jnp.concatenate([rows, last_row[..., None]], axis=2), residuals)
    of_states = chain.variances(prior, gains)
    return Solution(sites, gains, of_states, factor, residuals, whitened, data_score, step, products[:, -1, -1])


def _variance(solved: Solution, tile: Tile, shared: Broadcast) -> tuple[Array, Array]:
    """Eta's variance v, and 1 - W v. Of the effects only their own noise counts: series follow their slow waves."""
    weight = solved.gains.weight
    of_coefficients = column_dots(solved.whitened[:, :-1], solved.whitened[:, :-1])
    variance = solved.of_states.variance + of_coefficients
    kept = jnp.maximum(solved.of_states.kept - weight * of_coefficients, MIN_KEPT)
    if shared.effects is None:
        return variance, kept
    of_effect = kept**2 * shared.effects.variance[tile.group, tile.slots, None]
    return variance + of_effect, jnp.maximum(kept - weight * of_effect, 0.05 * kept)


def _cavity(solved: Solution, tile: Tile, shared: Broadcast) -> Gaussian:
    """Eta's posterior with the cell's own site taken out."""
    variance, kept = _variance(solved, tile, shared)
    variance = transpose(barrier(jnp.clip(variance / kept, MIN_VARIANCE, MAX_CAVITY_VARIANCE)))
    return Gaussian(solved.sites.value - transpose(solved.error) * (1 + variance * solved.sites.weight), variance)


def _scale_derivatives(
    likelihood: Likelihood, dynamics: Dynamics, prior: chain.Chain, solved: Solution, tile: Tile, shared: Broadcast
) -> tuple[Float[Array, "series scale"], Float[Array, "series scale scale"], Float[Array, "series scale"]]:
    """The score, the information and the third derivative of each series' scales."""
    sites = solved.sites
    cells = tile.observed.sum(axis=1).astype(jnp.float32)
    divisor = jnp.maximum(cells, 1.0)
    unspent = jnp.ones_like(cells)  # the share of the cells' information that the effects leave
    if shared.effects is not None:
        leverage = solved.gains.weight * solved.of_states.kept * shared.effects.variance[tile.group, tile.slots, None]
        unspent -= jnp.minimum(leverage, 1.0).sum(axis=0) / divisor
    score = jnp.column_stack([sites.scores[:, 0], *_step_scores(prior, solved, tile, unspent), sites.scores[:, 1:]])

    free_cells = jnp.maximum(cells * unspent - 1, 0.0)
    geometric_mean = jnp.exp(jnp.where(tile.observed, jnp.log(sites.weight + 1e-12), 0.0).sum(axis=1) / divisor)
    typical_weight = 0.5 * (geometric_mean + sites.weight.sum(axis=1) / divisor)
    noise_slope = jnp.sqrt(2 * sites.information[:, 0] / divisor) * (1 if likelihood.dispersion_widens else -1)
    competing, skew = whittle_information(dynamics.states, prior.variance, free_cells, typical_weight, noise_slope)
    of_spikes = jnp.pad(sites.information[:, 1:], ((0, 0), (competing.shape[1], 0)))
    more = (0, score.shape[1] - competing.shape[1])
    information = jnp.pad(competing, ((0, 0), more, more)) + of_spikes[:, None] * jnp.eye(score.shape[1])
    return score, information, jnp.pad(skew, ((0, 0), more))


def _step_scores(prior: chain.Chain, solved: Solution, tile: Tile, unspent: Float[Array, " series"]) -> list[Array]:
    """A state's log step has the score `sum q (r^2 - N)`, less what the coefficients and effects took of N.

    Only the steps after a series' first row count. Where it starts is the baseline's affair, and a series that is far
    smaller than its group would otherwise pass for one with a wild level.
    """
    by_state = chain.scores(prior, solved.whitened * solved.gains.weight[:, None])
    begun = jnp.arange(len(tile.slots))[:, None] > tile.observed.argmax(axis=1)
    found = []
    for at, r in enumerate(by_state):
        expected = (solved.of_states.precision[at] - column_dots(r[:, :-1], r[:, :-1])) * unspent
        excess = barrier(begun * (r[:, -1] ** 2 - expected))
        found.append(prior.variance[at] * jnp.dot(prior.renewal[at], excess, precision="highest"))
    return found


def _curvature_bound(
    dynamics: Dynamics, prior: chain.Chain, weight: Float[Array, "cell series"]
) -> Float[Array, " cell"]:
    """A diagonal above the sum of the series' W~: no path of the states has less variance than their fastest wave."""
    fastest = sum(
        variance * (1 - state.rho) / (1 + state.rho)
        for state, variance in zip(dynamics.states, prior.variance, strict=True)
    )
    return (weight / (1 + weight * fastest)).sum(axis=-1)


def _schur_term(
    prior: chain.Chain, solved: Solution, curvature: Float[Array, " cell"], tile: Tile, shared: Broadcast
) -> Float[Array, "cell rank"] | None:
    """What eliminating the states takes off that diagonal, times the effects' sketch."""
    if shared.effects is None or not prior.decay:
        return None
    sketch = shared.effects.sketch[tile.group, tile.slots]
    return curvature[:, None] * sketch - chain.weighted_sum(prior, solved.gains, sketch)


def _states(
    regression: Regression,
    solved: Solution,
    given: guide.Conditional,
    moments: guide.Moments,
    tile: Tile,
    shared: Broadcast,
) -> States:
    """The last states are `reading . (values - x theta - effects)` plus an error, so they move against both."""
    prior, gains = regression.prior, solved.gains
    to_last = jnp.stack([jnp.append(jax.lax.cumprod(decay[1:], reverse=True), 1.0) for decay in prior.decay], axis=1)
    reading = chain.residuals(prior, gains, chain.innovations(prior, gains, to_last[..., None]))
    reading = transpose(reading * gains.weight[:, None] * jnp.stack(prior.variance))
    of_theta = gram(reading, regression.x)
    through = gram(of_theta, given.root)
    loading = -matmul(of_theta, moments.loading)
    with_theta = -matmul(through, given.root)
    among = gram(through, through) + jnp.stack([jnp.stack(row, axis=1) for row in gains.last], axis=1)
    if shared.effects is not None:
        here = (tile.group, tile.slots)
        loading -= jnp.einsum("skc,cf->skf", reading, shared.effects.factor[here], precision="highest")
        net = reading - matmul(through, given.weighted)
        with_theta += matmul(gram(net * shared.effects.variance[here], given.weighted), given.root)
        among += gram(net * shared.effects.variance[here], net)
    paths = chain.paths(prior, chain.scores(prior, gains.weight * solved.error))
    path = jnp.stack([path.T for path in paths], axis=-1)
    covariance = [with_theta + gram(loading, moments.loading), among + gram(loading, loading)]
    return States(
        slot=jnp.full(len(path), tile.slots.max()),
        mean=path[:, -1],
        covariance=jnp.concatenate(covariance, axis=-1),
        loading=loading,
        path=path.astype(jnp.float16),  # as runs keep them; NumPy is slow to convert
        path_sd=jnp.sqrt(_variance(solved, tile, shared)[0]).T.astype(jnp.float16),
        path_slot=jnp.where(tile.observed, tile.slots, -1),
    )
