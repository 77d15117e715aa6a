"""Small tables, and ways to fit and compare them, for tests in several folders."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from trainer.config import ClusterConfig, Columns, InferenceConfig, ModelConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.runtime.assembly import assemble
from trainer.runtime.fitting import observe
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import start

# Quicker to compile, for tests of the plain regression and of things that do not depend on the model.
NO_DYNAMICS = {"level": False, "shocks": False, "outliers": False}
PLAIN = ModelConfig(**NO_DYNAMICS)


def sales(products=48, periods=40, categories=3, seed=0, level=3.5):
    """Negative binomial sales, with each product's true elasticity in a column of its own."""
    rng = np.random.default_rng(seed)
    category = np.arange(products) % categories
    elasticity = rng.normal(-2, 0.4, categories)[category] + rng.normal(0, 0.3, products)
    change = rng.normal(0, 0.15, (products, periods))
    eta = rng.normal(level, 0.6, (products, 1)) + elasticity[:, None] * change
    eta += rng.normal(0, 0.2, (categories, periods))[category]
    product, period = np.indices(eta.shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "product": product,
            "category": category[product],
            "time_period": period,
            "price": (rng.uniform(1, 9, (products, 1)) * np.exp(change)).ravel(),
            "units_sold": rng.poisson(rng.gamma(30, np.exp(eta) / 30)).ravel(),
            "true": elasticity[product],
        }
    )


def fitted(table, folder, **settings):
    """The series table of a fit, indexed by product."""
    return series(trainer.fit(table, output_dir=folder, **settings).path)


def series(folder):
    return pd.read_parquet(Path(folder) / "tables" / "series.parquet").set_index("product").sort_index()


def gap(first, second):
    """The largest difference in elasticity, in posterior sds."""
    assert first.index.equals(second.index)
    return ((first.elasticity - second.elasticity).abs() / first.elasticity_sd).max()


@contextlib.contextmanager
def engine_for(table, devices=4, columns=None, model=None, likelihood=None, budget=10**9, **inference):
    job = Job(table, Path(), columns or Columns(), model=model or ModelConfig())
    cluster = start(ClusterConfig(cpu_devices=devices))
    observations = observe(job, read_panel(table, job.columns, ReadOptions()), cluster)
    if likelihood is not None:
        observations = replace(observations, model=replace(observations.model, likelihood=likelihood))
    assert cluster.mesh.size == devices
    with assemble(observations, cluster, InferenceConfig(**inference), budget, None, 0) as engine:
        yield engine, observations


def last(states):
    *_, state = states
    return state
