"""The series met so far, and the groups that each belongs to."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.array_types import Mask
from trainer.config import Columns
from trainer.data.arrow import is_text, table_of, take
from trainer.data.formats.input_table import Batch, InputTable
from trainer.data.formats.part import CannotShareError
from trainer.data.growing import with_room
from trainer.data.ids import Combinations, IdBook, as_integers, sort_ranks
from trainer.data.ingest.record_buffer import run_starts
from trainer.data.parsing.column_roles import key_columns, plain_attributes, plain_label
from trainer.data.parsing.numbers import as_quantities
from trainer.data.parsing.spelling_warnings import spelling_warnings
from trainer.data.team import Team
from trainer.errors import InputError


class SeriesIndex:
    """Gives each series a provisional code as it is met; their sorted order is known only at the end."""

    def __init__(self, table: InputTable, columns: Columns) -> None:
        self._table, self._columns = table, columns
        self._books = {name: IdBook(table.is_several) for name in key_columns(columns)}
        self._combinations = Combinations(len(columns.series))
        self._codes = {name: np.empty(0, np.int32) for name in self._books}  # series -> its code in each book
        self._attributes, self._label = plain_attributes(columns), plain_label(columns)
        self._with_gaps: set[str] = set()
        self._measured = {name for name in self._attributes if not table.is_typed(name)}
        self.size = 0

    def identify(self, batch: Batch) -> tuple[NDArray[np.int32], Mask]:
        """Each row's series, and whether part of its id is empty."""
        ids = {name: self._books[name].encode(batch.columns[name]) for name in self._columns.series}
        series = self._combinations.encode(list(ids.values())) if ids else np.zeros(batch.size, np.int32)
        empty = np.zeros(batch.size, np.bool_)
        for codes in ids.values():
            empty |= codes < 0
        known, self.size = self.size, max(self.size, int(series.max()) + 1)
        self._codes = {name: with_room(codes, self.size, -1) for name, codes in self._codes.items()}
        if len(new := np.flatnonzero(series >= known)):
            for name, codes in ids.items():
                self._codes[name][series[new]] = codes[new]
        return series, empty

    def assign_groups(
        self,
        batch: Batch,
        series: NDArray[np.int32],
        kept: Mask,
        first_place: Callable[[int, str, int], str],
    ) -> None:
        """Note the hierarchy, market and attributes of the kept rows' series, and refuse a series that has two.

        Products get renamed, so a series may have several labels. It keeps the last.
        `first_place(series, column, code)` finds the row that put a series in a group.
        """
        for name in self._books:
            if name in self._columns.series:
                continue
            groups, known = self.groups(batch, name), self._codes[name]
            if name in self._attributes and not is_text(batch.columns[name].type):
                self._measured.add(name)
            if len(known) == 0:
                continue
            if name == self._label:
                known[series[kept & (groups >= 0)]] = groups[kept & (groups >= 0)]
                continue
            if name not in self._attributes and (kept & (groups < 0)).any():
                self._with_gaps.add(name)
            rows = np.flatnonzero((known.take(series) != groups) & kept & (groups >= 0))
            rows = rows[run_starts(series[rows], groups[rows])]
            members, named = series[rows], groups[rows]
            new = known[members] < 0
            known[members[new][::-1]] = named[new][::-1]
            if len(clashes := rows[known[members] != named]):
                row, member = int(clashes[0]), int(series[clashes[0]])
                key = next(key for key in ("hierarchy", "market", "attributes") if name in getattr(self._columns, key))
                raise InputError(
                    f"{batch.place(row)}, column {name!r}: {self.describe(member)} is under {batch.value(name, row)!r} "
                    f"here but under {str(self._books[name].values[known[member]])!r} in "
                    f"{first_place(member, name, known[member])}. Give it one {name}, add {name!r} to "
                    f"data.columns.series, or take it out of data.columns.{key}."
                )

    def merged(self, team: Team) -> tuple["SeriesIndex", NDArray[np.int32]]:
        """The index of every process's series, the same on all, and this one's codes in it."""

        def refuse(*_: object) -> str:
            raise CannotShareError("a series is under two groups")

        own = {name: take(book.values, self._codes[name][: self.size]) for name, book in self._books.items()}
        index, codes = SeriesIndex(self._table, self._columns), []
        parts = team.gather((own, self.size, self._with_gaps, self._measured))
        for columns, size, _, _ in parts:
            batch = Batch(columns, self._table.parts[0], 0, size)
            codes.append(index.identify(batch)[0] if size else np.zeros(0, np.int32))
            if size:
                index.assign_groups(batch, codes[-1], np.ones(size, np.bool_), refuse)
        index._with_gaps = set().union(*(part[2] for part in parts))
        index._measured = set().union(*(part[3] for part in parts))
        return index, codes[team.share[0]]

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
        columns |= {name: as_quantities(columns[name]) for name in self._attributes if name in self._measured}
        for name, ids in columns.items():
            if name == self._label:
                columns[name] = ids.cast(pa.string())
            else:
                warnings += spelling_warnings(name, ids)
        return used[order], table_of(columns, len(used)), warnings


def id_values(table: InputTable, name: str, book: IdBook) -> pa.Array:
    """A book's ids as they are written back: a CSV's column of plain integers as integers, as pandas reads it."""
    if len(book) == 0:
        return book.values.cast(pa.string())
    return book.values if table.is_typed(name) else as_integers(book.values)
