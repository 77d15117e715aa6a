"""With a Gaussian likelihood the guide's family holds the exact posterior, which brute force can then check."""

import contextlib
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from tests.fits import NO_DYNAMICS, engine_for, last, sales
from trainer.config import Columns, ModelConfig
from trainer.inference.series import scales
from trainer.models.likelihoods.base import Expansion
from trainer.models.likelihoods.poisson import Poisson

NOISE = 0.25


@dataclass(frozen=True)
class LogNormal(Poisson):
    def expand(self, units, eta, log_dispersion):
        miss = jnp.log1p(units) - eta
        log_prob = -0.5 * (miss / NOISE) ** 2 - np.log(NOISE * np.sqrt(2 * np.pi))
        return Expansion(log_prob, miss / NOISE**2, 0 * miss + NOISE**-2, 0 * miss, 0 * miss)

    def weight(self, units, eta, log_dispersion):
        return self.expand(units, eta, log_dispersion).curvature


def dense_prior(engine, observations, hyper):
    """The mean and covariance of every series' coefficients followed by every group's effects."""
    prior, tree = engine.problem.prior, observations.tree
    count, ancestors = len(tree.group), tree.group
    coefficients = np.kron(np.eye(count), prior.covariance(-1, hyper))
    for level in reversed(range(len(tree.parents))):
        coefficients += np.kron(ancestors[:, None] == ancestors, prior.covariance(level, hyper))
        ancestors = tree.parents[level][ancestors]
    coefficients += np.kron(np.ones((count, count)), np.diag(prior.top_sd**2))
    (spread, drift), (waves, variance) = prior.effect.at(hyper), engine.problem.trend
    effects = spread**2 * np.eye(len(waves)) + drift**2 * (waves * variance) @ waves.T
    covariance = block_diag(coefficients, *[effects] * (tree.group.max() + 1))
    mean = np.tile(prior.top_mean, (count, 1))
    if prior.slope is not None:
        mean[:, 0] += hyper[prior.slope] * observations.price_level(np.arange(count))
    return np.pad(mean.ravel(), (0, len(covariance) - len(coefficients))), covariance


def dense_data(observations):
    group, slots = observations.tree.group, observations.slots
    rows = observations.of(np.arange(len(group)))
    owner = np.repeat(np.arange(len(group)), rows.counts)
    x = observations.model.design(rows.slot, rows.columns)
    own = (np.eye(len(group))[owner][:, :, None] * x[:, None, :]).reshape(len(x), -1)
    return np.c_[own, np.eye((group.max() + 1) * slots)[group[owner] * slots + rows.slot]], np.log1p(rows.units)


@contextlib.contextmanager
def solving(model):
    """A ragged panel under two levels."""
    table = sales(products=14, periods=22, categories=4).sample(frac=0.85, random_state=0)
    table["department"], table["deal"] = table.category % 2, (table.time_period + table["product"]) % 3 == 0
    columns = Columns(hierarchy=["department", "category"], covariates=["deal"])
    with engine_for(table, columns=columns, model=model, likelihood=LogNormal(), rank=22) as (engine, observations):
        state = last(engine.train(engine.start(), 2e-4, 100))
        assert state.progress.distance <= 2e-4
        yield engine, observations, state


@pytest.fixture(scope="module", params=["series", "category"])
def solved(request):
    """The plain regression, with the elasticity free in each series or shared by a category."""
    with solving(ModelConfig(elasticity_level=request.param, **NO_DYNAMICS)) as found:
        yield found


def log_evidence(engine, observations, hyper):
    (mean, covariance), (design, response) = dense_prior(engine, observations, hyper), dense_data(observations)
    marginal = design @ covariance @ design.T + NOISE**2 * np.eye(len(design))
    return multivariate_normal.logpdf(response, design @ mean, marginal)


