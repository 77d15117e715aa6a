"""A source to a checked panel.

The time column is read first, for the calendar. One pass then turns rows into records and keeps this process's share,
which is sorted a block of series at a time.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.config import Columns, ReadOptions
from trainer.data.aggregate import carry_prices, sum_lines
from trainer.data.arrays import from_texts, table_of, take
from trainer.data.calendar import Calendar
from trainer.data.covariates import survey_covariates
from trainer.data.grid import infer_calendar
from trainer.data.hashing import digest, hash_ids
from trainer.data.keys import sort_ranks
from trainer.data.layout import check_columns, price_column, resolve_columns, roles
from trainer.data.lookalikes import spelling_warnings
from trainer.data.panel import Audit, Panel
from trainer.data.roster import id_values
from trainer.data.scan import Scanner
from trainer.data.schema import Covariate, Schema
from trainer.data.sorting import sorted_blocks
from trainer.data.sources import Source
from trainer.data.store import TapeStore
from trainer.data.table import BATCH_ROWS, InputTable
from trainer.data.tally import Tally
from trainer.data.tape import Records, Tape
from trainer.data.times import TimeReader, parse_times
from trainer.errors import InputError

log = logging.getLogger(__name__)


def read_panel(
    source: Source,
    columns: Columns,
    options: ReadOptions,
    *,
    offers: bool = False,
    share: tuple[int, int] = (0, 1),
    memory_bytes: int | None = None,
    cache_dir: Path | None = None,
    before: int | date | str | None = None,
    like: Schema | None = None,
    fallback: ReadOptions | None = None,
) -> Panel:
    """Read, check and encode a table of sales or, with `offers`, of offers to customers.

    `share` is (this process, number of processes). Rows beyond `memory_bytes` go to files in `cache_dir`. `before`
    keeps only the periods earlier than that time. `like` codes times and covariates as an earlier fit did, and
    `fallback` holds that fit's options.
    """
    check_columns(columns, offers)
    if offers and (options.aggregate or before is not None):
        raise InputError("Offers have no periods, so they cannot be aggregated or split by time.")
    names = [name for _, name in roles(columns, offers)]
    batch_rows = BATCH_ROWS if memory_bytes is None else int(memory_bytes) // (400 * len(names))
    table = InputTable(source, names, options, min(max(batch_rows, 1000), BATCH_ROWS), fallback)
    configured, columns = columns, resolve_columns(table, columns, offers)
    if columns.hierarchy != configured.hierarchy:
        log.info("%s has no column %r, so there is no hierarchy.", table.label, configured.hierarchy[0])

    warnings = list(table.warnings)
    times = None if offers else TimeReader(table, columns.time, like.date_order if like else None)
    calendar = like.calendar if like else None
    if times and not like:
        calendar, calendar_warnings = infer_calendar(times)
        warnings += calendar_warnings
    covariates = like.covariates if like else survey_covariates(table, columns.covariates)
    end = None if calendar is None or before is None else _period_of(before, calendar)
    scanner = Scanner(table, columns, covariates, times, calendar, end)

    with ExitStack() as cleanup:

        def new_tape() -> Tape:
            tape = Tape(None if memory_bytes is None else int(memory_bytes) // 5, cache_dir)
            cleanup.callback(tape.close)
            return tape

        stream = scanner.records()
        if options.aggregate or columns.revenue is not None:
            stream = _by_whole_series(stream, scanner, covariates, new_tape())
        tally, own = Tally(covariates), new_tape()
        customers_used = _keep_share(stream, scanner, tally, own, share)
        scanner.check_enough_rows()

        codes, series, group_warnings = scanner.roster.sorted(np.flatnonzero(tally.rows))
        customers, slots = _sort_customers(scanner, customers_used) if offers else (None, None)
        shift = 0 if like or offers else tally.first_slot
        if calendar and not like:
            calendar = replace(
                calendar, start=calendar.start + shift * calendar.step, length=tally.last_slot - shift + 1
            )
        schema = like or Schema(
            columns=columns,
            calendar=calendar,
            covariates=tally.covariates,
            has_price=price_column(columns) is not None,
            counts=tally.counts,
            typical_units=tally.typical_units,
            typical_price=tally.typical_price,
            date_order=times.order if times else None,
        )

        store = TapeStore(new_tape(), len(codes), covariates, schema.covariates)
        store.append(own.read(np.zeros(1, np.int64), np.zeros(1, np.int64)))
        rank = np.zeros(len(tally.rows), np.int32)
        rank[codes] = np.arange(len(codes))
        sizes = tally.rows[codes] * (codes % share[1] == share[0])
        for block in sorted_blocks(own, rank, sizes, 4 * table.batch_rows, slots):
            if not offers:
                _refuse_duplicates(block, scanner, codes)
            block["slot"] -= shift
            store.append(block)
        own.close()
        cleanup.pop_all()

    if not offers:
        warnings += tally.gap_warnings(summed=options.aggregate is not None)
    for covariate in tally.covariates:
        warnings += spelling_warnings(covariate.name, from_texts(covariate.levels or ()))
    dropped = dict(sorted((+scanner.dropped).items()))
    audit = Audit(scanner.rows_read, scanner.rows_read - sum(dropped.values()), dropped, (*warnings, *group_warnings))
    fingerprint = digest(calendar and calendar.unit, [tally.hashes[codes], *map(hash_ids, series.columns)])
    return Panel(schema, series, customers, store.pop_facts(), store, audit, fingerprint)


def _period_of(time: int | date | str, calendar: Calendar) -> int:
    periods, on_grid = calendar.periods(parse_times(from_texts([str(time)]), lambda: None))
    if not on_grid[0]:
        raise InputError(
            f"{time} is not one of the periods, which come {calendar.describe()}. Use a time on that grid."
        )
    return int(periods[0])


def _by_whole_series(
    stream: Iterator[Records], scanner: Scanner, covariates: Sequence[Covariate], tape: Tape
) -> Iterator[Records]:
    """Aggregate, or carry prices. Every process does so for all series, as the table's statistics depend on it."""
    sizes = np.zeros(0, np.int64)
    for records in stream:
        tape.append(records)
        counts = np.bincount(records["series"], minlength=len(sizes))
        sizes = counts + np.pad(sizes, (0, len(counts) - len(sizes)))
    aggregate = scanner.table.options.aggregate
    if aggregate and scanner.calendar:
        sizes += scanner.calendar.length
    for block in sorted_blocks(tape, np.arange(len(sizes), dtype=np.int32), sizes, scanner.table.batch_rows // 2):
        rows = (sum_lines if aggregate else carry_prices)(block, covariates, scanner.dropped)
        if len(rows):
            yield rows


def _keep_share(
    stream: Iterator[Records], scanner: Scanner, tally: Tally, own: Tape, share: tuple[int, int]
) -> NDArray[np.bool_]:
    """Tally every record, and keep those of this process's series. Returns which customers have a record."""
    hashes, used = np.zeros(0, np.uint64), np.zeros(0, np.bool_)
    for records in stream:
        slots = records["slot"]
        if scanner.calendar:
            tally.add(records, slots.astype(np.int64) * scanner.calendar.step + scanner.calendar.start)
        else:
            hashes = np.append(hashes, hash_ids(scanner.customers.values[len(hashes) :]))
            used = np.pad(used, (0, len(hashes) - len(used)))
            used[slots] = True
            tally.add(records, hashes[slots])
        own.append(records if share[1] == 1 else records.compress(records["series"] % share[1] == share[0]))
    return used


def _sort_customers(scanner: Scanner, used: NDArray[np.bool_]) -> tuple[pa.Table, NDArray[np.int32]]:
    """The table of customers, and the row in it of each provisional code."""
    name, codes = scanner.columns.customer, np.flatnonzero(used)
    ids = id_values(scanner.table, name, scanner.customers)
    codes = codes[np.argsort(sort_ranks(take(ids, codes)))]
    rows = np.zeros(len(used), np.int32)
    rows[codes] = np.arange(len(codes))
    return table_of({name: take(ids, codes)}, len(codes)), rows


def _refuse_duplicates(block: Records, scanner: Scanner, codes: NDArray[np.intp]) -> None:
    series, slot = block["series"], block["slot"]
    if (repeated := (slot[1:] == slot[:-1]) & (series[1:] == series[:-1])).any():
        row = repeated.argmax()
        raise scanner.duplicate_error(codes[series[row]], slot[row])
