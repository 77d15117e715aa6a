from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from trainer.models.likelihoods import LIKELIHOODS

COUNTS = [0, 1, 2, 3, 7, 30, 1e3, 1e6]
LOG_DISPERSIONS = {
    "poisson": [0],
    "negative_binomial": [-10, -3, 0, 0.7, 3, 9, np.log(1e8)],
    "negative_binomial_linear": [-10, -3, 0, 3, 9],
    "tweedie": [-6, -2, 0, 3],
    "bernoulli": [0],
}
DISPERSED = ["negative_binomial", "negative_binomial_linear", "tweedie"]


def exact_log_prob(name, units, eta, log_dispersion):
    mean, dispersion = np.exp(eta), np.exp(log_dispersion)
    if name == "poisson":
        return stats.poisson.logpmf(units, mean)
    if name == "bernoulli":
        return stats.bernoulli.logpmf(units, special.expit(eta))
    if name == "tweedie":  # a non-central chi-square with no degrees of freedom, scaled
        purchases, scale = 2 * np.sqrt(mean) / dispersion, dispersion * np.sqrt(mean) / 2
        scaled = np.where(units > 0, units, 1) / scale
        bessel = special.ive(1, 2 * np.sqrt(purchases * scaled)) * np.sqrt(purchases / scaled) / scale
        return np.where(units > 0, np.log(bessel) - (np.sqrt(scaled) - np.sqrt(purchases)) ** 2, -purchases)
    size = dispersion if name == "negative_binomial" else mean / dispersion
    return stats.nbinom.logpmf(units, size, size / (size + mean))


def exact_slopes(name, units, eta, log_dispersion):
    mean = np.exp(eta)
    if name.startswith("negative_binomial"):
        size = np.exp(log_dispersion if name == "negative_binomial" else eta - log_dispersion)
        by_mean = size * (units - mean) / (size + mean)
        by_size = size * (special.digamma(units + size) - special.digamma(size) - np.log1p(mean / size)) - by_mean
        return (by_mean, by_size) if name == "negative_binomial" else (by_mean + by_size, -by_size)
    step = 1e-4
    return [
        (
            exact_log_prob(name, units, eta + step * a, log_dispersion + step * b)
            - exact_log_prob(name, units, eta - step * a, log_dispersion - step * b)
        )
        / (2 * step)
        for a, b in [(1, 0), (0, 1)]
    ]


def grid(*axes):
    return [axis.ravel().astype(np.float32) for axis in np.meshgrid(*axes)]


def cases(name):
    offsets = [-6, -1, -0.14, -0.1, -0.003, 0, 0.003, 0.1, 0.14, 1, 4]
    units, offset, log_dispersion = grid([0, 1] if name == "bernoulli" else COUNTS, offsets, LOG_DISPERSIONS[name])
    return units, np.log(np.maximum(units, 1)) + offset, log_dispersion


@cache
def evaluate(name):
    likelihood = LIKELIHOODS[name]
    gradient = jax.grad(lambda *arguments: likelihood.log_prob(*arguments).sum(), argnums=(1, 2))
    return jax.jit(lambda *x: (likelihood.expand(*x), likelihood.log_prob(*x), gradient(*x), likelihood.weight(*x)))


def assert_close(actual, expected, slack):
    np.testing.assert_array_less(np.abs(actual - expected), 3e-4 * np.abs(expected) + slack)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_values_and_slopes_match_scipy_in_float32(name):
    arguments = cases(name)
    expansion, log_prob, gradient, weight = evaluate(name)(*arguments)
    assert log_prob.dtype == jnp.float32
    exact = [argument.astype(float) for argument in arguments]
    score, dispersion_score = exact_slopes(name, *exact)
    rounding = 3e-7 * np.asarray(expansion.curvature)  # what the last bit of exp(eta) does to a score
    for value in (log_prob, expansion.log_prob):
        assert_close(value, exact_log_prob(name, *exact), 1e-4)
    assert_close(expansion.score, score, 1e-4 + rounding)
    assert_close(expansion.dispersion_score, dispersion_score, 2e-4)
    autodiff_rounding = 3e-7 * np.maximum(exact[0], np.exp(exact[1]))  # it subtracts terms as large as these
    assert_close(gradient[0], score, 1e-3 + autodiff_rounding)
    assert_close(gradient[1], dispersion_score, 1e-3 + autodiff_rounding)
    np.testing.assert_allclose(weight, expansion.curvature, rtol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "tweedie", "bernoulli"])
