"""One pass over a table: each row becomes a compact record, or is counted under the reason it was dropped."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trainer.config import Columns
from trainer.data.calendar import Calendar
from trainer.data.cells import CellReader, Mask
from trainer.data.keys import Codebook
from trainer.data.layout import price_column, roles
from trainer.data.roster import Roster
from trainer.data.schema import Covariate
from trainer.data.table import Batch, InputTable
from trainer.data.tape import Records, records_of
from trainer.data.times import TimeReader
from trainer.errors import InputError

HELD_OUT, UNAVAILABLE = "held_out", "unavailable"
Fields = dict[str, NDArray[Any]]


class Scanner:
    """Records hold `series`, `slot` and `units`, and `price`, `covariates`, `stockout`, `availability` if configured.

    Series and customers have provisional codes. Rows in period `end` or later are held out.
    """

    def __init__(
        self,
        table: InputTable,
        columns: Columns,
        covariates: Sequence[Covariate],
        times: TimeReader | None,
        calendar: Calendar | None,
        end: int | None,
    ) -> None:
        self.table, self.columns, self.calendar, self._end = table, columns, calendar, end
        self._cells = CellReader(table, columns, covariates, times)
        self._names = [name for _, name in roles(columns, offers=calendar is None)]
        self._lines = table.options.aggregate is not None
        self.roster, self.customers = Roster(table, columns), Codebook()
        self.rows_read = 0
        self.dropped: Counter[str] = Counter()
        self._examples: dict[str, Callable[[], str]] = {}

    def records(self) -> Iterator[Records]:
        for batch in self.table.batches(self._names):
            fields, kept = self._read(batch, count=True)
            self.rows_read += batch.size
            self.roster.assign_groups(batch, fields["series"], kept, self._first_in_group)
            if kept.all():
                yield records_of(fields)
            elif kept.any():
                yield records_of(fields).compress(kept)

    def check_enough_rows(self) -> None:
        """Refuse a table that lost over half its rows to faults, or has none left."""
        faults = Counter({reason: n for reason, n in self.dropped.items() if reason not in (HELD_OUT, UNAVAILABLE)})
        considered = self.rows_read - self.dropped[HELD_OUT]
        if 2 * faults.total() > considered:
            reason, count = faults.most_common(1)[0]
            where = f", first in {self._examples[reason]()}" if reason in self._examples else ""
            raise InputError(
                f"{self.table.label}: {faults.total():,} of {considered:,} rows cannot be used, which is over half; "
                f"{count:,} for {reason.replace('_', ' ')}{where}. Fill those cells in, or check data.columns."
            )
        if self.dropped.total() == self.rows_read:
            counts = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in (+self.dropped).items())
            raise InputError(f"{self.table.label}: no row is left to fit ({counts}). Give more data.")

    def duplicate_error(self, series: int, slot: int) -> InputError:
        """Reads the table again, which spares every record a row number."""
        rows = self._find(lambda _, fields: (fields["series"] == series) & (fields["slot"] == slot))
        (batch, row), (other, other_row) = next(rows), next(rows)
        second = other.part.place(other.start + other_row) if other.part is batch.part else other.place(other_row)
        return InputError(
            f"{batch.place(row)} and {second}: {self.roster.describe(series)} is given twice for {self.columns.time} "
            f"{batch.value(self.columns.time, row)}. If rows are transaction lines, set data.aggregate to day, week "
            "or month; otherwise delete one, or add the column that tells them apart to data.columns.series."
        )

    def _first_in_group(self, series: int, name: str, group: int) -> str:
        rows = self._find(
            lambda batch, fields: (fields["series"] == series) & (self.roster.groups(batch, name) == group)
        )
        batch, row = next(rows)
        return batch.place(row)

    def _find(self, condition: Callable[[Batch, Fields], Mask]) -> Iterator[tuple[Batch, int]]:
        for batch in self.table.batches(self._names):
            fields, kept = self._read(batch, count=False)
            for row in np.flatnonzero(condition(batch, fields) & kept):
                yield batch, int(row)

    def _read(self, batch: Batch, count: bool) -> tuple[Fields, Mask]:
        columns, cells = self.columns, self._cells
        kept = np.ones(batch.size, np.bool_)

        def drop(bad: Mask, reason: str, name: str) -> None:
            if bad.any() and (bad := bad & kept).any():
                kept[bad] = False
                if count:
                    self.dropped[reason] += int(bad.sum())
                    part, row = batch.part, batch.start + int(bad.argmax())
                    self._examples.setdefault(reason, lambda: f"{part.place(row)}, column {name!r}")

        fields: Fields = {}
        fields["series"], empty = self.roster.identify(batch)
        drop(empty, "empty_id", ", ".join(columns.series))
        if self.calendar is None:
            fields["slot"] = self.customers.encode(batch.columns[columns.customer])
            drop(fields["slot"] < 0, "empty_id", columns.customer)
            units = cells.flags(batch, columns.bought, kept)
            drop(np.isnan(units), "empty_bought", columns.bought)
        else:
            # A note or a total under the table has no units, or no time, and is counted rather than refused.
            units = cells.numbers(batch, columns.units, False)
            fields["slot"], empty = cells.slots(batch, self.calendar, kept & ~np.isnan(units))
            drop(empty, "empty_time", columns.time)
            if self._end is not None:
                drop(fields["slot"] >= self._end, HELD_OUT, columns.time)
            if columns.availability is not None:
                available = cells.availability(batch, columns.availability, kept)
                fields["availability"] = available.astype(np.float32)
                drop(np.isnan(available), "empty_availability", columns.availability)
                if not self._lines:
                    drop(fields["availability"] == 0, UNAVAILABLE, columns.availability)
            if (unread := np.isnan(units) & kept).any():
                cells.numbers(batch, columns.units, unread)
                drop(unread, "empty_units", columns.units)
            if not self._lines:
                drop(units < 0, "negative_units", columns.units)
            if columns.stockout is not None:
                fields["stockout"] = cells.flags(batch, columns.stockout, kept) == 1
        fields["units"] = units if self._lines else np.abs(np.where(kept, units, 0), dtype=np.float32)

        if source := price_column(columns):
            key, name = source
            price = cells.prices(batch, key, name, kept)
            priced = units != 0 if key == "revenue" else np.True_
            if key == "revenue":
                price = np.divide(price, units, out=np.full(batch.size, np.nan), where=priced)
            drop(np.isnan(price) & priced, "empty_price", name)
            drop(price <= 0, "zero_or_negative_price", name)
            fields["price"] = price
        if columns.covariates:
            fields["covariates"] = cells.covariates(batch, kept)
            for name, values in zip(columns.covariates, fields["covariates"].T, strict=True):
                drop(np.isnan(values), "empty_covariate", name)
        return fields, kept
