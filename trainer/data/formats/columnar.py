"""Typed sources: Parquet, Arrow files and tables in memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from trainer.data.arrays import is_text, whole
from trainer.data.formats.part import Part
from trainer.errors import InputError


class ParquetPart(Part):
    def __init__(self, path: Path) -> None:
        self.label, self._path = str(path), path
        with pa.OSFile(str(path)) as file:
            reader = pq.ParquetFile(file)
        self.header = reader.schema_arrow.names
        # Text that is stored as codes is read as codes. Building a dictionary for any other is slower than not.
        chunks = (
            [] if not reader.num_row_groups else map(reader.metadata.row_group(0).column, range(len(reader.schema)))
        )
        coded = {chunk.path_in_schema for chunk in chunks if chunk.total_uncompressed_size < 4 * chunk.num_values}
        self._texts = [field.name for field in reader.schema_arrow if is_text(field.type) and field.name in coded]

    def batches(self, positions: list[int], batch_rows: int) -> Iterator[list[pa.Array]]:
        names = [self.header[position] for position in positions]
        with pa.OSFile(str(self._path)) as file:
            reader = pq.ParquetFile(file, read_dictionary=self._texts, pre_buffer=False, buffer_size=1 << 20)
            for batch in reader.iter_batches(batch_rows, columns=names):
                yield [batch.column(name) for name in names]


class ArrowPart(Part):
    """An Arrow file (Feather) or stream."""

    def __init__(self, path: Path, stream: bool) -> None:
        self.label, self._path = str(path), path
        self._open = pa.ipc.open_stream if stream else pa.ipc.open_file
        with pa.OSFile(str(path)) as file:
            self.header = self._open(file).schema.names

    def batches(self, positions: list[int], batch_rows: int) -> Iterator[list[pa.Array]]:
        with pa.OSFile(str(self._path)) as file:
            reader = self._open(file)
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                stored = map(reader.get_batch, range(reader.num_record_batches))
            else:
                stored = reader
            for batch in stored:
                for start in range(0, batch.num_rows, batch_rows):
                    yield [batch.column(position).slice(start, batch_rows) for position in positions]


class MemoryPart(Part):
    """An Arrow, pandas or Polars table, or anything else that exports an Arrow stream."""

    label = "the table"

    def __init__(self, table: Any) -> None:
        library = type(table).__module__.partition(".")[0]
        if library == "polars" and hasattr(table, "collect"):
            table = table.collect()
        if hasattr(table, "iloc") and hasattr(table, "columns"):
            named_index = [name for name in table.index.names if name is not None and name not in table.columns]
            frame = table.reset_index(named_index) if named_index else table
            self.header = [str(name) for name in frame.columns]
            self._column = lambda position: _from_pandas(frame.iloc[:, position])
        elif hasattr(table, "__arrow_c_stream__") or isinstance(table, dict):
            arrow = table if isinstance(table, pa.Table) else pa.table(table)
            self.header, self._column = arrow.column_names, arrow.column
        else:
            raise InputError(f"Cannot read a {type(table).__name__}: give a path, or an Arrow, pandas or Polars table.")

    def batches(self, positions: list[int], batch_rows: int) -> Iterator[list[pa.Array]]:
        columns = [self._column(position) for position in positions]
        for start in range(0, len(columns[0]), batch_rows):
            yield [whole(column.slice(start, batch_rows)) for column in columns]


def _from_pandas(column: Any) -> pa.Array:
    if str(column.dtype).startswith("period"):
        column = column.dt.start_time
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of mixed types
        return pa.array([str(value) for value in column], pa.string(), mask=column.isna().to_numpy())
