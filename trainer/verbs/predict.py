"""The `predict` verb."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from trainer import config
from trainer.data.formats.sources import Source
from trainer.data.ids import match
from trainer.data.query_tables import read_keyed
from trainer.errors import InputError
from trainer.forecasting.breakdowns.drivers import drivers_table
from trainer.forecasting.breakdowns.totals_table import total_names, totals_table
from trainer.forecasting.forecaster import check_names
from trainer.forecasting.quantile_columns import quantile_columns
from trainer.posterior.run import Run, load, open_run
from trainer.verbs.checks import output_table
from trainer.verbs.forecast_rows import ask, joined, refuse_repeats

log = logging.getLogger("trainer")
PREDICTIONS, TOTALS, DRIVERS = "predictions", "totals", "drivers"


def predict(
    run: str | Path | Run,
    data: Source | None = None,
    *,
    output_dir: str | Path,
    horizon: int | None = None,
    quantiles: Sequence[float] | None = None,
    totals: Sequence[str] | None = None,
    explain: bool = False,
    history: Source | None = None,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write the predictive mean and quantiles of each row of `data`, in its order, and return the table's path.

    Args:
        run: A fit, or its folder.
        data: The rows to forecast, with the fit's id, time, price and covariate columns.
        output_dir: Where `predictions.parquet` goes.
        horizon: In place of `data`: this many periods after the fit, for every series. A warning says what was
            assumed for prices and covariates.
        quantiles: Probabilities, such as `[0.1, 0.975]` for the columns `q10` and `q97.5`. By default 0.05, 0.25, 0.5,
            0.75 and 0.95.
        totals: Columns to sum by, or `[]` for the grand total. Also writes `totals.parquet`, by period.
        explain: Also write `drivers.parquet`, whose `units` add up to each row's `mean`.
        history: Past rows of series that the run has not seen. They are fitted first; the run is not changed.
        columns: May rename `price`, and repeat the fit's other names.
        reading: How to read files, where that is ambiguous.
        export: The tables' format.
        seed: Seeds the totals and the fit to `history`. The rows' forecasts draw nothing.
    """
    wanted = [PREDICTIONS, *[TOTALS] * (totals is not None), *[DRIVERS] * bool(explain)]
    writers, count = {name: output_table(output_dir, name, export, [data, history]) for name in wanted}, 0
    tables = prediction_tables(run, data, horizon, quantiles, totals, explain, history, columns, reading, seed)
    with contextlib.ExitStack() as stack:
        for writer in writers.values():
            stack.enter_context(writer)
        for name, table in tables:
            writers[name].write(table)
            count += table.num_rows * (name == PREDICTIONS)
    log.info(f"Predicted {count:,} rows in {' and '.join(str(writer.path) for writer in writers.values())}")
    return writers[PREDICTIONS].path


def prediction_tables(
    run: str | Path | Run,
    data: Source | None,
    horizon: int | None,
    quantiles: Sequence[float] | None,
    totals: Sequence[str] | None,
    explain: bool,
    history: Source | None,
    columns: config.Columns | None,
    reading: config.ReadOptions | None,
    seed: int,
) -> Iterator[tuple[str, pa.Table]]:
    """Parts of the tables, by name. The arguments are checked at once, so that a bad one leaves no folder behind."""
    levels, fitted = quantile_columns(quantiles), load(open_run(run))
    if data is not None and horizon is not None:
        raise InputError("horizon and data.path both say which periods to forecast. Leave one out.")
    names = given = None
    if totals is not None:
        totals = [totals] if isinstance(totals, str) else list(totals)
        data = data.read_all() if isinstance(data, pa.RecordBatchReader) else data  # it is read twice
        if data is not None and totals:
            ids, options = fitted.schema.columns.series, reading or config.ReadOptions()
            given = read_keyed(data, ids, [], [], options, fallback=fitted.reading, optional_keys=totals)
        names = total_names(totals, fitted, given)
        check_names(names, ["mean", *levels])
    forecaster, batches = ask(run, data, history, columns, reading, seed, horizon)

    def tables() -> Iterator[tuple[str, pa.Table]]:
        unseen, kept, means = 0, [], []
        for rows in batches:
            mean, bands = forecaster.summarise(rows, tuple(levels.values()))
            yield PREDICTIONS, (table := forecaster.table(rows, mean, bands, levels))
            if explain:
                yield DRIVERS, drivers_table(forecaster, rows, table.drop_columns(["mean", *levels, "basis"]), mean)
            if names is not None:
                kept.append(rows)
                means.append(mean)
            unseen += int(np.count_nonzero(rows.member >= forecaster.lookup.with_data))
        if unseen:
            log.warning(f"{unseen:,} rows are of series that the run has not seen: see the column basis, and history=.")
        if names is not None:
            rows = joined(kept)
            refuse_repeats(rows, match(rows.keys, rows.keys, fitted.schema.columns.series), fitted)
            yield TOTALS, totals_table(forecaster, rows, np.concatenate(means), names, given, levels, seed)

    return tables()