def test_block_solve_equals_the_dense_inverse(solved):
    engine, observations, state = solved
    mean, covariance = dense_prior(engine, observations, state.shared.hyper.astype(float))
    design, response = dense_data(observations)
    gain = np.linalg.solve(design @ covariance @ design.T + NOISE**2 * np.eye(len(design)), design @ covariance).T
    mean, covariance = mean + gain @ (response - design @ mean), covariance - gain @ design @ covariance

    seen = 0
    for index, marginals in engine.marginals(state):
        for at, series in enumerate(index):
            own = slice(3 * series, 3 * series + 3)
            np.testing.assert_allclose(marginals.mean[at], mean[own], atol=2e-4)
            np.testing.assert_allclose(marginals.covariance[at], covariance[own, own], rtol=2e-3, atol=2e-5)
            seen += 1
    assert seen == 14
    effects = state.shared.effects
    np.testing.assert_allclose(effects.mean.ravel(), mean[42:], atol=2e-4)
    whole = [np.diag(own) + factor @ factor.T for own, factor in zip(effects.variance, effects.factor, strict=True)]
    np.testing.assert_allclose(whole[0], covariance[42:64, 42:64], atol=2e-5)


def test_the_elbo_is_the_log_evidence(solved):
    engine, observations, state = solved
    assert state.progress.elbo == pytest.approx(log_evidence(engine, observations, state.shared.hyper), abs=0.02)


def test_hyperparameters_maximise_their_marginal_posterior(solved):
    engine, observations, state = solved
    prior, hyper = engine.problem.prior, state.shared.hyper.astype(float)

    def log_posterior(hyper):
        return log_evidence(engine, observations, hyper) + norm.logpdf(hyper, prior.hyper_mean, prior.hyper_sd).sum()

    slopes = [(log_posterior(hyper + step) - log_posterior(hyper - step)) / 2e-3 for step in 1e-3 * np.eye(len(hyper))]
    np.testing.assert_allclose(slopes, 0, atol=0.02)


def test_eliminating_the_states_equals_the_dense_inverse():
    """Here every state of every series and period is an unknown too."""
    with solving(ModelConfig(outliers=False)) as (engine, observations, state):
        parts = list(engine.marginals(state))
    order = np.argsort(np.concatenate([index for index, _ in parts]))
    found = jax.tree.map(lambda *values: np.concatenate(values)[order], *(marginals for _, marginals in parts))
    dynamics, slots, (count, columns) = observations.model.dynamics, observations.slots, found.mean.shape
    own_scales = scales.Posterior(jnp.array(found.scale_mean), found.scale_sd[..., None] ** 2 * jnp.eye(3))
    variances = dynamics.variances(np.asarray(scales.working_point(own_scales, dynamics), float))
    fading = dynamics.fading(np.arange(slots)[:, None] - np.arange(slots))

    mean, covariance = dense_prior(engine, observations, state.shared.hyper.astype(float))
    design, response = dense_data(observations)
    first, rows = len(mean), observations.of(np.arange(count))
    covariance = block_diag(covariance, *(fading[..., k] * own[k] for own in variances for k in range(2)))
    place = first + np.arange(count * 2 * slots).reshape(count, 2, slots)
    design, mean = np.pad(design, ((0, 0), (0, place.size))), np.pad(mean, (0, place.size))
    design[np.arange(len(design))[:, None], place[np.repeat(np.arange(count), rows.counts), :, rows.slot]] = 1
    marginal = design @ covariance @ design.T + NOISE**2 * np.eye(len(design))
    gain = np.linalg.solve(marginal, design @ covariance).T
    mean, covariance = mean + gain @ (response - design @ mean), covariance - gain @ design @ covariance

    np.testing.assert_allclose(state.shared.effects.mean.ravel(), mean[count * columns : first], atol=2e-4)
    for series in range(count):
        theta, states = series * columns + np.arange(columns), jax.tree.map(lambda a, at=series: a[at], found.states)
        latest, seen = place[series, :, states.slot], states.path_slot >= 0
        np.testing.assert_allclose(found.mean[series], mean[theta], atol=2e-4)
        np.testing.assert_allclose(found.covariance[series], covariance[np.ix_(theta, theta)], rtol=2e-3, atol=2e-5)
        np.testing.assert_allclose(states.mean, mean[latest], atol=2e-4)
        joint = covariance[np.ix_(latest, np.r_[theta, latest])]
        np.testing.assert_allclose(states.covariance, joint, rtol=2e-3, atol=2e-5)
        np.testing.assert_allclose(states.path[seen], mean[place[series]].T[states.path_slot[seen]], atol=2e-4)
