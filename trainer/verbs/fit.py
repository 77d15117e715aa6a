"""The `fit` verb."""

import logging
from dataclasses import replace
from pathlib import Path

import jax

from trainer import config
from trainer.data.sources import Source, local_path
from trainer.models.declarations import declaration
from trainer.posterior.run import Run, open_run
from trainer.runtime.fitting import run_job
from trainer.runtime.job import Job, named
from trainer.simulation import draw
from trainer.simulation.scenarios import Catalogue, Daily, Offers, Scenario, Stores
from trainer.verbs.simulate import simulate

log = logging.getLogger("trainer")
DEMONSTRATIONS: dict[str, tuple[Scenario, list[str]]] = {
    "elasticity": (Catalogue(products=1_000), []),
    "store": (Stores(products=60, periods=400), ["promotion", "holiday"]),
    "local_level": (Daily(products=20, categories=2, periods=730), []),
    "purchase": (Offers(price_variation=0.3), []),
}


def fit(
    data: Source | None = None,
    *,
    output_dir: str | Path,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    model: str | config.ModelConfig | None = None,
    inference: str | config.InferenceConfig | None = None,
    checkpoint: config.CheckpointConfig | None = None,
    cluster: config.ClusterConfig | None = None,
    metrics: config.MetricsConfig | None = None,
    export: config.ExportConfig | None = None,
    experiments: Source | None = None,
    warm_start: str | Path | Run | None = None,
    seed: int = 0,
) -> Run:
    """Fit a model to a table, and write its posterior tables to `output_dir`.

    `data` is a path or an Arrow, pandas or Polars table; with none, a small data set is simulated. Calling it again
    with the same data, model and folder resumes. An unconverged fit still writes its tables: see `Run.converged`.
    """
    folder, model = local_path(output_dir, "output_dir"), named(config.ModelConfig, model)
    columns, scenario = columns or config.Columns(), None
    if data is None:
        data, columns, scenario = _demonstration(model, columns)
    job = Job(
        data=data,
        output_dir=folder,
        columns=columns,
        reading=reading or config.ReadOptions(),
        model=model,
        inference=named(config.InferenceConfig, inference),
        checkpoint=checkpoint or config.CheckpointConfig(),
        cluster=cluster or config.ClusterConfig(),
        metrics=metrics or config.MetricsConfig(),
        export=export or config.ExportConfig(),
        experiments=experiments,
        warm_start=None if warm_start is None else open_run(warm_start).path,
        seed=seed,
    )
    run = run_job(job)
    if scenario is not None and jax.process_index() == 0:
        simulate(scenario, output_dir=folder / "simulated")
    return run


def _demonstration(model: config.ModelConfig, columns: config.Columns) -> tuple[Source, config.Columns, Scenario]:
    declaration(model)
    scenario, covariates = DEMONSTRATIONS[model.name]
    log.info(f"No data.path was given: simulating a small {scenario.name} scenario and fitting that.")
    return draw(scenario)[0], replace(columns, covariates=columns.covariates or covariates), scenario
