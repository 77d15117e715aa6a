from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from trainer.models.likelihoods import LIKELIHOODS
from trainer.models.likelihoods.censoring import expand_censored, log_prob_censored

LOG_DISPERSIONS = {
    "poisson": [0],
    "negative_binomial": [-10, -4, -2, -0.5, 0.1, 1, 3, 9, 16],
    "negative_binomial_linear": [-10, -3, 0, 2, 5, 12],
    "tweedie": [-3, -1, 0, 1, 3, 6],
}


def mixture_tails(purchases, needed):
    """Both tails of a Poisson number of standard exponential purchases."""
    count = np.arange(1, 1_500)[:, None]
    mass = stats.poisson.pmf(count, purchases)
    tail = (mass * special.gammaincc(count, needed)).sum(0) + stats.poisson.sf(count[-1], purchases)
    return tail, np.exp(-purchases) + (mass * special.gammainc(count, needed)).sum(0)


def exact_log_tail(name, units, eta, log_dispersion):
    mean, dispersion = np.exp(eta), np.exp(log_dispersion)
    if name == "tweedie":
        needed, purchases = 2 * units / (dispersion * np.sqrt(mean)), 2 * np.sqrt(mean) / dispersion
        tail, rest = mixture_tails(purchases, needed)
    elif name == "poisson":
        tail, rest = stats.poisson.sf(units - 1, mean), stats.poisson.cdf(units - 1, mean)
    else:
        size = dispersion if name == "negative_binomial" else mean / dispersion
        direct, mirrored = (units, size, mean / (mean + size)), (size, units, size / (mean + size))
        tail = np.where(mean < size, special.betainc(*direct), special.betaincc(*mirrored))
        rest = np.where(mean < size, special.betaincc(*direct), special.betainc(*mirrored))
    with np.errstate(divide="ignore", invalid="ignore"):  # in the branch not taken
        return np.where(tail < 0.5, np.log(tail), np.log1p(-rest))


def grid(*axes):
    return [axis.ravel().astype(np.float32) for axis in np.meshgrid(*axes)]


@cache
def expand(name):
    """`expand_censored`, on arguments padded to one length so that it compiles once."""
    compiled = jax.jit(partial(expand_censored, LIKELIHOODS[name]))

    def padded(*arguments):
        expansion = compiled(*(np.resize(argument, 4096) for argument in arguments))
        return jax.tree.map(lambda part: np.asarray(part)[: len(arguments[0])], expansion)

    return padded


def assert_close(actual, expected, relative, absolute):
    np.testing.assert_array_less(np.abs(actual - expected), relative * np.abs(expected) + absolute)


@pytest.mark.parametrize("name", LOG_DISPERSIONS)
def test_tail_and_its_derivatives_match_scipy(name):
    counts = [0.01, 0.3, 1, 4.5, 300] if name == "tweedie" else [1, 2, 3, 7, 30, 1e3, 1e6]
    distances = [-30, -10, -4, -2, -1, -0.3, 0, 0.3, 0.7, 1, 1.5, 2, 4, 8]
    units, distance, log_dispersion = grid(counts, distances, LOG_DISPERSIONS[name])
    variation = (np.sqrt(LIKELIHOODS[name].variance(np.log(units), log_dispersion)) / units).clip(max=1)
    eta = np.log(units) + distance * variation

    def exact(eta_step=0.0, dispersion_step=0.0):
        shifted = eta.astype(float) + eta_step * variation, log_dispersion.astype(float) + dispersion_step
        return exact_log_tail(name, units.astype(float), *shifted)

    representable = exact() > -150
    assert representable.mean() > 0.8
    units, eta, log_dispersion, variation = (x[representable] for x in (units, eta, log_dispersion, variation))
    expansion, step = expand(name)(units, eta, log_dispersion, True), 0.01
    assert exact().min() < -100
    assert exact().max() > -1e-12
    assert_close(expansion.log_prob, exact(), 2e-3, 1e-30)
    assert_close(expansion.score * variation, (exact(step) - exact(-step)) / (2 * step), 3e-3, 2e-4)
    bend = (exact(step) - 2 * exact() + exact(-step)) / step**2
    assert_close(expansion.curvature * variation**2, np.maximum(-bend, 0), 1e-2, 2e-3)
    assert_close(expansion.dispersion_score, (exact(0, step) - exact(0, -step)) / (2 * step), 5e-3, 2e-3 + 3e-7 * units)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "negative_binomial_linear"])
