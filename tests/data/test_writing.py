import csv

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from trainer.data.writing import TableWriter, write_table
from trainer.errors import InputError

TABLE = pa.table({"=id": ["=1+1", "+a", "-b", "@c", "007", None], "mean": [-1.5] * 6})


def test_batches_appear_together(tmp_path):
    with TableWriter(tmp_path / "tables" / "v1.2", "parquet") as writer:
        writer.write(TABLE[:2])
        writer.write(TABLE[2:])
        assert not writer.path.exists()
    assert pq.read_table(tmp_path / "tables" / "v1.2.parquet") == TABLE


def test_a_failure_leaves_the_earlier_file(tmp_path):
    path = write_table(TABLE, tmp_path / "series")
    with pytest.raises(RuntimeError), TableWriter(tmp_path / "series", "parquet") as writer:
        writer.write(TABLE[:1])
        raise RuntimeError
    assert list(tmp_path.iterdir()) == [path]
    assert pq.read_table(path) == TABLE


@pytest.mark.parametrize("encode", [lambda column: column, lambda column: column.dictionary_encode()])
def test_csv_text_cannot_become_a_formula(tmp_path, encode):
    path = write_table(TABLE.set_column(0, "=id", encode(TABLE["=id"])), tmp_path / "series", "csv")
    ids, means = zip(*csv.reader(path.read_text().splitlines()), strict=True)
    assert ids == ("'=id", "'=1+1", "'+a", "'-b", "'@c", "007", "")
    assert set(means[1:]) == {"-1.5"}


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"export\.format"):
        write_table(TABLE, tmp_path / "series", "xlsx")
