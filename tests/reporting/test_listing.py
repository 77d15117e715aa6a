import numpy as np
import pyarrow as pa
import pytest
from jinja2.utils import htmlsafe_json_dumps

from trainer.reporting.listing import MAX_ROWS, Column, listing
from trainer.reporting.page import compact_json


@pytest.mark.parametrize(("count", "prefix"), [(200_000, ""), (3_000, "<" * 1_000)], ids=["many", "long"])
def test_a_large_table_becomes_a_sample_that_says_so(count, prefix):
    weight = np.arange(count, dtype=float)
    columns = [Column("id", pa.array([f"{prefix}{row}" for row in range(count)])), Column("weight", weight, "count")]
    table = listing("series", "Series", "", columns, weight=weight, first="best sellers", budget=600_000)
    rows = table.content["rows"]
    kept, top = [int(row[1]) for row in rows], len(rows) // 2
    assert len(set(kept)) == len(rows) <= MAX_ROWS
    assert 300_000 < len(htmlsafe_json_dumps(rows, compact_json).encode()) <= 600_000
    assert kept[:top] == list(range(count - 1, count - 1 - top, -1))
    assert min(kept) < count / 20
    assert f"a sample of {len(rows):,} of {count:,} rows: the {top:,} best sellers" in table.caption


def test_a_small_table_is_whole_and_leaves_unknown_numbers_empty():
    columns = [Column("gain", np.array([np.nan, np.inf, 0.000012345]), "amount")]
    table = listing("prices", "Prices", "All.", columns, weight=np.zeros(3), first="first", budget=1_000)
    assert table.content["rows"] == [(None,), (None,), (0.000012345,)]
    assert table.caption == "All."
