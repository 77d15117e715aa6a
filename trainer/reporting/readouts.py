"""What `read_test` wrote."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from trainer.reporting.results import find_result, read_parts, read_summary

ENTRIES = ("elasticity", "unit", "treated", "controls", "periods", "start", "end", "moved_together", "arms", "warnings")


@dataclass(frozen=True)
class Readout:
    summary: dict[str, Any]
    paths: pa.Table  # each arm's sales in every period, in order


def read_readout(given: str | Path) -> Readout:
    path = find_result(given, "test", "paths", "read_test")
    summary = read_summary(path, ENTRIES, "read_test")
    return Readout(summary, pa.concat_tables(read_parts(path, "read_test", ["change", "units_index"], [])))
