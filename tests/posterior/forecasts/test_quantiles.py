import itertools

import numpy as np
import pytest
from scipy import stats

from trainer.models.likelihoods import LIKELIHOODS
from trainer.posterior.forecasts.quantiles import Predictive

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
DRAWS = 60_000
TOLERANCE = 0.015  # in probability; Monte Carlo error alone reaches about 0.008


@pytest.mark.parametrize(
    ("name", "dispersions"),
    [
        ("poisson", [0.0]),
        ("negative_binomial", [-1.0, 1.0, 5.0]),
        ("negative_binomial_linear", [-1.0, 1.0]),
        ("tweedie", [-4.0, -1.0, 1.0]),
        ("bernoulli", [0.0]),
    ],
)
def test_quantiles_and_mean_agree_with_simulation(name, dispersions):
    likelihood, rng = LIKELIHOODS[name], np.random.default_rng(0)
    eta, sd, dispersion = np.array(list(itertools.product([-2, 1, 3.4, 8], [0.01, 0.2, 0.7], dispersions))).T
    mean, quantiles = Predictive(likelihood, eta, sd**2, dispersion, np.full(len(eta), 0.15)).summarise(LEVELS)
    shape = (DRAWS, len(eta))
    draws = likelihood.sample(rng, rng.normal(eta, sd, shape), rng.normal(dispersion, 0.15, shape))
    assert (np.abs(draws.mean(axis=0) - mean) < 5 * draws.std(axis=0) / np.sqrt(DRAWS)).all()
    for level, quantile in zip(LEVELS, quantiles.T, strict=True):
        assert (draws < quantile).mean(axis=0).max() < level + TOLERANCE
        assert (draws <= quantile).mean(axis=0).min() > level - TOLERANCE


def test_a_certain_mean_gives_the_negative_binomials_own_quantiles():
    mean, zero = np.array([0.1, 2, 9, 40, 700, 1e6]), np.zeros(6)
    predictive = Predictive(LIKELIHOODS["negative_binomial"], np.log(mean), zero, zero + np.log(4), zero)
    expected = stats.nbinom.ppf(LEVELS, 4, 4 / (4 + mean[:, None]))
    np.testing.assert_allclose(predictive.summarise(LEVELS)[1], expected, rtol=1e-3)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_extreme_rows_stay_finite_and_ordered(name):
    cases = np.array(list(itertools.product([-500, -20, 0, 30, 500], [0, 4, 1e4], [-10, 0, 16], [0, 3])), float)
    mean, quantiles = Predictive(LIKELIHOODS[name], *cases.T).summarise(LEVELS)
    assert np.isfinite(mean).all() and np.isfinite(quantiles).all()
    assert (np.diff(quantiles, prepend=0) >= 0).all()
