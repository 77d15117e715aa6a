"""The `price` verb."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer import config
from trainer.data.arrays import from_numpy, from_texts, take, to_numpy, whole
from trainer.data.keys import match
from trainer.data.requests import read_keyed
from trainer.data.sources import Source
from trainer.data.table import InputTable
from trainer.decisions.price_limits import PriceList, check_pricing
from trainer.decisions.price_search import INFEASIBLE, UNBOUNDED
from trainer.decisions.prices import CONFOUNDED, GAINS, GROUP_P_GAIN, OUTLIER_NOTE, UNKNOWN, Advice, recommend
from trainer.errors import InputError
from trainer.posterior.fitted import Fitted
from trainer.posterior.run import Run, load, open_run
from trainer.verbs.checks import check_seed, output_table, renamed_columns

log = logging.getLogger("trainer")
RESULTS = ("price", "recommended_price", *GAINS, GROUP_P_GAIN, "binding", "note")
KEPT_BECAUSE = {
    UNKNOWN: "the run has no such series",
    CONFOUNDED: "their series is flagged likely_confounded",
    INFEASIBLE: "their limits cannot all be met; the note column says which",
    UNBOUNDED: "no price is best without a limit; set pricing.max_change, or add a floor or ceiling column",
}


def price(
    run: str | Path | Run,
    data: Source,
    *,
    output_dir: str | Path,
    pricing: config.PricingConfig | None = None,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Path:
    """Write `prices.parquet` in `output_dir`, with a recommended price for each row of `data`, and return its path.

    `data` has the run's ids, the current price, the unit cost and, if wanted, `floor` and `ceiling`. `columns` may
    rename `price` and `cost`, and repeat the fit's other names.
    """
    pricing = pricing or config.PricingConfig()
    check_pricing(pricing)
    check_seed(seed)
    writer = output_table(output_dir, "prices", export, [data])
    run = open_run(run)
    fitted = load(run)
    if not fitted.schema.has_price:
        raise InputError(f"{run.path} was fitted without prices. Fit again with data.columns.price.")
    ids = fitted.schema.columns.series
    if clashes := [name for name in (*ids, *pricing.shared_by) if name in RESULTS]:
        raise InputError(f"Column {clashes[0]!r} has the name of a column of the results. Rename it in the data.")

    keys, rows = _read(data, fitted, pricing, renamed_columns(columns, fitted.schema), reading or config.ReadOptions())
    series = match(keys, fitted.series, ids)
    for name in pricing.shared_by:
        if name not in keys.column_names:
            keys = keys.append_column(name, take(whole(fitted.series[name]), series))
    advice = recommend(fitted, series, rows, _groups(keys, pricing.shared_by), pricing, seed)
    with writer:
        writer.write(_table(keys, rows, advice))
    if not run.converged:
        log.warning(f"The fit in {run.path} has not converged, so these prices may be off.")
    _describe(fitted, rows, advice, pricing)
    log.info(f"Prices: {writer.path}")
    return writer.path


def _read(
    data: Source, fitted: Fitted, pricing: config.PricingConfig, renamed: dict[str, str], reading: config.ReadOptions
) -> tuple[pa.Table, PriceList]:
    """The id and group columns, and the numbers."""
    ids, spellings = fitted.schema.columns.series, {}
    for key in ("price", "cost"):
        spellings[key] = [renamed[key]] if key in renamed else [getattr(fitted.schema.columns, key) or key, key]
    header = InputTable(data, [*ids, *spellings["price"], *spellings["cost"]], reading, fallback=fitted.reading)
    price, cost = (next(filter(header.has, names), names[0]) for names in spellings.values())
    header.require(price, "data.columns.price")
    numbers = [price]
    if pricing.objective == "profit" or pricing.min_margin is not None:
        header.require(cost, "data.columns.cost")
        numbers.append(cost)
    for name in pricing.shared_by:
        if name not in fitted.series.column_names:
            header.require(name, "pricing.shared_by")
    bounds = ["floor", "ceiling"]
    table = read_keyed(
        data,
        ids,
        numbers,
        bounds,
        reading,
        fallback=fitted.reading,
        optional_keys=pricing.shared_by,
        positive=[price, "ceiling"],
    )

    def values(name: str, empty: float) -> NDArray[np.float64]:
        return to_numpy(table[name], empty) if name in table.column_names else np.full(table.num_rows, empty)

    rows = PriceList(values(price, np.nan), values(cost, 0.0), values("floor", 0.0), values("ceiling", np.inf))
    for name, negative in ((cost, rows.cost < 0), ("floor", rows.floor < 0)):
        if negative.any():
            raise InputError(f"{header.label}, data row {negative.argmax() + 1}: {name!r} is negative. Correct it.")
    return table.drop_columns([name for name in {*numbers, *bounds} if name in table.column_names]), rows


def _groups(keys: pa.Table, names: list[str]) -> NDArray[np.integer]:
    """A row with an empty cell in these columns stands alone."""
    alone = np.arange(keys.num_rows)
    if not names:
        return alone
    return np.where(
        np.all([to_numpy(keys[name].is_valid()) for name in names], axis=0), match(keys, keys, names), alone
    )


def _table(keys: pa.Table, rows: PriceList, advice: Advice) -> pa.Table:
    for name, values in {"price": rows.price, "recommended_price": advice.price, **advice.gains}.items():
        keys = keys.append_column(name, from_numpy(values, ~np.isnan(values)))
    keys = keys.append_column("binding", from_texts(advice.binding.tolist()))
    return keys.append_column("note", from_texts(advice.note.tolist()))


def _describe(fitted: Fitted, rows: PriceList, advice: Advice, pricing: config.PricingConfig) -> None:
    total, counts = len(rows.price), Counter(advice.binding.tolist())
    span = "a period" if fitted.schema.calendar is not None else "over as many offers as were fitted"
    log.info(
        f"Of {total:,} prices, {(advice.price > rows.price).sum():,} go up and {(advice.price < rows.price).sum():,} "
        f"down. Expected gain in {pricing.objective}: {np.nansum(advice.gains['expected_gain']):,.2f} {span}."
    )
    for name, count in counts.most_common():
        if name in KEPT_BECAUSE:
            log.warning(f"{count:,} of {total:,} rows keep their price (binding {name}): {KEPT_BECAUSE[name]}.")
        elif name:
            log.info(f"  {count:,} stopped by {'pricing.' if hasattr(pricing, name) else 'their '}{name}")
    if losses := np.count_nonzero(advice.gains["expected_gain"] < 0):
        log.info(f"  {losses:,} are expected to lose, as a limit, an ending or a shared price makes them change")
    if outliers := np.count_nonzero(advice.note == OUTLIER_NOTE):
        log.warning(f"{outliers:,} rows are of series flagged price_outlier. Check their past prices before acting.")
    if (pricing.max_change or 0) > 1:
        log.warning(
            f"pricing.max_change={pricing.max_change:g} allows changes of {pricing.max_change:.0%}; 10% is 0.1."
        )
    if fitted.schema.columns.market:
        log.warning(
            "The effect on rivals is not counted: the run has a cross elasticity, but each price is chosen as if other "
            "series' prices and sales stayed as they are. Use predict to try the new prices together."
        )
    else:
        log.info("The effect on rivals is not counted: each gain is the series' own.")
