"""The program and the engine are derived separately from one declaration. Their ELBOs must agree."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Trace_ELBO
from numpyro.infer.inspect import get_model_relations
from scipy import stats

from tests.fits import NO_DYNAMICS, PLAIN, engine_for, last, sales
from tests.programs import prior_predictive
from trainer.config import Columns, ModelConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.inference.batching.buckets import EMPTY
from trainer.inference.shared.tree import solve_tree
from trainer.models.evidence import Evidence
from trainer.models.program import Program
from trainer.models.program_data import from_observations, from_sample
from trainer.posterior.storage.data_summary import own_summary
from trainer.runtime.fitting import observe
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import start

PARTICLES = 4000


def observed(table, columns=None, **model):
    job = Job(table, None, columns or Columns(), model=ModelConfig(**model))
    return observe(job, read_panel(table, job.columns, ReadOptions()), start(job.cluster))


def program_of(observations):
    return Program(observations.model, from_observations(observations))


def gaussian(site, mean, covariance, by_slot=False):
    normal = dist.MultivariateNormal(mean, scale_tril=np.linalg.cholesky(covariance))
    value = normal.sample(numpyro.prng_key())
    log_density = normal.log_prob(value)
    point = dist.Delta(value.T, log_density / value.shape[1]) if by_slot else dist.Delta(value, log_density, 1)
    numpyro.sample(site, point)
    return value


def engine_guide(engine, state, program):
    """The engine's guide written out with dense matrices, and its log dispersions."""
    shared, data, prior = state.shared, program.data, program.prior
    hyper, group = shared.hyper.astype(float), data.group
    mean, log_dispersion, inflation = np.zeros((len(group), 2)), np.zeros(len(group)), np.zeros(len(group))
    for series, marginals in engine.marginals(state):
        mean[series], log_dispersion[series] = marginals.mean, marginals.scale_mean[:, 0]
    for bucket, local in zip(engine.buckets, state.local, strict=True):
        inflation[bucket.series[bucket.series != EMPTY]] = np.exp(local.log_inflation)[bucket.series != EMPTY]

    x = np.c_[np.ones(len(data.slot)), data.columns]
    eta = data.offset + (x * mean[data.series]).sum(axis=1) + shared.effects.mean[group[data.series], data.slot]
    weight = program.model.likelihood.weight(data.units, eta, log_dispersion[data.series]) * inflation[data.series]
    coupling, information = np.zeros((len(group), data.slots, 2)), np.zeros((len(group), 2, 2))
    coupling[data.series, data.slot] = weight[:, None] * x
    np.add.at(information, data.series, coupling[data.series, data.slot][:, :, None] * x[:, None, :])
    covariance = np.linalg.inv(information + np.linalg.inv(prior.covariance(-1, hyper)))

    top, groups = solve_tree(prior, hyper, engine.problem.tree, shared.group_precision, shared.group_shift)
    own, of_mean = np.split(shared.effects.factor.astype(float), [-2], axis=-1)
    response = of_mean @ np.linalg.inv(shared.factor)
    (spread, drift), (waves, variance) = prior.effect.at(hyper), program.model.effect.trend(data.slots)
    trend_variance = 1 / (spread**-2 + 1 / (drift**2 * variance))

    def times(matrices, vectors):
        return (matrices @ vectors[..., None])[..., 0]

    def guide():
        moved = gaussian("global_mean", top.mean, top.covariance) - top.mean
        left = groups.covariance - groups.pull @ top.covariance @ groups.pull.mT
        moved = gaussian("mean[category]", shared.mean + times(groups.pull, moved), left) - shared.mean
        noise = own @ own.mT + shared.effects.variance[:, :, None] * np.eye(data.slots)
        effects = gaussian("period_effect", shared.effects.mean + times(response, moved), noise, by_slot=True)
        gaussian("period_trend", effects @ waves * trend_variance / spread**2, np.diag(trend_variance))
        push = times(coupling.mT, (effects - shared.effects.mean)[group]) + times(information, moved[group])
        gaussian("coefficients", mean + moved[group] - times(covariance, push), covariance)

    return guide, log_dispersion


