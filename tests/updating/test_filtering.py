"""The filter's algebra, against Gaussian conditioning on the dense joint."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from trainer.inference.result import EffectPosterior, NodePosterior, SharedPosterior
from trainer.models.model import SharedEffect
from trainer.models.terms.base import Spread
from trainer.updating.filtering import groups, series

EFFECT, SPREAD, DRIFT = SharedEffect("period", Spread(0.2), Spread(0.02)), 0.2, 0.1


def one_group(rng, slots, factors):
    """Its mean has two coefficients, which are the last two factors."""
    root = np.tril(rng.normal(size=(1, 2, 2))) + 2 * np.eye(2)
    top = NodePosterior(np.zeros((1, 2)), root @ root.mT, np.eye(2)[None])
    effects = EffectPosterior(rng.normal(size=(1, slots)), np.zeros((1, slots)), rng.normal(size=(1, slots, factors)))
    return SharedPosterior(np.zeros(0), np.zeros((0, 0)), (top,), root, effects)


def test_the_next_effect_has_the_fits_prior_given_the_earlier_ones():
    shared = one_group(np.random.default_rng(0), 30, 5)
    waves, variance = EFFECT.trend(31)
    prior = SPREAD**2 * np.eye(31) + DRIFT**2 * (waves * variance) @ waves.T
    weights = np.linalg.solve(prior[:30, :30], prior[:30, 30])
    found = groups.with_next_period(shared, EFFECT, SPREAD, DRIFT).effects
    assert found.mean[0, 30] == pytest.approx(weights @ shared.effects.mean[0], abs=1e-5)
    assert found.factor[0, 30, 3] ** 2 == pytest.approx(prior[30, 30] - prior[30, :30] @ weights, rel=1e-4)


def test_a_period_moves_series_and_effects_as_dense_conditioning_does():
    rng, count, factors = np.random.default_rng(1), 4, 6
    shared = groups.with_next_period(one_group(rng, 2, factors), EFFECT, SPREAD, DRIFT)
    root = rng.normal(size=(count, 2, 2))
    beliefs = series.Beliefs(
        np.zeros(count, int), rng.normal(size=(count, 2)), root @ root.mT, rng.normal(size=(count, 2, factors))
    )
    member, design, value, noise = np.array([0, 1, 3]), rng.normal(size=(3, 2)), rng.normal(size=3), 0.3

    eta = series.predict_eta(beliefs, member, design)
    loading = np.insert(eta.loading, factors - 2, 0, axis=1) + shared.effects.factor[0, -1]
    observed = series.Observed(value - eta.mean - shared.effects.mean[0, -1], 1 / (noise + eta.variance))
    weighted = loading.T * observed.precision
    after, change = groups.condition(shared, (), (weighted @ loading)[None], (weighted @ observed.residual)[None])
    found = series.condition(beliefs, member, design, loading, observed, change).joint

    on_factors = np.vstack(
        [np.insert(beliefs.loading, factors - 2, 0, axis=2).reshape(8, -1), shared.effects.factor[0]]
    )
    covariance = on_factors @ on_factors.T + block_diag(*beliefs.own, np.zeros((3, 3)))
    mean, rows = np.append(beliefs.mean, shared.effects.mean), np.zeros((3, 11))
    rows[np.arange(3)[:, None], 2 * member[:, None] + np.arange(2)], rows[:, -1] = design, 1
    gain = np.linalg.solve(rows @ covariance @ rows.T + noise * np.eye(3), rows @ covariance).T
    mean, covariance = mean + gain @ (value - rows @ mean), covariance - gain @ rows @ covariance
    np.testing.assert_allclose(np.append(found.mean, after.effects.mean), mean, atol=1e-4)
    np.testing.assert_allclose(found.covariance[1], covariance[2:4, 2:4], atol=1e-4)
    np.testing.assert_allclose(found.loading[1] @ after.effects.factor[0].T, covariance[2:4, 8:], atol=1e-4)
    np.testing.assert_allclose(after.effects.sd[0] ** 2, np.diag(covariance)[8:], atol=1e-4)


def test_evidence_on_one_group_reaches_the_others_through_their_parent():
    top = NodePosterior(np.zeros((1, 1)), np.ones((1, 1, 1)), np.ones((1, 1, 1)))
    leaves = NodePosterior(np.zeros((2, 1)), np.full((2, 1, 1), 2.0), np.ones((2, 1, 1)))
    shared = SharedPosterior(np.zeros(0), np.zeros((0, 0)), (top, leaves), np.sqrt(leaves.covariance), None)
    # The first group's mean is seen to be 3, with variance 1. It is the square root of 2 times its factor.
    precision, score = np.array([[[2.0]], [[0.0]]]), np.array([[3 * np.sqrt(2)], [0.0]])
    after, _ = groups.condition(shared, (np.zeros(2, int),), precision, score)
    np.testing.assert_allclose(after.levels[1].mean.ravel(), [2, 1])
    np.testing.assert_allclose(after.levels[1].covariance.ravel(), [2 / 3, 5 / 3])
    np.testing.assert_allclose(after.group_factor.ravel() ** 2, [2 / 3, 5 / 3], rtol=1e-6)
