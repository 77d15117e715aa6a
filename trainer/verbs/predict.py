"""The `predict` verb."""

import logging
from pathlib import Path

import numpy as np

from trainer import config
from trainer.data.sources import Source
from trainer.posterior.forecasts.forecaster import QUANTILES
from trainer.posterior.forecasts.members import BASES
from trainer.posterior.run import Run
from trainer.verbs.asking import ask
from trainer.verbs.checks import output_table

log = logging.getLogger("trainer")


def predict(
    run: str | Path | Run,
    data: Source,
    *,
    output_dir: str | Path,
    history: Source | None = None,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write the predictive mean and quantiles of each row of `data`, in its order, and return the table's path.

    `history` holds past rows of series that the run has not seen. They are fitted first; the run is not changed.
    `seed` orders that fit's minibatches; the forecasts themselves draw nothing. `columns` may rename `price`, and
    repeat the fit's other names.
    """
    output = output_table(output_dir, "predictions", export, [data, history])
    forecaster, batches = ask(run, data, history, columns, reading, seed)
    counts = np.zeros(len(BASES), np.int64)
    with output:
        for rows in batches:
            output.write(forecaster.table(rows, *forecaster.summarise(rows, tuple(QUANTILES.values()))))
            counts += np.bincount(forecaster.members.basis(rows.member), minlength=len(BASES))
    if unseen := counts[BASES.index("unseen_series") :].sum():
        log.warning(f"{unseen:,} rows are of series that the run has not seen: see the column basis, and history=.")
    log.info(f"Predicted {counts.sum():,} rows in {output.path}")
    return output.path