def test_curvature_is_the_slope_of_the_score(name):
    units, eta, log_dispersion = arguments = cases(name)
    above, below = (
        exact_slopes(name, units.astype(float), eta.astype(float) + step, log_dispersion.astype(float))[0]
        for step in (0.02, -0.02)
    )
    np.testing.assert_allclose(evaluate(name)(*arguments)[0].curvature, (below - above) / 0.04, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_everything_is_finite_at_the_extremes(name):
    units = [0, 1] if name == "bernoulli" else [0, 1e-4, 0.3, 1, 2.5, 1e3, 1e6]
    outputs = evaluate(name)(*grid(units, np.linspace(-40, 25, 27), np.linspace(-10, 18, 15)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs))
    expansion, *_, weight = outputs
    assert (weight > 0).all()
    assert (expansion.dispersion_information >= 0).all()


@pytest.mark.parametrize("name", DISPERSED)
def test_information_is_the_variance_of_the_score(name):
    if name == "tweedie":
        roots = np.linspace(0, 80, 40_001)
        units, widths = roots**2, np.where(roots > 0, 2 * roots * roots[1], 1)
    else:
        units, widths = np.arange(40_001.0), 1
    for eta, log_dispersion in zip(*grid([-3, 0, 2, 5], [-2.5, -1, 0, 1, 3]), strict=True):
        expansion = evaluate(name)(units.astype(np.float32), eta, log_dispersion)[0]
        exact = (name, units, float(eta), float(log_dispersion))
        mass = np.exp(exact_log_prob(*exact)) * widths
        score, dispersion_score = exact_slopes(*exact)
        assert mass.sum() == pytest.approx(1, abs=1e-3)
        assert float(expansion.dispersion_information[0]) == pytest.approx(mass @ dispersion_score**2, rel=0.15)
        assert mass @ np.asarray(expansion.curvature) == pytest.approx(mass @ score**2, rel=0.15)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_draws_have_the_stated_mean_and_variance(name):
    likelihood, draws = LIKELIHOODS[name], 200_000
    eta, log_dispersion = np.array([-1.0, 2.0]), np.array([0.5, -0.5])
    units = likelihood.sample(np.random.default_rng(0), np.tile(eta, (draws, 1)), log_dispersion)
    squares = (units - likelihood.mean(eta)) ** 2
    assert (abs(units.mean(0) - likelihood.mean(eta)) < 4 * units.std(0) / draws**0.5).all()
    assert (abs(squares.mean(0) - likelihood.variance(eta, log_dispersion)) < 4 * squares.std(0) / draws**0.5).all()
    assert np.isfinite(likelihood.sample(np.random.default_rng(0), np.array([-40.0, 60.0]), log_dispersion)).all()


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_every_part_broadcasts_over_nodes_series_and_periods(name):
    expansion = jax.eval_shape(LIKELIHOODS[name].expand, jnp.ones((4, 5)), jnp.ones((3, 4, 5)), jnp.ones((4, 1)))
    assert {part.shape for part in expansion} == {(3, 4, 5)}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_working_response_rises_with_units_and_has_a_bounded_weight(name):
    units, typical = ([0.0, 1.0], 0.3) if name == "bernoulli" else (COUNTS, 30.0)
    guess, weight = LIKELIHOODS[name].working_response(jnp.array(units), jnp.array(typical))
    assert (np.diff(guess) > 0).all()
    assert ((weight > 0) & (weight <= 20)).all()


def test_tweedie_gives_the_same_slopes_in_grams_as_in_kilograms():
    units, eta, log_dispersion = grid([0, 0.2, 3.5], [-1, 1], [-2, 1])
    kilograms = evaluate("tweedie")(units, eta, log_dispersion)[0]
    grams = evaluate("tweedie")(1000 * units, eta + np.log(1000), log_dispersion + 0.5 * np.log(1000))[0]
    np.testing.assert_allclose(grams[1:], kilograms[1:], rtol=1e-4, atol=1e-5)
