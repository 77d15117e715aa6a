"""URLs, on a file system in memory; tables that keep a log; and storage that fails."""

import errno
import os
from pathlib import Path
from unittest.mock import Mock

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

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


class ObjectStore(fsspec.AbstractFileSystem):
    """As the clients of buckets are: objects with flat names, and listings that are kept until they are invalidated."""

    protocol = "objects"

    def __init__(self):
        super().__init__()
        self.objects = {}

    def invalidate_cache(self, path=None):
        self.dircache.clear()

    def find(self, path, **options):
        if "" not in self.dircache:
            self.dircache[""] = [
                {"name": name, "size": len(held), "type": "file"} for name, held in self.objects.items()
            ]
        found = {entry["name"]: entry for entry in self.dircache[""]}
        return {name: entry for name, entry in found.items() if f"{name}/".startswith(f"{path.rstrip('/')}/")}

    def info(self, path, **options):
        if not (found := self.find(path)):
            raise FileNotFoundError(path)
        return found.get(path, {"name": path, "size": 0, "type": "directory"})

    def cat_file(self, path, start=None, end=None):
        return self.objects[path][start:end]


@pytest.fixture
def objects():
    fsspec.register_implementation("objects", ObjectStore, clobber=True)
    yield ObjectStore().objects
    ObjectStore.clear_instance_cache()


def weeks(first, last):
    rows = [f"a,c,{week},{2 + week % 3},5\n" for week in range(first, last)]
    return "".join(["product,category,time_period,price,units_sold\n", *rows]).encode()


@pytest.mark.parametrize(("name", "rows"), [("sales/0.csv", 8), ("sales", 11), ("sales/*.csv", 11)])
def test_a_second_reading_sees_files_that_grew_or_were_added(objects, name, rows):
    objects["bucket/sales/0.csv"] = weeks(0, 5)
    assert read(f"objects://bucket/{name}").audit.rows_used == 5
    objects |= {"bucket/sales/0.csv": weeks(0, 8), "bucket/sales/1.csv": weeks(8, 11)}
    assert read(f"objects://bucket/{name}").audit.rows_used == rows


def test_a_file_that_shrinks_after_it_was_listed_is_not_read_in_part(objects):
    objects["bucket/sales.csv"] = weeks(0, 8)
    (file,) = files.find_files("objects://bucket/sales.csv")
    objects["bucket/sales.csv"] = weeks(0, 5)
    with pytest.raises(OSError, match="shorter than it was listed"), file.open() as opened:
        opened.read()


@pytest.mark.parametrize("marker", ["/", "", "_$folder$"])
@pytest.mark.parametrize("name", ["sales.csv", "sales.csv/", "sales.csv/*/*", ""])
def test_the_markers_of_folders_are_not_files(objects, marker, name):
    objects |= {f"bucket/sales.csv{marker}": b"", f"bucket/sales.csv/v1.csv{marker}": b""}
    objects["bucket/sales.csv/v1.csv/part-0.csv"] = weeks(0, 5)
    assert read(f"objects://bucket/{name}").audit.rows_used == 5


@pytest.mark.parametrize("name", ["sales", "sales/1.csv"])
def test_an_empty_object_that_marks_no_folder_is_still_refused(objects, name):
    objects |= {"bucket/sales/0.csv": weeks(0, 5), "bucket/sales/1.csv": b""}
    with pytest.raises(InputError, match=r"1\.csv is empty"):
        read(f"objects://bucket/{name}")


def client_error(name, **attributes):
    return type(name, (Exception,), attributes)("no")


@pytest.mark.parametrize("request_name", ["info", "cat_file"])
@pytest.mark.parametrize(
    ("error", "code"),
    [
        (OSError("Forbidden: b/bucket/o\nThe caller does not have storage.objects.get access."), 2),
        (client_error("HttpError", code=401), 2),
        (client_error("HttpResponseError", status_code=403), 2),
        (client_error("ClientResponseError", status=403), 2),
        (client_error("NoCredentialsError"), 2),
        (client_error("HttpError", code=503), 1),
        (OSError("Connection lost"), 1),
    ],
)
def test_a_refusal_is_bad_input_and_an_outage_is_not(bucket, monkeypatch, no_pauses, request_name, error, code):
    monkeypatch.setattr(MemoryFileSystem, request_name, Mock(side_effect=error))
    with pytest.raises(TrainerError, match="permission denied" if code == 2 else "keeps failing") as raised:
        read("memory://bucket/sales.csv")
    assert raised.value.exit_code == code
