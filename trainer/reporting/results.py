"""Reading what other verbs wrote, in either export format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import pyarrow.parquet as pq

from trainer.data.arrays import to_numpy
from trainer.data.sources import local_path, reading
from trainer.data.writing import FORMATS
from trainer.errors import InputError
from trainer.inference.result import Floats


def find_result(given: str | Path, key: str, name: str, verb: str) -> Path:
    """The file itself, or the table called `name` in a verb's output folder."""
    path = local_path(given, key)
    tables = [table for suffix in FORMATS if (table := path / f"{name}.{suffix}").exists()]
    if tables:
        return max(tables, key=lambda table: table.stat().st_mtime)
    if not path.is_file():
        raise InputError(f"{key}={path} has no {name}.parquet or {name}.csv. Give the output_dir of `{verb}`.")
    return path


def read_result(path: Path, verb: str, needed: Sequence[str], ids: Sequence[str] = ()) -> pa.Table:
    with reading(str(path)), pa.OSFile(str(path)) as file:
        if path.suffix == ".csv":
            converting = csv.ConvertOptions(column_types=dict.fromkeys(ids, pa.string()))
            parsing = csv.ParseOptions(newlines_in_values=True)
            table = without_spreadsheet_quotes(csv.read_csv(file, parse_options=parsing, convert_options=converting))
        else:
            table = pq.ParquetFile(file).read()
    if missing := [name for name in needed if name not in table.column_names]:
        raise InputError(f"{path} has no column {missing[0]!r}. Give the output_dir of `{verb}` for this run's data.")
    if not table.num_rows:
        raise InputError(f"{path} has no rows. Run `{verb}` again.")
    return table


def without_spreadsheet_quotes(table: pa.Table) -> pa.Table:
    """Undo the apostrophe that the CSV export puts before text that looks like a formula."""

    def unquoted(column: pa.ChunkedArray) -> pa.ChunkedArray:
        return pc.replace_substring_regex(column, r"^'([=+\-@\t\r])", r"\1") if column.type == pa.string() else column

    return pa.Table.from_arrays([unquoted(column) for column in table.columns], table.column_names)


def floats(table: pa.Table, name: str) -> Floats:
    """NaN where empty."""
    return to_numpy(table[name].cast(pa.float64(), safe=False), np.nan)


def read_prices(given: str | Path, ids: Sequence[str]) -> pa.Table:
    needed = [*ids, "price", "recommended_price", "expected_gain", "p_gain", "binding"]
    return read_result(find_result(given, "prices", "prices", "price"), "price", needed, [*ids, "binding", "note"])
