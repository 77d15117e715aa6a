"""The `predict` verb."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from trainer import config
from trainer.data.requests import read_requests
from trainer.data.sources import Source, local_path
from trainer.data.writing import TableWriter
from trainer.errors import InputError
from trainer.posterior.forecasts.forecaster import QUANTILES, Asked, Forecaster
from trainer.posterior.forecasts.members import BASES
from trainer.posterior.run import Run, load, open_run

log = logging.getLogger("trainer")


def predict(
    run: str | Path | Run,
    data: Source,
    *,
    output_dir: str | Path,
    history: Source | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write the predictive mean and quantiles of each row of `data`, in its order, and return the table's path.

    `history` holds past rows of series that the run has not seen. They are fitted first; the run is not changed.
    `seed` orders that fit's minibatches; the forecasts themselves draw nothing.
    """
    output = TableWriter(output_folder(output_dir) / "predictions", (export or config.ExportConfig()).format)
    forecaster, batches = ask(run, data, history, reading, seed)
    counts = np.zeros(len(BASES), np.int64)
    with output:
        for rows in batches:
            output.write(forecaster.table(rows, *forecaster.summarise(rows, tuple(QUANTILES.values()))))
            counts += np.bincount(forecaster.members.basis(rows.member), minlength=len(BASES))
    if unseen := counts[BASES.index("unseen_series") :].sum():
        log.warning(f"{unseen:,} rows are of series that the run has not seen: see the column basis, and history=.")
    log.info(f"Predicted {counts.sum():,} rows in {output.path}")
    return output.path


def ask(
    run: str | Path | Run, data: Source, history: Source | None, reading: config.ReadOptions | None, seed: int
) -> tuple[Forecaster, Iterator[Asked]]:
    """The run's forecaster, and the rows of `data` as it sees them."""
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}.")
    opened, options = open_run(run), reading or config.ReadOptions()
    fitted, cold = load(opened), None
    if not opened.converged:
        log.warning(f"The fit in {opened.path} has not converged, so its forecasts may be off.")
    if history is not None:
        from trainer.runtime.cold_start import cold_start  # the engine is slow to import

        cold = cold_start(fitted, history, options, seed)
    forecaster, offers = Forecaster(fitted, cold), fitted.schema.calendar is None
    return forecaster, forecaster.encode(
        lambda: read_requests(data, fitted.schema, options, offers=offers, customers=fitted.customers)
    )


def output_folder(output_dir: str | Path) -> Path:
    folder = local_path(output_dir, "output_dir")
    if file := next((path for path in (folder, *folder.parents) if path.is_file()), None):
        raise InputError(f"output_dir {folder} cannot be a folder, as {file} is a file. Name another.")
    return folder
