"""The Kalman passes against dense matrices, on a calendar with gaps and with cells that were not observed."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trainer.inference.series import chain
from trainer.models.dynamics import Dynamics, State

STATES = (State("slow", 40.0, 0.1), State("fast", 2.0, 0.2))
SLOTS = np.array([0, 1, 2, 5, 6, 6, 7, 20, 21, 23, 24])
RNG = np.random.default_rng(0)
WEIGHT = RNG.gamma(2.0, size=(3, len(SLOTS))) * [[0.1], [10.0], [1000.0]] * (RNG.random((3, len(SLOTS))) > 0.25)
COLUMNS, LOG_STEPS = RNG.normal(size=(3, 2, len(SLOTS))), RNG.normal(-2, 0.5, (3, 2))


@pytest.fixture(scope="module", params=[1, 4], ids=["rolled", "unrolled"])
def found(request):
    """In float32, as in a fit."""

    @jax.jit
    def passes(weight, columns, log_steps):
        prior = chain.prior(STATES, jnp.asarray(SLOTS), log_steps, request.param)
        gains = chain.gains(prior, weight.T)
        innovations = chain.innovations(prior, gains, columns.T)
        residuals = chain.residuals(prior, gains, innovations)
        scores = chain.scores(prior, weight.T * residuals[:, 0])
        return {
            "prior": prior,
            "gains": gains,
            "variances": chain.variances(prior, gains),
            "products": chain.products(prior, gains, innovations),
            "many_products": chain.products(prior, gains, jnp.tile(innovations, (1, 9, 1))),
            "residuals": residuals.T,
            "scores": scores,
            "paths": [path.T for path in chain.paths(prior, scores)],
            "weighted_sum": chain.weighted_sum(prior, gains, columns[0].T),
        }

    return SimpleNamespace(**jax.device_get(passes(WEIGHT, COLUMNS, LOG_STEPS)))


def dense(log_steps=LOG_STEPS):
    """Each state's prior covariance K (state x series x cell x cell), and W~."""
    dynamics = Dynamics(STATES)
    variances = dynamics.variances(np.c_[np.zeros(3), log_steps])
    each = np.einsum("sk,abk->ksab", variances, dynamics.fading(SLOTS[:, None] - SLOTS))
    weights = WEIGHT[:, :, None] * np.eye(len(SLOTS))
    return each, np.linalg.solve(np.eye(len(SLOTS)) + weights @ each.sum(axis=0), weights)


def assert_close(actual, expected):
    """Relative to the largest value of each series, whose weights differ ten thousandfold."""
    scale = np.abs(expected).max(axis=tuple(range(1, expected.ndim)), keepdims=True)
    np.testing.assert_allclose(actual / scale, expected / scale, atol=1e-4)


def test_the_smoother_applies_the_dense_weights(found):
    _, precision = dense()
    assert (WEIGHT == 0).any()
    assert_close(WEIGHT[:, None] * found.residuals, COLUMNS @ precision)
    assert_close(WEIGHT * found.variances.kept.T, np.diagonal(precision, axis1=1, axis2=2))
    assert_close(found.products, COLUMNS @ precision @ COLUMNS.mT)
    assert_close(found.many_products, np.tile(found.products, (1, 9, 9)))
    assert_close(found.weighted_sum.T, COLUMNS[0] @ precision.sum(axis=0))


def test_paths_and_variances_are_the_dense_posteriors(found):
    each, precision = dense()
    for path, covariance in zip(found.paths, each, strict=True):
        assert_close(path, (COLUMNS[:, :1] @ precision @ covariance)[:, 0])
    whole = each.sum(axis=0)
    assert_close(found.variances.variance.T, np.diagonal(whole - whole @ precision @ whole, axis1=1, axis2=2))
    to_last = each[:, :, -1].swapaxes(0, 1)
    last = to_last[:, :, -1:] * np.eye(2) - to_last @ precision @ to_last.mT
    assert_close(np.array(found.gains.last).transpose(2, 0, 1), last)


def test_the_scores_of_the_log_steps_are_the_slopes_of_the_evidence(found):
    def log_evidence(log_steps):
        each, precision = dense(log_steps)
        determinant = np.linalg.slogdet(np.eye(len(SLOTS)) + WEIGHT[:, :, None] * each.sum(axis=0))[1]
        return -0.5 * (determinant + np.einsum("sa,sab,sb->s", COLUMNS[:, 0], precision, COLUMNS[:, 0]))

    for at, step in enumerate(1e-5 * np.eye(2)):
        surplus = found.scores[at].T ** 2 - found.variances.precision[at].T
        score = found.prior.variance[at] * (found.prior.renewal[at] * surplus).sum(axis=1)
        slope = (log_evidence(LOG_STEPS + step) - log_evidence(LOG_STEPS - step)) / 2e-5
        np.testing.assert_allclose(score, slope, rtol=1e-3)
