"""The series met so far, and the groups that each belongs to."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.config import Columns
from trainer.data.arrays import table_of, take
from trainer.data.keys import Codebook, Combinations, as_integers, sort_ranks
from trainer.data.layout import key_columns
from trainer.data.lookalikes import spelling_warnings
from trainer.data.table import Batch, InputTable
from trainer.data.tape import run_starts
from trainer.errors import InputError


class Roster:
    """Gives each series a provisional code as it is met; their sorted order is known only at the end."""

    def __init__(self, table: InputTable, columns: Columns) -> None:
        self._table, self._columns = table, columns
        self._books = {name: Codebook() for name in key_columns(columns)}
        self._combinations = Combinations(len(columns.series))
        self._codes = {name: np.empty(0, np.int32) for name in self._books}  # series -> its code in each book
        self._with_gaps: set[str] = set()
        self.size = 0

    def identify(self, batch: Batch) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Each row's series, and whether part of its id is empty."""
        ids = {name: self._books[name].encode(batch.columns[name]) for name in self._columns.series}
        series = self._combinations.encode(list(ids.values())) if ids else np.zeros(batch.size, np.int32)
        empty = np.zeros(batch.size, np.bool_)
        for codes in ids.values():
            empty |= codes < 0
        if (size := int(series.max()) + 1) > self.size:
            for name, known in self._codes.items():
                self._codes[name] = np.pad(known, (0, size - self.size), constant_values=-1)
            self.size = size
        if len(ids) == 1:
            self._codes[self._columns.series[0]] = np.arange(self.size, dtype=np.int32)
        else:
            for name, codes in ids.items():
                self._codes[name][series] = codes
        return series, empty

    def assign_groups(
        self,
        batch: Batch,
        series: NDArray[np.int32],
        kept: NDArray[np.bool_],
        first_place: Callable[[int, str, int], str],
    ) -> None:
        """Note the hierarchy and market of the kept rows' series, and refuse a series that has two.

        `first_place(series, column, code)` finds the row that put a series in a group.
        """
        for name in self._books:
            if name in self._columns.series:
                continue
            groups, known = self.groups(batch, name), self._codes[name]
            if len(known) == 0:
                continue
            if (kept & (groups < 0)).any():
                self._with_gaps.add(name)
            rows = np.flatnonzero((known.take(series) != groups) & kept & (groups >= 0))
            rows = rows[run_starts(series[rows], groups[rows])]
            members, named = series[rows], groups[rows]
            new = known[members] < 0
            known[members[new][::-1]] = named[new][::-1]
            if len(clashes := rows[known[members] != named]):
                row, member = int(clashes[0]), int(series[clashes[0]])
                key = "hierarchy" if name in self._columns.hierarchy else "market"
                raise InputError(
                    f"{batch.place(row)}, column {name!r}: {self.describe(member)} is under {batch.value(name, row)!r} "
                    f"here but under {str(self._books[name].values[known[member]])!r} in "
                    f"{first_place(member, name, known[member])}. Give it one {name}, add {name!r} to "
                    f"data.columns.series, or take it out of data.columns.{key}."
                )

    def groups(self, batch: Batch, name: str) -> NDArray[np.int32]:
        return self._books[name].encode(batch.columns[name])

    def describe(self, series: int) -> str:
        ids = [f"{name} {str(self._books[name].values[self._codes[name][series]])!r}" for name in self._columns.series]
        return ", ".join(ids) or "the only series"

    def sorted(self, used: NDArray[np.intp]) -> tuple[NDArray[np.intp], pa.Table, list[str]]:
        """The used series in order of hierarchy and then ids: their codes, their table, and warnings."""
        columns = {
            name: take(id_values(self._table, name, book), self._codes[name][used])
            for name, book in self._books.items()
        }
        ranks = [sort_ranks(columns[name]) for name in dict.fromkeys([*self._columns.hierarchy, *self._columns.series])]
        order = np.lexsort(ranks[::-1]) if ranks else np.arange(len(used))
        warnings = [
            f"{columns[name].null_count:,} series have an empty {name!r} and form a group of their own."
            if columns[name].null_count
            else f"Some rows have an empty {name!r}; they took the one that their series has in other rows."
            for name in self._books
            if name in self._with_gaps
        ]
        columns = {name: take(ids, order) for name, ids in columns.items()}
        warnings += [warning for name, ids in columns.items() for warning in spelling_warnings(name, ids)]
        return used[order], table_of(columns, len(used)), warnings


def id_values(table: InputTable, name: str, book: Codebook) -> pa.Array:
    """A book's ids as they are written back: a CSV's column of plain integers as integers, as pandas reads it."""
    if len(book) == 0:
        return book.values.cast(pa.string())
    return book.values if table.is_typed(name) else as_integers(book.values)
