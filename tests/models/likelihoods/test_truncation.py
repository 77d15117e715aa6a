"""`GivenSale` against sums over SciPy's probabilities."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from trainer.models.likelihoods import LIKELIHOODS
from trainer.models.likelihoods.truncation import GivenSale

UNITS = np.arange(1.0, 400.0)[:, None]
ETA, LOG_SIZE = np.array(list(itertools.product([-3.0, -1.0, 0.5, 2.5], [0.5, 3.0]))).T
STEP = 1e-5


def exact(name, eta=ETA, log_size=LOG_SIZE):
    """The log probability of each of UNITS."""
    mean, size = np.exp(eta), np.exp(log_size)
    whole = stats.poisson(mean) if name == "poisson" else stats.nbinom(size, size / (size + mean))
    return whole.logpmf(UNITS) - whole.logsf(0)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_densities_slopes_and_tails_equal_brute_force(name):
    given, chance = GivenSale(LIKELIHOODS[name]), np.exp(exact(name))
    parts = jax.jit(lambda *row: (given.log_prob(*row), given.expand(*row), given.log_tail(*row)))
    log_prob, found, log_tail = jax.device_get(parts(*np.broadcast_arrays(UNITS, ETA, LOG_SIZE)))
    likely = chance > 1e-4
    score = (exact(name, ETA + STEP) - exact(name, ETA - STEP)) / (2 * STEP)
    of_size = (exact(name, ETA, LOG_SIZE + STEP) - exact(name, ETA, LOG_SIZE - STEP)) / (2 * STEP)
    for actual, expected in (
        (log_prob, exact(name)),
        (found.log_prob, exact(name)),
        (found.score, score),
        (found.dispersion_score, of_size),
        (log_tail, np.log(np.cumsum(chance[::-1], axis=0)[::-1] + 1e-300)),
    ):
        np.testing.assert_allclose(np.broadcast_to(actual, likely.shape)[likely], expected[likely], atol=2e-3)
    np.testing.assert_allclose((chance * found.curvature).sum(axis=0), (chance * score**2).sum(axis=0), rtol=0.03)


def test_draws_are_never_zero_and_have_the_right_mean():
    given, eta = GivenSale(LIKELIHOODS["negative_binomial"]), np.array([-1.5, 0.5, 2.5])
    draws = given.sample(np.random.default_rng(0), np.tile(eta, (20_000, 1)), np.array(0.5))
    expected = (np.exp(exact("negative_binomial", eta, 0.5)) * UNITS).sum(axis=0)
    assert draws.min() == 1
    assert (np.abs(draws.mean(axis=0) - expected) < 5 * draws.std(axis=0) / np.sqrt(len(draws))).all()
