"""A source as a stream of batches with named columns, which knows where each row came from."""

import difflib
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.config import ReadOptions
from trainer.data.arrays import distinct_values, from_numpy, from_texts, is_text
from trainer.data.formats.part import Part, fold
from trainer.data.sources import Source, open_parts, reading
from trainer.errors import InputError

BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of one part."""

    columns: dict[str, pa.Array]
    part: Part
    start: int
    size: int

    def place(self, row: int) -> str:
        return f"{self.part.label}, {self.part.place(self.start + row)}"

    def value(self, name: str, row: int) -> str:
        cell = self.columns[name][row]
        return str(cell.as_py()) if cell.is_valid else ""

    def refuse(self, bad: NDArray[np.bool_], name: str, problem: str) -> None:
        """Stop at the first bad row, if there is one. `problem` follows the cell's value in the message."""
        if bad.any():
            row = int(bad.argmax())
            value = self.value(name, row)
            shown = repr(value[:60]) if value.strip() else "an empty cell"
            raise InputError(f"{self.place(row)}, column {name!r}: {shown} {problem}")


class InputTable:
    """`wanted` are the columns that may be asked for; they show which row is the header. It can be read repeatedly.

    `options` are obeyed. `fallback` holds those of another table, and settles only what this one leaves open.
    """

    def __init__(
        self,
        source: Source,
        wanted: list[str],
        options: ReadOptions,
        batch_rows: int = BATCH_ROWS,
        fallback: ReadOptions | None = None,
    ) -> None:
        self.options, self.batch_rows, self.fallback = options, batch_rows, fallback or ReadOptions()
        self._parts = open_parts(source, wanted, options, self.fallback)
        self.label = os.fspath(source) if isinstance(source, str | os.PathLike) else self._parts[0][0].label
        self.warnings = [warning for part, _ in self._parts for warning in part.warnings][:1]

    def has(self, name: str) -> bool:
        return any(_find(name, part, folders) is not None for part, folders in self._parts)

    def is_typed(self, name: str) -> bool:
        """Whether text in this column was stored as text on purpose, which a CSV or a folder's name cannot say."""
        return all(part.typed and isinstance(_find(name, part, folders), int) for part, folders in self._parts)

    def require(self, name: str, key: str | None) -> None:
        """Stop unless every part has the column. `key` is the setting that names it."""
        for part, folders in self._parts:
            if _find(name, part, folders) is None:
                present = {fold(column): column.strip()[:40] for column in [*part.header, *folders] if column.strip()}
                nearest = difflib.get_close_matches(fold(name), present, n=8, cutoff=0)
                raise InputError(
                    f"{part.label} has no column {name!r}. The nearest are "
                    f"{', '.join(repr(present[column]) for column in nearest) or 'none'}. "
                    + (f"Set {key} to the right name." if key else "Add or rename it.")
                )

    def batches(self, names: Iterable[str]) -> Iterator[Batch]:
        names = list(dict.fromkeys(names))
        empty = True
        for part, folders in self._parts:
            places = {name: _find(name, part, folders) for name in names}
            positions = sorted({place for place in places.values() if isinstance(place, int)}) or [0]
            start = 0
            with reading(part.label):
                for arrays in _read_ahead(_coalesce(part.batches(positions, self.batch_rows), self.batch_rows)):
                    size, empty = len(arrays[0]), False
                    columns = {
                        name: arrays[positions.index(place)] if isinstance(place, int) else _constant(place or "", size)
                        for name, place in places.items()
                    }
                    batch = Batch(columns, part, start, size)
                    _settle_types(batch)
                    yield batch
                    start += size
        if empty:
            raise InputError(f"{self.label} has a header but no rows. Export it again with its data.")

    def distinct(self, name: str) -> Iterator[pa.Array]:
        """The values that occur in a column, a batch at a time."""
        for batch in self.batches([name]):
            yield distinct_values(batch.columns[name])


def _find(name: str, part: Part, folders: dict[str, str]) -> int | str | None:
    """A column's position in the part, or its constant value if a folder's name gives it."""
    positions = [position for position, column in enumerate(part.header) if column == name]
    positions = positions or [position for position, column in enumerate(part.header) if fold(column) == fold(name)]
    if len(positions) > 1:
        numbers = " and ".join(str(position + 1) for position in positions)
        raise InputError(f"{part.label}: columns {numbers} are both called {name!r}. Rename or delete one.")
    if positions:
        return positions[0]
    return next((value for key, value in folders.items() if fold(key) == fold(name)), None)


def _settle_types(batch: Batch) -> None:
    for name, column in batch.columns.items():
        if pa.types.is_nested(column.type):
            raise InputError(f"{batch.part.label}, column {name!r} holds {column.type}. Give one value a row.")
        if is_text(column.type) and "binary" in str(column.type):
            batch.columns[name] = column.cast(pa.string())


def _constant(value: str, size: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(from_numpy(np.zeros(size, np.int32)), from_texts([value]))


def _read_ahead(batches: Iterator[list[pa.Array]]) -> Iterator[list[pa.Array]]:
    """Decode the next batch on another thread while this one is being checked."""
    reader = ThreadPoolExecutor(1)
    try:
        pending = reader.submit(next, batches, None)
        while (arrays := pending.result()) is not None:
            pending = reader.submit(next, batches, None)
            yield arrays
    finally:
        reader.shutdown(wait=False)  # the garbage collector may run this on the reader's own thread


def _coalesce(batches: Iterator[list[pa.Array]], batch_rows: int) -> Iterator[list[pa.Array]]:
    """Join small batches, since each has a fixed cost."""
    waiting: list[list[pa.Array]] = []
    rows = 0
    for arrays in batches:
        waiting.append(arrays)
        rows += len(arrays[0])
        if 2 * rows > batch_rows:
            yield _join(waiting)
            waiting, rows = [], 0
    if rows:
        yield _join(waiting)


def _join(batches: list[list[pa.Array]]) -> list[pa.Array]:
    return batches[0] if len(batches) == 1 else [pa.concat_arrays(pieces) for pieces in zip(*batches, strict=True)]
