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
from trainer.data.writing import TableWriter
from trainer.decisions.orders import Order, best_order, check_ordering, draws_needed
from trainer.posterior.forecasts.forecaster import Asked, beside
from trainer.posterior.forecasts.members import BASES
from trainer.posterior.forecasts.totals import draw_totals
from trainer.posterior.run import Run
from trainer.verbs.predict import ask, output_folder

log = logging.getLogger("trainer")


def order(
    run: str | Path | Run,
    data: Source,
    *,
    output_dir: str | Path,
    ordering: config.OrderingConfig | None = None,
    history: Source | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write the cheapest order for each series of `data`, to cover all its rows, and return the table's path."""
    ordering = ordering or config.OrderingConfig()
    check_ordering(ordering)
    output = TableWriter(output_folder(output_dir) / "orders", (export or config.ExportConfig()).format)
    forecaster, batches = ask(run, data, history, reading, seed)
    rows, names = _joined(list(batches)), forecaster.fitted.schema.columns.series
    firsts, series = np.unique(match(rows.keys, rows.keys, names), return_inverse=True)
    rows.member[:] = rows.member[firsts][series]  # an unseen series stays in the group of its first row

    orders = np.empty((len(firsts), len(Order._fields)))
    with threadpool_limits(1):  # the matrices are small
        for index, demand in draw_totals(forecaster, rows, series, partial(draws_needed, ordering), seed):
            orders[index] = best_order(demand, ordering)
    columns = dict(zip(Order._fields, map(from_numpy, orders.T), strict=True))
    columns["basis"] = take(from_texts(BASES), forecaster.members.basis(rows.member[firsts]))
    table = beside(rows.keys.take(from_numpy(firsts)).select(names), columns)
    with output:
        output.write(table)
    log.info(f"Wrote orders for {len(firsts):,} series in {output.path}")
    return output.path


def _joined(batches: list[Asked]) -> Asked:
    arrays = {name: [vars(batch)[name] for batch in batches] for name in vars(batches[0])}
    keys = pa.concat_tables(arrays.pop("keys"))
    return Asked(keys, **{name: np.concatenate(parts) for name, parts in arrays.items()})
