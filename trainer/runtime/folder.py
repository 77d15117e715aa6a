"""Writing to a run folder: one job at a time, for one fit only, and results whole or not at all."""

import contextlib
import errno
import json
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from trainer.errors import InputError
from trainer.posterior.run import MANIFEST, RESULTS, read_manifest

log = logging.getLogger("trainer")
STAGING = ".staging"


def check_writable(folder: Path, key: str) -> None:
    """Refuse a folder that cannot be made, without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{key} is {folder}, but {nearest} is a file or is read-only. Name a folder you can write in.")


@contextlib.contextmanager
def lock(folder: Path) -> Iterator[None]:
    """The system releases the lock when its holder ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"Another job is writing to {folder}. Wait for it, or set another output_dir."
                ) from None
            log.warning(f"The file system of {folder} has no locks: make sure that no other job writes there.")
        yield


def claim(folder: Path, manifest: dict[str, Any]) -> None:
    """Start a run here, or check that the one already here is the same fit. One that saved nothing is replaced."""
    taken = [name for name in (*RESULTS, "checkpoints", "config.yaml") if (folder / name).exists()]
    if taken and not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not a run folder, and its {taken[0]} would be replaced. Set another output_dir.")
    if not set(taken) & set(RESULTS) and not any(step.name.isdigit() for step in (folder / "checkpoints").glob("*")):
        write_text(folder / MANIFEST, json.dumps(manifest, indent=2))
    elif changes := list(_differences(read_manifest(folder)["identity"], manifest["identity"])):
        cure = f"; warm_start={folder} then starts from this one" if "summary.json" in taken else ", or delete it"
        raise InputError(f"{folder} holds another fit: {'; '.join(changes[:6])}. Set another output_dir{cure}.")
    discard_staging(folder)
    (folder / STAGING).mkdir()


def move_into_place(folder: Path) -> None:
    """Only renames happen here, so a full disk cannot interrupt it."""
    staging = folder / STAGING
    for name in RESULTS:
        if (folder / name).is_dir():
            (folder / name).rename(staging / f"old-{name}")
        (staging / name).replace(folder / name)


def discard_staging(folder: Path) -> None:
    """First put back any earlier result that was moved aside and not replaced."""
    for name in RESULTS:
        if (folder / STAGING / f"old-{name}").exists() and not (folder / name).exists():
            (folder / STAGING / f"old-{name}").rename(folder / name)
    shutil.rmtree(folder / STAGING, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _differences(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Keys that an earlier release did not record are no difference."""
    for key in sorted(old.keys() & new.keys()):
        if isinstance(old[key], dict) and isinstance(new[key], dict):
            yield from _differences(old[key], new[key], f"{prefix}{key}.")
        elif old[key] != new[key] and key == "fingerprint":
            yield f"the {prefix.rstrip('.')} differ in their values"
        elif old[key] != new[key]:
            yield f"{prefix}{key} was {json.dumps(old[key])} and is now {json.dumps(new[key])}"
