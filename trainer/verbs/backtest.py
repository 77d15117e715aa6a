"""The `backtest` verb."""

import contextlib
import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trainer import config
from trainer.atomic import write_text
from trainer.data.calendar import Calendar
from trainer.data.formats.sources import Source
from trainer.data.ingest.read_panel import read_panel
from trainer.data.panel import Panel
from trainer.data.schema import Schema
from trainer.data.writing import TableWriter
from trainer.errors import InputError
from trainer.forecasting.backtests.holdout import HOLDOUT_COLUMNS, Holdout
from trainer.forecasting.backtests.scores import Scores, usual_season
from trainer.forecasting.forecaster import FORECAST_COLUMNS, Forecaster, check_names
from trainer.models.declarations import declaration
from trainer.posterior.run import FORMAT_VERSION, Run, load
from trainer.runtime.fitting import run_job
from trainer.runtime.folder import lock
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import start
from trainer.runtime.machines.memory import Budget, plan_memory
from trainer.verbs.checks import output_table
from trainer.verbs.trial_fits import check_own_summary, discard_fits

log = logging.getLogger("trainer")
FITS = ".folds"  # kept until the scores are written, so that a stopped backtest resumes
HORIZONS = ((0.9, 7), (1, 28), (31, 91))  # for periods of up to so many days, the days in a fold
OTHER_HORIZON = 12
MIN_HISTORY = 2


