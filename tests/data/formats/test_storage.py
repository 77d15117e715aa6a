"""URLs, on a file system in memory; tables that keep a log; and storage that fails."""

import errno
import os
from pathlib import Path

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.tables import CLEAN, as_csv, content, read, sales, save
from trainer.data.formats import files
from trainer.data.formats.columnar import ParquetPart
from trainer.data.formats.files import without_secrets
from trainer.errors import InputError, TrainerError


@pytest.fixture
def bucket():
    memory = fsspec.filesystem("memory")
    memory.pipe("/bucket/sales.csv", as_csv().encode())
    pq.write_to_dataset(pa.Table.from_pylist(CLEAN), "/bucket/parts", ["category"], filesystem=memory)
    memory.pipe("/bucket/parts/_SUCCESS", b"")
    yield memory
    memory.rm("/bucket", recursive=True)


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("trainer.data.formats.failures.PAUSES", (0, 0))


@pytest.mark.parametrize("name", ["sales.csv", "*.csv", "parts", "parts/", "parts/*", "parts/*/*.parquet"])
def test_a_url_names_a_file_a_folder_or_a_pattern(bucket, name):
    assert content(read(f"memory://bucket/{name}")) == content(read(pa.Table.from_pylist(CLEAN)))


def test_a_bad_url_is_explained(bucket, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        read("memory://bucket/other.csv")
    with pytest.raises(InputError, match="not as a Path"):
        read(Path("file://bucket/sales.csv"))

    def lack_driver(url):
        raise ImportError

    monkeypatch.setitem(files._EXTRAS, "memory", "gcs")
    monkeypatch.setattr("fsspec.core.url_to_fs", lack_driver)
    with pytest.raises(InputError, match=r"Install demand-trainer\[gcs\]"):
        read("memory://bucket/sales.csv")


def test_messages_leave_out_the_secrets_of_a_url():
    assert without_secrets("memory://user:secret@bucket/a.csv?signature=secret") == "memory://bucket/a.csv"


def test_a_plain_path_never_reaches_a_storage_client(tmp_path, monkeypatch):
    monkeypatch.delattr("fsspec.core.url_to_fs")
    assert read(f"file://{save(tmp_path, as_csv())}").audit.rows_used == len(CLEAN)
    with pytest.raises(InputError, match="no such file"):
        read("bucket/sales.csv")


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, bucket, log, name):
    for file in (tmp_path / "sales" / log, data := tmp_path / "sales" / "data" / "year=2024" / "0.parquet"):
        file.parent.mkdir(parents=True)
        pq.write_table(sales(price=[1]), file)
    bucket.pipe(f"/bucket/parts/{log}", b"{}")
    for source in (tmp_path, tmp_path / "sales", data.parent, f"{tmp_path}/**/*.parquet", "memory://bucket/parts"):
        with pytest.raises(InputError, match=name):
            read(source)


@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE])
@pytest.mark.parametrize("failures", [2, 1000])
def test_failing_storage_is_retried_and_never_blamed_on_the_file(tmp_path, monkeypatch, no_pauses, code, failures):
    table, batches, left = sales(units_sold=range(3000)), ParquetPart.batches, [failures]
    pq.write_table(table, tmp_path / "sales.parquet")

    def failing(*arguments):
        for count, arrays in enumerate(batches(*arguments)):
            if count == 1 and left[0]:
                left[0] -= 1
                raise OSError(code, os.strerror(code))
            yield arrays

    monkeypatch.setattr(ParquetPart, "batches", failing)
    if failures == 2:
        assert read(tmp_path, memory_bytes=1).fingerprint == read(table).fingerprint
    else:
        with pytest.raises(TrainerError, match="keeps failing") as raised:
            read(tmp_path, memory_bytes=1)
        assert raised.value.exit_code == 1


def test_a_storage_client_that_fails_once_is_asked_again(bucket, monkeypatch, no_pauses):
    original, errors = type(bucket).cat_file, [RuntimeError("connection lost")]

    def failing(*arguments, **keywords):
        if errors:
            raise errors.pop()
        return original(*arguments, **keywords)

    monkeypatch.setattr(type(bucket), "cat_file", failing)
    assert read("memory://bucket/sales.csv").audit.rows_used == len(CLEAN)
