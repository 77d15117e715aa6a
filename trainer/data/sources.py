"""Finding the files that a path stands for, and opening each with the reader its content calls for."""

import codecs
import glob
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from trainer.config import ReadOptions
from trainer.data.formats.columnar import ArrowPart, MemoryPart, ParquetPart
from trainer.data.formats.delimited import DelimitedPart
from trainer.data.formats.part import Part
from trainer.errors import InputError


class ArrowStream(Protocol):
    """An Arrow, pandas or Polars table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = str | os.PathLike[str] | ArrowStream

# pathlib collapses the two slashes of a URL into one.
_URL = re.compile(r"[a-z][a-z0-9+.\-]+://|(s3a?|gs|gcs|az|abfss?|hdfs|https?|ftp|file):/", re.IGNORECASE)
_TYPED_SUFFIXES = {".parquet", ".pq", ".parq", ".arrow", ".arrows", ".feather", ".ipc", ".xlsx", ".xlsm"}
_SUFFIXES = _TYPED_SUFFIXES | {".csv", ".tsv", ".xls", ".ods"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def open_parts(
    source: Source, wanted: list[str], options: ReadOptions, fallback: ReadOptions
) -> list[tuple[Part, dict[str, str]]]:
    """Each part of the source, with the columns that its folders' names give it (`store=12`)."""
    _check_options(options)
    if not isinstance(source, str | os.PathLike):
        with reading(MemoryPart.label):
            return [(MemoryPart(source), {})]
    text = os.fspath(source)
    if _URL.match(text.strip()):
        raise InputError(f"{text} is a URL. Download the file or mount the bucket as a volume, and give its path.")
    with reading(text):
        root, files = _find_files(text)
    return [(_open_file(file, wanted, options, fallback), _partition(file.parent.relative_to(root))) for file in files]


def files_of(source: Source) -> list[Path]:
    """The local files that a source stands for."""
    if not isinstance(source, str | os.PathLike) or _URL.match(os.fspath(source).strip()):
        return []
    with reading(os.fspath(source)):
        return _find_files(os.fspath(source))[1]


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Turn a reader's failure into a message about the file."""
    try:
        yield
    except PermissionError:
        raise InputError(f"{label} cannot be read: permission denied. Check who may read it.") from None
    except UnicodeError as error:
        raise InputError(
            f"{label} is truncated or in another encoding ({error}). Save it as UTF-8, or set data.encoding."
        ) from None
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{label} is truncated or damaged ({cause}). Export it again.") from None


def local_path(path: str | os.PathLike[str], key: str) -> Path:
    """A folder named in the config. A URL is refused before anything can look it up."""
    if _URL.match(str(path)):
        raise InputError(f"{key} is the URL {path}: mount the bucket as a volume and give that folder.")
    return Path(path).expanduser()


def _check_options(options: ReadOptions) -> None:
    choices = {"aggregate": ("day", "week", "month"), "date_order": ("dmy", "mdy", "ymd"), "decimal": (".", ",")}
    for key, allowed in choices.items():
        if (value := getattr(options, key)) not in (None, *allowed):
            raise InputError(f"data.{key} is {value!r}: use one of {', '.join(map(repr, allowed))}.")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise InputError(f"data.encoding is {options.encoding!r}: use a name like utf-8 or cp1250.") from None


def _find_files(text: str) -> tuple[Path, list[Path]]:
    """A path that exists is taken literally, whatever brackets or stars it holds; only otherwise is it a pattern."""
    if not text.strip():
        raise InputError("The path is empty. Give a file, a folder or a pattern.")
    spellings = [Path(spelling) for spelling in (text, os.path.expanduser(text))]  # noqa: PTH111 (never raises)
    spellings += [Path(unicodedata.normalize(form, str(spellings[1]))) for form in ("NFC", "NFD")]
    path = next((spelling for spelling in spellings if spelling.exists()), spellings[1])
    if path.is_file():
        return path.parent, [path]
    if path.is_dir():
        root, files = path, _files_under(path)
    elif path.exists():
        raise InputError(f"{text} is a pipe or a device, which cannot be read twice. Save it to a file first.")
    else:
        root = next(parent for parent in path.parents if parent.is_dir())
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207 (as a shell does)
        if not names:
            raise InputError(f"{text}: no such file or folder. Check the path; the working folder is {Path.cwd()}.")
        found = [root / name for name in names if _is_visible(Path(name).relative_to(Path(name).parent))]
        files = sorted({file for entry in found for file in (_files_under(entry) if entry.is_dir() else [entry])})
    if not files:
        raise InputError(f"{text} holds no Parquet, Arrow, CSV, TSV or xlsx files. Check the path.")
    return root, files


def _files_under(folder: Path) -> list[Path]:
    names = map(Path, glob.glob("**", root_dir=folder, recursive=True))  # noqa: PTH207 (follows links)
    files = sorted(folder / name for name in names if _is_visible(name) and (folder / name).is_file())
    tables = [file for file in files if _SUFFIXES.intersection(suffix.lower() for suffix in file.suffixes[-2:])]
    return tables or [file for file in files if file.suffix.lower() in ("", ".txt", ".gz")]


def _is_visible(relative: Path) -> bool:
    """Writers leave markers, checksums and lock files beside the data."""
    return not any(name.startswith((".", "~$")) or (name[0] == "_" and "=" not in name) for name in relative.parts)


def _partition(folders: Path) -> dict[str, str]:
    pairs = [name.split("=", 1) for name in folders.parts if "=" in name]
    return {unquote(key): "" if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _open_file(path: Path, wanted: list[str], options: ReadOptions, fallback: ReadOptions) -> Part:
    with reading(str(path)):
        with path.open("rb") as file:
            start = file.read(8)
        if not start:
            raise InputError(f"{path} is empty. Export it again.")
        if start.startswith(b"PAR1"):
            return ParquetPart(path)
        if start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
            return ArrowPart(path, stream=not start.startswith(b"ARROW1"))
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            if path.suffix.lower() == ".zip":
                raise InputError(f"{path} is a zip archive. Unpack it, and give the path of the table inside.")
            from trainer.data.formats.workbook import WorkbookPart

            return WorkbookPart(path, wanted, options, fallback)
        if path.suffix.lower() in _TYPED_SUFFIXES:
            raise InputError(f"{path} is truncated, or is not the {path.suffix} file its name says. Export it again.")
        return DelimitedPart(path, start, wanted, options, fallback)
