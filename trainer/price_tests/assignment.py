"""Reading which units got which change of price."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from trainer.array_types import Floats, Indices, Mask
from trainer.config import Columns, ReadOptions
from trainer.data.arrow import to_numpy
from trainer.data.formats.input_table import InputTable
from trainer.data.formats.part import fold
from trainer.data.formats.sources import Source
from trainer.data.ids import match
from trainer.data.query_tables import read_keyed
from trainer.data.writing import without_spreadsheet_quotes
from trainer.errors import InputError
from trainer.price_tests.layout import Layout, codes, determines
from trainer.price_tests.sales import Sales, id_columns

CHANGE = "change"
SHOWN = 5


def check_changes(changes: Floats, source: str) -> None:
    if (odd := ~(np.abs(changes) < 1)).any():
        raise InputError(
            f"{source} is {changes[odd.argmax()]:g}, and must be between -1 and 1. It is a share of the price: 0.1 is "
            "10% more, and -0.1 is 10% less."
        )


def listing(keys: pa.Table, rows: Indices) -> str:
    """The first few of these rows, for a message."""
    names = [" ".join(f"{name} {str(keys[name][row])!r}" for name in keys.column_names) for row in rows[:SHOWN]]
    return ", ".join(names) + (f" and {len(rows) - SHOWN:,} more" if len(rows) > SHOWN else "")


@dataclass(frozen=True)
class Assignment:
    """The rows of the table, as given."""

    label: str
    keys: pa.Table
    change: Floats

    @classmethod
    def read(cls, source: Source, sales: InputTable, columns: Columns, unit: str | None) -> Self:
        """Its ids are the sales' id columns that it has, or else its one column that the sales have too."""
        ids = list(dict.fromkeys([*filter(None, [unit]), *id_columns(columns)]))
        table = InputTable(source, [CHANGE, *ids], ReadOptions(), fallback=sales.options)
        table.require(CHANGE, None)
        names = list(filter(table.has, ids))
        if not names:
            header = [name.strip() for name in table.parts[0].header if name.strip() and fold(name) != CHANGE]
            names = list(filter(sales.has, header))
            if len(names) != 1:
                raise InputError(
                    f"{table.label} must say what got each change, in a column that the sales have too, such as "
                    f"{ids[0] if ids else 'store'!r}. It has {', '.join(map(repr, header)) or 'only the change'}. "
                    "Name the column as in the sales, and set test.unit to it."
                )
        rows = without_spreadsheet_quotes(
            read_keyed(source, names, [CHANGE], [], ReadOptions(), fallback=sales.options)
        )
        keys, change = rows.select(names), to_numpy(rows[CHANGE])
        if (change != 0).all():
            raise InputError(
                f"{table.label} has no control: no {CHANGE} is 0. List each {unit or names[0]} that kept its prices, "
                f"with a {CHANGE} of 0."
            )
        if (change == 0).all():
            raise InputError(f"{table.label} has only controls: every {CHANGE} is 0. Write 0.1 for a rise of 10%.")
        check_changes(change, f"A {CHANGE} in {table.label}")
        if len(twice := np.flatnonzero(change != change[match(keys, keys, names)])):
            raise InputError(f"{table.label} gives two different changes to {listing(keys, twice)}. Keep one.")
        return cls(table.label, keys, change)

    def resolve(self, sales: Sales, unit: str | None) -> tuple[Layout, Floats, Mask]:
        """The units, each one's change (NaN outside the test), and the series that were part of the test."""
        series, names = sales.panel.series, self.keys.column_names
        if len(unknown := np.flatnonzero(match(self.keys, series, names) < 0)):
            raise InputError(
                f"{self.label} names {listing(self.keys, unknown)}, which the sales do not have. They have ids like "
                f"{listing(series.select(names), np.zeros(1, np.intp))}. Correct the spelling or remove the rows."
            )
        row = match(series, self.keys, names)
        listed, change = row >= 0, self.change[row]
        arm = np.unique(change, return_inverse=True)[1]
        layout = Layout.of(sales, unit or self._unit(sales, listed, arm))
        if layout.product_columns:  # a product that is listed with 0 in every store was not tested
            listed &= np.isin(layout.product, layout.product[listed & (change != 0)])
        changes = np.full(layout.keys.num_rows, np.nan)
        changes[layout.unit[listed]] = change[listed]
        if len(mixed := np.unique(layout.unit[listed & (changes[layout.unit] != change)])):
            raise InputError(
                f"{self.label} gives several changes within {listing(layout.keys, mixed)}. Set test.unit to the "
                "column whose values were assigned, or read each test by itself."
            )
        return layout, changes, listed

    def _unit(self, sales: Sales, listed: Mask, arm: Indices) -> str:
        """The coarsest column that settles the change: stores that all followed their zone are not a draw each."""
        groups = [name for name in id_columns(sales.columns) if name not in sales.columns.series]
        candidates = {name: codes(sales.panel.series, [name])[listed] for name in [*self.keys.column_names, *groups]}
        sizes = {name: len(np.unique(code)) for name, code in candidates.items() if determines(code, arm[listed])}
        if not sizes:
            raise InputError(
                f"No one column of {self.label} settles the {CHANGE}. Set test.unit to the column whose values were "
                f"assigned: {' or '.join(self.keys.column_names)}."
            )
        return min(sizes, key=sizes.__getitem__)
