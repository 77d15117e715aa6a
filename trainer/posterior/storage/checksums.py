"""A CRC-32 of each file in a run's `posterior` folder, so that damage ends in an error and not in a wrong answer."""

import json
import re
import zlib
from functools import lru_cache
from pathlib import Path
from typing import NoReturn

from trainer.atomic import write_text
from trainer.errors import InputError
from trainer.parallel import cores, in_order

FILE = "checksums.json"
BYTES_AT_ONCE = 1 << 20


def own_checksums(folder: Path, process: int, processes: int) -> dict[str, int]:
    """Those of the files that carry this process's number, which it wrote. The first also takes those without one."""

    def owner(name: str) -> int:
        number = re.search(r"-(\d{5})\b", name)
        return int(number[1]) % processes if number else 0

    return _checksums(folder, [name for name in _names(folder) if owner(name) == process])


def write_checksums(folder: Path, by_process: list[dict[str, int]]) -> None:
    checksums = {name: checksum for own in by_process for name, checksum in own.items()}
    write_text(folder / FILE, json.dumps(checksums, indent=2, sort_keys=True))


def verify(folder: Path) -> None:
    """Raise `InputError` unless the folder is as its fit left it. Runs of earlier releases have nothing to check."""
    try:
        expected = dict(json.loads((folder / FILE).read_bytes()))
    except FileNotFoundError:
        return
    except (ValueError, TypeError):
        _refuse(folder / FILE, "is damaged")
    names = _names(folder)
    for name in sorted(expected.keys() ^ set(names)):
        _refuse(folder / name, "is missing" if name in expected else "was not written by this fit")
    for name, checksum in _checksums(folder, names).items():
        if checksum != expected[name]:
            _refuse(folder / name, "is damaged: it fails its checksum")


def _refuse(path: Path, fault: str) -> NoReturn:
    raise InputError(
        f"{path} {fault}, so the run cannot be used. Restore the folder from a copy, or repeat the fit's command, "
        "which writes it again from the last checkpoint."
    ) from None


def _names(folder: Path) -> list[str]:
    """Hidden files are left by file systems and file managers, and nothing reads them."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(name for name in names if name != FILE and "/." not in f"/{name}")


def _checksums(folder: Path, names: list[str]) -> dict[str, int]:
    def checksum(name: str) -> int:
        status = (folder / name).stat()
        return _crc32(folder / name, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    names = sorted(names, key=lambda name: -(folder / name).stat().st_size)  # so that the largest are read side by side
    return dict(zip(names, in_order(checksum, names, cores()), strict=True))


@lru_cache(maxsize=1 << 14)
def _crc32(path: Path, version: tuple[int, ...]) -> int:
    """`version` changes whenever the file does, so an unchanged file is read only once in a process."""
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(BYTES_AT_ONCE):
            checksum = zlib.crc32(piece, checksum)
    return checksum
