"""The `order` verb."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from trainer import config
from trainer.data.arrays import from_numpy, from_texts, take
from trainer.data.keys import match
from trainer.data.sources import Source
from trainer.decisions.orders import Order, best_order, check_ordering, draws_needed
from trainer.errors import InputError
from trainer.posterior.fitted import Fitted
from trainer.posterior.forecasts.forecaster import Asked, beside
from trainer.posterior.forecasts.members import BASES
from trainer.posterior.forecasts.totals import MAX_ROWS, draw_totals
from trainer.posterior.predictor import Indices
from trainer.posterior.run import Run
from trainer.verbs.asking import ask
from trainer.verbs.checks import output_table

log = logging.getLogger("trainer")


def order(
    run: str | Path | Run,
    data: Source,
    *,
    output_dir: str | Path,
    ordering: config.OrderingConfig | None = None,
    history: Source | None = None,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write the cheapest order for each series of `data`, to cover all its rows, and return the table's path.

    A series has one row for each period. `history` and `columns` are as for `predict`.
    """
    ordering = ordering or config.OrderingConfig()
    check_ordering(ordering)
    output = output_table(output_dir, "orders", export, [data, history])
    forecaster, batches = ask(run, data, history, columns, reading, seed)
    rows, names = _joined(list(batches)), forecaster.fitted.schema.columns.series
    firsts, series = np.unique(match(rows.keys, rows.keys, names), return_inverse=True)
    _check_rows(rows, series, forecaster.fitted)
    rows.member[:] = rows.member[firsts][series]  # an unseen series stays in the group of its first row

    orders = np.empty((len(firsts), len(Order._fields)))
    with threadpool_limits(1):  # the matrices are small
        for index, demand in draw_totals(forecaster, rows, series, partial(draws_needed, ordering), seed):
            orders[index] = best_order(demand, ordering)
    results = dict(zip(Order._fields, map(from_numpy, orders.T), strict=True))
    results["basis"] = take(from_texts(BASES), forecaster.members.basis(rows.member[firsts]))
    table = beside(rows.keys.take(from_numpy(firsts)).select(names), results)
    with output:
        output.write(table)
    log.info(f"Wrote orders for {len(firsts):,} series in {output.path}")
    return output.path


def _check_rows(rows: Asked, series: Indices, fitted: Fitted) -> None:
    if fitted.schema.calendar is not None:
        ordered = np.lexsort((rows.slot, series))
        repeats = np.flatnonzero((np.diff(series[ordered]) == 0) & (np.diff(rows.slot[ordered]) == 0))
        if len(repeats):
            at, period = repeats[ordered[repeats + 1].argmin()], fitted.reading.aggregate or "period"
            raise InputError(
                f"{rows.place(int(ordered[at]))} and {rows.place(int(ordered[at + 1]))} are the same series in the "
                f"same {period}. Each row orders a whole {period}'s demand: keep one for each series and {period}."
            )
    sizes = np.bincount(series)
    if sizes.max() > MAX_ROWS:
        raise InputError(
            f"{rows.place(int((series == sizes.argmax()).argmax()))}: this series has {sizes.max():,} rows, and one "
            f"order covers at most {MAX_ROWS:,}. Order for fewer rows at a time."
        )


def _joined(batches: list[Asked]) -> Asked:
    arrays = {name: [vars(batch)[name] for batch in batches] for name in vars(batches[0])}
    keys, places = pa.concat_tables(arrays.pop("keys")), arrays.pop("place")
    starts = np.cumsum([0, *map(len, arrays["slot"])])

    def place(row: int) -> str:
        batch = np.searchsorted(starts, row, side="right") - 1
        return str(places[batch](int(row - starts[batch])))

    return Asked(keys, place=place, **{name: np.concatenate(parts) for name, parts in arrays.items()})