def test_tail_keeps_its_slope_where_probabilities_underflow(name):
    log_dispersion = {"poisson": 0.0, "negative_binomial": 3.0, "negative_binomial_linear": -1.0}[name]
    counts = np.arange(5_000, 5_400)
    size = np.exp(3.0) if name == "negative_binomial" else np.exp(2.0)
    terms = (
        stats.poisson.logpmf(counts, np.e)
        if name == "poisson"
        else stats.nbinom.logpmf(counts, size, size / (size + np.e))
    )
    expansion = expand(name)(*grid([5_000], [1.0], [log_dispersion]), True)
    assert expansion.log_prob[0] == pytest.approx(special.logsumexp(terms), rel=1e-5)
    assert expansion.score[0] > 10


@pytest.mark.parametrize("name", LOG_DISPERSIONS)
def test_everything_is_finite_at_the_extremes(name):
    arguments = grid([0, 1e-4, 0.3, 1, 2.5, 1e3, 1e6], np.linspace(-40, 25, 27), np.linspace(-10, 18, 15))
    expansion = expand(name)(*arguments, True)
    assert np.isfinite(expansion).all()
    assert (expansion.log_prob <= 0).all()
    assert (expansion.curvature >= 0).all()
    assert (expansion.dispersion_information >= 0).all()
    assert not np.array(expansion)[:, arguments[0] == 0].any()

    def total(eta, log_dispersion):
        return log_prob_censored(LIKELIHOODS[name], arguments[0], eta, log_dispersion, True).sum()

    assert np.isfinite(jax.jit(jax.grad(total, argnums=(0, 1)))(*arguments[1:])).all()


def test_only_censored_cells_use_the_tail():
    likelihood, censored = LIKELIHOODS["negative_binomial"], np.array([True, False, True, False])
    arguments = grid([3, 8], [1, 2], [2])
    expansion, plain = expand(likelihood.name)(*arguments, censored), jax.jit(likelihood.expand)(*arguments)
    np.testing.assert_allclose(np.array(expansion)[:, ~censored], np.array(plain)[:, ~censored], rtol=1e-5)
    assert (expansion.log_prob > plain.log_prob)[censored].all()
    log_prob = jax.jit(partial(log_prob_censored, likelihood))(*arguments, censored)
    np.testing.assert_allclose(log_prob, expansion.log_prob, rtol=1e-5)


@pytest.mark.parametrize("name", LOG_DISPERSIONS)
def test_every_part_broadcasts_over_nodes_series_and_periods(name):
    arguments = np.ones((4, 5)), np.ones((3, 4, 5)), np.ones((4, 1)), np.ones((4, 5), bool)
    assert {part.shape for part in jax.eval_shape(partial(expand_censored, LIKELIHOODS[name]), *arguments)} == {
        (3, 4, 5)
    }


def test_shards_with_different_numbers_of_censored_cells_agree_with_one_device():
    assert jax.device_count() == 4
    units, eta, log_dispersion = grid([1, 3, 8, 20], [0, 1, 2, 3], [0])
    censored, likelihood = np.arange(16) % 9 < 5, LIKELIHOODS["poisson"]
    rows, mesh = jax.P("series"), jax.sharding.Mesh(jax.devices(), ("series",))
    sharded = jax.jit(jax.shard_map(partial(expand_censored, likelihood), mesh=mesh, in_specs=rows, out_specs=rows))
    arguments = units, eta, log_dispersion, censored
    np.testing.assert_allclose(sharded(*arguments), expand("poisson")(*arguments), rtol=1e-4, atol=1e-6)


def test_offers_cannot_be_censored():
    with pytest.raises(NotImplementedError, match="bernoulli"):
        log_prob_censored(LIKELIHOODS["bernoulli"], 1.0, 0.0, 0.0, True)