def backtest(
    data: Source,
    *,
    output_dir: str | Path,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    model: str | config.ModelConfig | None = None,
    inference: str | config.InferenceConfig | None = None,
    backtest: config.BacktestConfig | None = None,
    checkpoint: config.CheckpointConfig | None = None,
    cluster: config.ClusterConfig | None = None,
    metrics: config.MetricsConfig | None = None,
    export: config.ExportConfig | None = None,
    experiments: Source | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Fit on the periods before each origin, forecast those after it, and score the forecasts.

    Args:
        data: The sales, as for `fit`.
        output_dir: Where the `backtest` table and `summary.json` go.
        backtest: The number of folds, and their length.
        columns: What the table's columns are called.
        reading: How to read files where that is ambiguous, and whether to add up transaction lines.
        model: A model's name, or a model with its options.
        inference: `svi` or `nuts`, or a method with its options.
        checkpoint: When a fit saves its state.
        cluster: The devices, processes and memory to use.
        metrics: What a fit records of its progress.
        export: The tables' format.
        experiments: A table of elasticities measured in price tests, which every fold uses.
        seed: Seeds every random draw.

    Returns:
        The content of `summary.json`.
    """
    output = output_table(output_dir, "backtest", export, [data, experiments])
    sections: dict[str, Any] = {"checkpoint": checkpoint, "cluster": cluster, "metrics": metrics, "export": export}
    sections |= {"columns": columns, "reading": reading, "experiments": experiments, "seed": seed}
    job = Job.of(data, output.path.parent, model, inference, **sections)
    folds = backtest or config.BacktestConfig()
    _check(job, folds)
    processes = start(job.cluster)
    budget = plan_memory(job.cluster, processes)
    with processes.together():
        panel = _read(job, budget)
    panel.rows.close()
    calendar = panel.schema.calendar
    assert calendar is not None
    check_names([*job.columns.series, job.columns.time], (*FORECAST_COLUMNS, *HOLDOUT_COLUMNS))
    horizon = _horizon(folds, calendar)
    origins = calendar.length - horizon * np.arange(folds.folds, 0, -1)
    folds = replace(folds, horizon=horizon, season=folds.season or usual_season(calendar, origins[0]))

    identity = (panel.fingerprint, job.columns, job.model, job.inference, job.settings()["experiments"])
    name = hashlib.sha256(repr(identity).encode()).hexdigest()[:12]
    runs = {}
    for fold, (origin, time) in enumerate(zip(origins.tolist(), calendar.times(origins).to_pylist(), strict=True)):
        log.info(f"Fold {fold + 1} of {len(origins)}: fitting the periods before {time}, to forecast {horizon}.")
        folder = job.output_dir / FITS / f"{name}-{origin}"
        runs[origin] = run_job(
            replace(job, output_dir=folder, before=time, export=config.ExportConfig(components=False))
        )

    summary = {}
    with processes.together():
        if processes.leads:
            with lock(job.output_dir):
                summary = _score(job, folds, panel, runs, budget, output)
                write_text(job.output_dir / "summary.json", json.dumps(summary, indent=2))
            discard_fits(runs.values(), job.output_dir / FITS, job.metrics, "folds")
            log.info(_describe(summary))
            log.info(f"Forecasts: {output.path}")
    return processes.gather(summary)[0]


def _check(job: Job, folds: config.BacktestConfig) -> None:
    for key, value in vars(folds).items():
        if value is not None and value < 1:
            raise InputError(f"backtest.{key} must be at least 1, not {value}.")
    if declaration(job.model).subject.offers:
        raise InputError(f"model={job.model.name} has no periods to hold out. Fit some offers and predict the others.")
    check_own_summary(job.output_dir, "backtest", "coverage_90")


def _read(job: Job, budget: Budget, like: Schema | None = None) -> Panel:
    columns = like.columns if like else job.columns
    return read_panel(
        job.data, columns, job.reading, memory_bytes=budget.reading, cache_dir=budget.cache_dir, like=like
    )


def _horizon(folds: config.BacktestConfig, calendar: Calendar) -> int:
    days = calendar.days or np.inf
    usual = next((round(span / days) for longest, span in HORIZONS if days <= longest), OTHER_HORIZON)
    horizon = folds.horizon or max(1, min(usual, calendar.length // (folds.folds + 3)))
    if calendar.length - horizon * folds.folds < MIN_HISTORY:
        raise InputError(
            f"The data have {calendar.length} periods: too few to hold out {folds.folds} x {horizon} and fit "
            f"{MIN_HISTORY}. Lower backtest.horizon or backtest.folds."
        )
    return horizon


def _score(
    job: Job, folds: config.BacktestConfig, whole: Panel, runs: dict[int, Run], budget: Budget, output: TableWriter
) -> dict[str, Any]:
    calendar, from_lines = whole.schema.calendar, job.reading.aggregate is not None
    assert calendar is not None and folds.horizon is not None and folds.season is not None
    total, by_fold = Scores(folds.horizon), []
    with output:
        for fold, (origin, run) in enumerate(runs.items(), start=1):
            fitted, scores = load(run), Scores(folds.horizon)
            assert fitted.schema.calendar is not None
            first = origin + (calendar.start - fitted.schema.calendar.start) // calendar.step
            panel = _read(job, budget, like=fitted.schema)
            with contextlib.closing(panel.rows):
                holdout = Holdout(panel, fold, first, folds.horizon, folds.season, from_lines)
                for table in holdout.tables(Forecaster(fitted), scores):
                    output.write(table)
            total.include(scores)
            time = calendar.times(np.array([origin]))[0].as_py()
            fit = {key: run.summary[key] for key in ("status", "rows_used", "warnings")}
            by_fold.append({"fold": fold, "origin": time if isinstance(time, int) else str(time), **fit})
            by_fold[-1] |= scores.summary()
    return {
        "format_version": FORMAT_VERSION,
        "status": "converged" if all(run.converged for run in runs.values()) else "not_converged",
        "model": job.model.name,
        "horizon": folds.horizon,
        "season": folds.season,
        **total.summary(),
        "rows_read": whole.audit.rows_read,
        "rows_used": whole.audit.rows_used,
        "dropped": whole.audit.dropped,
        "warnings": list(dict.fromkeys(warning for run in runs.values() for warning in run.summary["warnings"])),
        "folds": by_fold,
        "by_horizon": total.by_horizon(),
    }


def _describe(summary: dict[str, Any]) -> str:
    if summary["wape"] is None:
        return "Nothing was sold in the held-out rows that were fully in stock, so there is no WAPE."
    others = ", ".join(f"{name.replace('_', ' ')} {of['wape']:.3f}" for name, of in summary["baselines"].items())
    return (
        f"WAPE {summary['wape']:.3f} ({others}); pinball loss {summary['pinball']:.3f}; "
        f"CRPS {summary['crps']:.4g}; bias of the mean {summary['bias']:+.1%}; 50% and 90% intervals cover "
        f"{summary['coverage_50']:.1%} and {summary['coverage_90']:.1%} of {summary['rows_scored']:,} rows."
    )
