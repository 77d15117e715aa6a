"""Finding the files that a path or a URL stands for. Only a URL ever reaches a storage client."""

import errno
import glob
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from trainer.errors import InputError

# pathlib collapses the two slashes of a URL into one.
URL = re.compile(r"[a-z][a-z0-9+.\-]+://|(s3a?|gs|gcs|az|abfss?|hdfs|https?|ftp|file):/", re.IGNORECASE)
TYPED_SUFFIXES = {".parquet", ".pq", ".parq", ".arrow", ".arrows", ".feather", ".ipc", ".xlsx", ".xlsm"}
_SUFFIXES = TYPED_SUFFIXES | {".csv", ".tsv", ".xls", ".ods"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure", "abfss": "azure"}
_WITHOUT_CREDENTIALS = ("NoCredentialsError", "DefaultCredentialsError", "ClientAuthenticationError")
_LAKES = {
    "a Delta Lake": ("_delta_log/*", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    "a Hudi": (".hoodie/*", "the table that a Hudi reader returns"),
    "an Iceberg": ("metadata/*.metadata.json*", "PyIceberg's table.scan().to_arrow()"),
}


@dataclass(frozen=True)
class File:
    label: str  # how messages name it
    path: str
    size: int
    folders: dict[str, str] = field(default_factory=dict)  # the columns that its folders' names give it (`store=12`)
    filesystem: Any = None  # fsspec's, for a URL

    def __str__(self) -> str:
        return self.label

    @property
    def suffix(self) -> str:
        return PurePath(self.label).suffix.lower()

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path) if self.filesystem is None else pa.PythonFile(_RemoteFile(self), mode="r")


def find_files(text: str) -> list[File]:
    if not text.strip():
        raise InputError("The path is empty. Give a file, a folder or a pattern.")
    files = _remote_files(text.strip()) if is_remote(text) else _local_files(text.removeprefix("file://"))
    if not files:
        raise InputError(f"{without_secrets(text)} holds no Parquet, Arrow, CSV, TSV or xlsx files. Check the path.")
    return files


def is_remote(text: str) -> bool:
    return bool(URL.match(text.strip())) and not text.startswith("file://")


def without_secrets(text: str) -> str:
    """A URL less its password and signature."""
    return re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?[^/=]*=.*", "", text) if is_remote(text) else text


def _local_files(text: str) -> list[File]:
    """A path that exists is taken literally, whatever brackets or stars it holds; only otherwise is it a pattern."""
    spellings = [Path(spelling) for spelling in (text, os.path.expanduser(text))]  # noqa: PTH111 (never raises)
    spellings += [Path(unicodedata.normalize(form, str(spellings[1]))) for form in ("NFC", "NFD")]
    path = next((spelling for spelling in spellings if spelling.exists()), spellings[1])
    if path.is_file():
        return [File(str(path), str(path), path.stat().st_size)]
    if path.is_dir():
        root, files = path, _files_under(path)
    elif path.exists():
        raise InputError(f"{text} is a pipe or a device, which cannot be read twice. Save it to a file first.")
    else:
        root = next(parent for parent in path.parents if parent.is_dir())
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207 (as a shell does)
        if not names:
            raise InputError(f"{text}: no such file or folder. Check the path; the working folder is {Path.cwd()}.")
        found = [root / name for name in names if _is_visible(PurePath(name).name)]
        files = sorted({file for entry in found for file in (_files_under(entry) if entry.is_dir() else [entry])})
    _refuse_lakes(root.absolute(), [file.absolute() for file in files], lambda at, mark: any(Path(at).glob(mark)))
    return [File(str(file), str(file), file.stat().st_size, _partition(file.relative_to(root))) for file in files]


def _files_under(folder: Path) -> list[Path]:
    def fail(error: OSError) -> None:
        raise error  # a folder that is passed over in silence would lose its rows

    files = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = filter(_is_visible, folders)
        files += [path for name in filter(_is_visible, names) if (path := Path(parent, name)).is_file()]
    return _tables(files)


def _remote_files(url: str) -> list[File]:
    label, protocol = without_secrets(url), url.partition(":")[0].lower()
    if "://" not in url:
        raise InputError(f"{label} is a URL that lost a slash. Give it as text, not as a Path.")
    import fsspec

    try:
        filesystem, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        cure = f"Install demand-trainer[{_EXTRAS[protocol]}]" if protocol in _EXTRAS else str(error).rstrip(".")
        raise InputError(f"{label} needs a storage driver. {cure}.") from None
    except ValueError as error:
        raise InputError(f"{label} cannot be opened ({error}). Check the URL.") from None
    with _client_errors():
        # fsspec reuses its clients, and they remember names and sizes for as long as Python runs.
        filesystem.invalidate_cache()
        try:
            entry = filesystem.info(path)  # `isfile` and `isdir` would hide a refusal or an outage
        except FileNotFoundError:
            entry = None
        sizes = _sizes(filesystem, {path: entry} if entry else filesystem.glob(path, detail=True))
        if entry and list(sizes) == [PurePosixPath(path)]:
            return [File(label, path, entry["size"] or 0, filesystem=filesystem)]
        root = PurePosixPath(path if entry else re.sub(r"[^/]*[*?[].*", "", path))
        if not sizes:
            raise InputError(f"{label}: no such file or folder. Check the URL, and your access to it.")
        files = _tables([file for file in sizes if all(map(_is_visible, file.relative_to(root).parts))])
        # Each look is a request, so the first and the last file stand for the rest.
        _refuse_lakes(root, files[:1] + files[-1:], lambda at, mark: bool(filesystem.glob(f"{at}/{mark}")))
    return [
        File(
            f"{protocol}://{str(file).lstrip('/')}",
            str(file),
            sizes[file],
            _partition(file.relative_to(root)),
            filesystem,
        )
        for file in files
    ]


def _sizes(filesystem: Any, entries: dict[str, Any]) -> dict[PurePosixPath, int]:
    """The files that these entries are or hold. Writers mark a bucket's folders with empty objects, which are not."""
    found: dict[str, Any] = {}
    for name, entry in entries.items():
        may_be_folder = entry["type"] == "directory" or entry["size"] == 0
        found |= filesystem.find(name, detail=True) if may_be_folder else {}
        found |= {} if entry["type"] == "directory" else {name: entry}
    sizes = {PurePosixPath(name): int(entry["size"] or 0) for name, entry in found.items()}
    folders = {PurePosixPath(name) for name in found if name.endswith(("/", "_$folder$"))}
    folders |= {folder for parent in {file.parent for file in sizes} for folder in (parent, *parent.parents)}
    return {file: size for file, size in sizes.items() if size or file not in folders}


def _tables(files: list[Any]) -> list[Any]:
    tables = [file for file in files if _SUFFIXES.intersection(suffix.lower() for suffix in file.suffixes[-2:])]
    return sorted(tables or [file for file in files if file.suffix.lower() in ("", ".txt", ".gz")])


def _is_visible(name: str) -> bool:
    """Writers leave markers, checksums and lock files beside the data."""
    return not (name.startswith((".", "~$")) or (name[:1] == "_" and "=" not in name) or name == "lost+found")


def _partition(relative: PurePath) -> dict[str, str]:
    pairs = [name.split("=", 1) for name in relative.parent.parts if "=" in name]
    return {unquote(key): "" if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _refuse_lakes(root: PurePath, files: list[Any], holds: Callable[[PurePath, str], bool]) -> None:
    """Such a table keeps files that its log has replaced, so its folder has rows twice, or rows that were deleted."""
    while "=" in root.name or root.name == "data" or root.name.isdigit():  # a partition, or Iceberg's data folder
        root = root.parent
    for folder in sorted({parent for file in files for parent in file.parents if parent.is_relative_to(root)}):
        for kind, (mark, snapshot) in _LAKES.items():
            if "=" not in folder.name and holds(folder, mark):
                raise InputError(
                    f"{folder} is {kind} table, and only its log tells which of its files are current. Export the "
                    f"table to plain Parquet or, in Python, give {snapshot} as the data."
                )


@contextmanager
def _client_errors() -> Iterator[None]:
    """Each storage client has errors of its own for a refusal and for a lost connection."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise OSError(errno.EACCES if _is_refusal(error) else errno.EIO, f"{type(error).__name__}: {error}") from error


def _is_refusal(error: Exception) -> bool:
    """Most clients keep the HTTP status under one of three names. For a 403, gcsfs keeps only its word."""
    status = next((getattr(error, name) for name in ("status", "status_code", "code") if hasattr(error, name)), None)
    return status in (401, 403) or str(error).startswith("Forbidden") or type(error).__name__ in _WITHOUT_CREDENTIALS


class _RemoteFile(io.RawIOBase):
    """Asks for just the bytes that are read, which is what lets processes share a file."""

    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, end = self._position, self._file.size if size < 0 else min(self._position + size, self._file.size)
        with _client_errors():
            content = self._file.filesystem.cat_file(self._file.path, start=start, end=end) if start < end else b""
        if len(content) == self._file.size > end - start:  # a server that ignores ranges
            content = content[start:end]
        if len(content) < end - start:
            raise OSError(errno.EIO, "the file is shorter than it was listed, so it may be being replaced")
        self._position += len(content)
        return bytes(content)
