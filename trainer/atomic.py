"""Writing a file so that a reader sees all of it or none, on a disk or on a mounted bucket."""

import contextlib
import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# How the drivers that mount buckets refuse a rename. Cloud Storage FUSE gives EMFILE for a folder.
CANNOT_RENAME = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EXDEV, errno.EPERM, errno.EMFILE)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends. After an error in the block, `path` is untouched."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, probe = (path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial") for _ in range(2))
    try:
        probe.write_bytes(b"")
        if _renamed(probe, partial):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        else:  # such a bucket takes an object only from start to end, and shows it when it is closed
            with tempfile.TemporaryFile() as local:
                yield local
                local.seek(0)
                with path.open("wb") as file:
                    shutil.copyfileobj(local, file)
    finally:
        probe.unlink(missing_ok=True)
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=2))


def move(source: Path, target: Path) -> None:
    """Move a file or a folder: by one rename where that works, and otherwise file by file.

    A move that was cut short can be finished or undone by another. Of two copies of a file, the longer is whole.
    """
    if source.is_dir():
        if target.exists() or not _renamed(source, target):
            target.mkdir(exist_ok=True)
            for child in list(source.iterdir()):
                move(child, target / child.name)
            with contextlib.suppress(FileNotFoundError):  # a bucket's folder may vanish with its last file
                source.rmdir()
    elif target.exists() and target.stat().st_size >= source.stat().st_size:
        source.unlink()
    elif not _renamed(source, target):
        shutil.copyfile(source, target)
        source.unlink()


def renames_folders(folder: Path) -> bool:
    """Whether a folder with something in it can be renamed inside this one."""
    before, after = folder / ".probe", folder / ".probed"
    try:
        shutil.rmtree(after, ignore_errors=True)
        before.mkdir(exist_ok=True)
        (before / "file").write_bytes(b"")
        return _renamed(before, after)
    finally:
        for probe in (before, after):
            shutil.rmtree(probe, ignore_errors=True)


def _renamed(source: Path, target: Path) -> bool:
    try:
        source.replace(target)
    except OSError as error:
        if error.errno not in CANNOT_RENAME:
            raise
        return False
    return True
