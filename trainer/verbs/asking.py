"""Putting a table of rows to a run, as `predict` and `order` do."""

import logging
from collections.abc import Iterator
from pathlib import Path

from trainer import config
from trainer.data.requests import Requests, read_requests
from trainer.data.sources import Source
from trainer.posterior.forecasts.forecaster import Asked, Forecaster
from trainer.posterior.run import Run, load, open_run
from trainer.verbs.checks import check_seed, renamed_columns

log = logging.getLogger("trainer")


def ask(
    run: str | Path | Run,
    data: Source,
    history: Source | None,
    columns: config.Columns | None,
    reading: config.ReadOptions | None,
    seed: int,
) -> tuple[Forecaster, Iterator[Asked]]:
    """The run's forecaster, and the rows of `data` as it sees them."""
    check_seed(seed)
    opened, options = open_run(run), reading or config.ReadOptions()
    fitted, cold = load(opened), None
    price = renamed_columns(columns, fitted.schema).get("price")
    if not opened.converged:
        log.warning(f"The fit in {opened.path} has not converged, so its forecasts may be off.")
    if options.aggregate:
        log.warning("data.aggregate adds up only history. Each row of data.path stands for one whole fitted period.")
    elif fitted.reading.aggregate:
        log.info(f"Each row stands for the whole {fitted.reading.aggregate} that it falls in, as in the fit.")
    if history is not None:
        from trainer.runtime.cold_start import cold_start  # the engine is slow to import

        cold = cold_start(fitted, history, options, seed)

    def read() -> Iterator[Requests]:
        return read_requests(
            data,
            fitted.schema,
            options,
            fallback=fitted.reading,
            price_name=price,
            offers=fitted.schema.calendar is None,
            customers=fitted.customers,
        )

    forecaster = Forecaster(fitted, cold)
    return forecaster, forecaster.encode(read)