def test_the_engines_elbo_is_numpyros():
    table = sales(products=12, periods=20).sample(frac=0.9, random_state=0)
    table["open"] = np.random.default_rng(0).uniform(0.7, 1.0, len(table))
    with engine_for(table, columns=Columns(availability="open"), model=PLAIN) as (engine, observations):
        state = last(engine.train(engine.start(), 1e-4, 200))
        program = program_of(observations)
        guide, log_dispersion = engine_guide(engine, state, program)
    assert state.progress.distance <= 1e-4

    @jax.jit
    def particles(hyper):
        given = {site: hyper[at] for site, at in program.hyper_sites.items()} | {"log_dispersion": log_dispersion}
        model = handlers.block(handlers.substitute(program, given), hide=list(given))
        keys = jax.random.split(jax.random.key(0), PARTICLES)
        return jax.vmap(lambda key: -Trace_ELBO().loss(key, {}, model, guide))(keys)

    hyper, prior = state.shared.hyper, program.prior
    elbos = np.asarray(particles(hyper), float)
    tolerance = 4 * elbos.std() / np.sqrt(PARTICLES)
    assert tolerance < 0.05
    assert elbos.mean() == pytest.approx(state.progress.elbo, abs=tolerance)
    # The comparison is sharp enough to notice any one spread, or the correlation, being wrong.
    for at in set(range(len(hyper))) - {prior.dispersion_mean, prior.scale_spreads[0]}:
        wrong = particles(hyper + np.float32(0.7) * (np.arange(len(hyper)) == at))
        assert abs(wrong.mean() - state.progress.elbo) > 2 * tolerance, prior.hyper_names[at]


def test_sold_out_rows_and_experiments_enter_the_density():
    table = sales(products=4, periods=6, categories=2, level=1.5).assign(category=lambda rows: rows["product"] // 2)
    table["sold_out"] = (table.time_period % 3 == 0) & (table.units_sold > 0)
    observations = observed(
        table, Columns(stockout="sold_out"), likelihood="poisson", period_effects=False, **NO_DYNAMICS
    )
    precision, value = (np.zeros(1), np.array([0.0, 25.0]), np.array([0.0, 0.0, 4.0, 0.0])), (0.0, -1.0, -3.0)
    evidence = Evidence(
        precision, tuple(np.full(len(p), v) for p, v in zip(precision, value, strict=True)), precision[-1] > 0
    )
    program = program_of(replace(observations, evidence=evidence))
    sites = {"coefficients": np.c_[np.full(4, 1.5), -np.arange(1.0, 5.0)], "mean[category]": np.full((2, 2), -1.5)}
    trace = handlers.trace(handlers.seed(handlers.substitute(program, jax.tree.map(jnp.array, sites)), 0)).get_trace()
    density = {
        name: site["fn"].log_prob(site["value"]).sum() for name, site in trace.items() if site.get("is_observed")
    }

    log_price = np.log(table.price)
    rate = np.exp(1.5 - (table["product"] + 1) * (log_price - log_price.groupby(table["product"]).transform("mean")))
    expected = {
        "units": stats.poisson.logpmf(table.units_sold, rate)[~table.sold_out].sum(),
        "sold_out": stats.poisson.logsf(table.units_sold - 1, rate)[table.sold_out].sum(),
        "experiment[each category]": stats.norm.logpdf(-1.0, -1.5, 0.2),
        "experiment[series]": stats.norm.logpdf(-3.0, -3.0, 0.5),
    }
    assert jax.tree.map(float, density) == pytest.approx(expected, abs=0.01)


def test_the_graph_shows_each_spread_above_its_own_level():
    relations = get_model_relations(program_of(observed(sales(products=6, periods=8))))
    parents = relations["sample_sample"]
    assert set(parents["mean[category]"]) == {"global_mean", "log_spread[category]"}
    assert set(parents["period_effect"]) == {"period_trend", "period_log_spread"}
    assert set(relations["plate_sample"]["series"]) == {"coefficients", "state_innovations"} | {
        f"log_{scale}" for scale in ("dispersion", "level_step", "shocks_step", "spike_odds", "spike_size")
    }
    assert relations["observed"] == ["units"]


def test_prior_predictive_draws_follow_the_prior_on_a_sample_of_rows():
    table = sales(products=6, periods=8)
    observations = observed(
        table,
        likelihood="poisson",
        period_effects=False,
        baseline_sd=0.5,
        elasticity_sd=0.01,
        elasticity_level="global",
        **NO_DYNAMICS,
    )
    sample = own_summary(observations).shared.sample
    sample = replace(
        sample, **{name: values[observations.tree.group[sample.series] == 2] for name, values in vars(sample).items()}
    )
    data = from_sample(observations.model, observations.tree, observations.slots, sample)
    assert data.group.tolist() == [0, 0]

    units = prior_predictive(Program(observations.model, data), draws=2000)
    expected = np.exp(0.5**2 / 2 - 2 * sample.columns[:, 0])
    assert (np.abs(units.mean(axis=0) - expected) < 4 * units.std(axis=0) / np.sqrt(len(units))).all()
