import numpy as np
import pytest
from trainer.posterior.markets.regression import MarketPaths, pool_markets

from trainer.posterior.markets import regression


def test_the_elimination_equals_one_dense_regression():
    rng, family, cosines, spread = np.random.default_rng(0), np.array([0, 1, 0, 0, 1]), 7, 0.3
    sales, columns, prior = (rng.normal(size=(5, *shape)) for shape in ((cosines,), (cosines, 2), (2,)))
    noise = regression._Noise(rng.uniform(0.5, 2, (5, cosines)), rng.uniform(0.5, 2, (2, cosines)))
    found = regression._given(sales, columns, family, prior, noise, spread)

    kept, kept_sd = regression.KEPT_PRIOR
    index, control = (np.einsum("mk,mn->mkn", columns[..., at], np.eye(5)).reshape(-1, 5) for at in (0, 1))
    mean, covariance = kept * prior.sum(axis=1), kept_sd**2 * prior @ prior.T + spread**2 * np.eye(5)
    waves = np.einsum("mn,mk,kl->mknl", family[:, None] == family, noise.shared[family], np.eye(cosines))
    errors = np.diag(noise.own.ravel()) + waves.reshape(len(index), -1) + control @ control.T
    gain = covariance @ index.T @ np.linalg.inv(index @ covariance @ index.T + errors)
    np.testing.assert_allclose(found.slopes[:, 0], mean + gain @ (sales.ravel() - index @ mean))
    np.testing.assert_allclose(found.variance, np.diag(covariance - gain @ index @ covariance))


def pooled(index, noise, elasticity):
    count = len(index)
    paths = elasticity * index + noise, index[..., None], np.ones(count), np.zeros(count, int), np.full(count, -3.0)
    return pool_markets(MarketPaths(*paths, None))


def test_intervals_hold_under_drifting_errors_and_prices():
    rng = np.random.default_rng(0)
    elasticity, (index, drift) = rng.normal(-1.5, 0.4, (400, 1)), rng.normal(0, 0.03, (2, 400, 60)).cumsum(axis=2)
    found = pooled(index, (drift + rng.normal(0, 0.05, drift.shape)) * rng.lognormal(0, 0.5, (400, 1)), elasticity)
    assert (np.abs(found.mean - elasticity[:, 0]) < 1.96 * found.sd).mean() == pytest.approx(0.95, abs=0.033)


def test_markets_with_the_same_prices_and_shocks_are_one_witness():
    rng = np.random.default_rng(0)
    index, shock = rng.normal(0, 0.1, (2, 1, 100))
    found = pooled(index.repeat(200, axis=0), shock + rng.normal(0, 0.02, (200, 100)), -1.5)
    assert found.shared_sd.mean() == pytest.approx(shock.std() / np.linalg.norm(index), rel=0.25)


def test_prices_that_never_move_leave_the_prior():
    found = pooled(np.zeros((20, 50)), np.random.default_rng(0).normal(0, 0.1, (20, 50)), -1.5)
    assert (found.kept, found.kept_sd) == pytest.approx(regression.KEPT_PRIOR)
