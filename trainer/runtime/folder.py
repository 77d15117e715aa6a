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
from trainer.posterior.run import MANIFEST, read_manifest

log = logging.getLogger("trainer")
RESULTS = ("posterior", "tables", "summary.json")  # in the order in which they appear
STAGING = ".staging"


@contextlib.contextmanager
def lock(folder: Path) -> Iterator[None]:
    """The system releases the lock when its holder ends, however it ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir {folder} is a file. Name a folder.")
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
    """Start a run here, or check that the one already here is the same fit."""
    if not (folder / MANIFEST).exists():
        if taken := [name for name in (*RESULTS, "checkpoints", "config.yaml") if (folder / name).exists()]:
            raise InputError(
                f"{folder} is not a run folder, and its {taken[0]} would be replaced. Set another output_dir."
            )
        write_text(folder / MANIFEST, json.dumps(manifest, indent=2))
    elif changes := list(_differences(read_manifest(folder)["identity"], manifest["identity"])):
        raise InputError(
            f"{folder} holds another fit: {'; '.join(changes[:6])}. "
            f"Set another output_dir; warm_start={folder} then starts from this one."
        )
    shutil.rmtree(folder / STAGING, ignore_errors=True)
    (folder / STAGING).mkdir()


def move_into_place(folder: Path) -> None:
    """Only renames happen here, so a full disk cannot interrupt it."""
    staging = folder / STAGING
    for name in RESULTS:
        if (folder / name).is_dir():
            (folder / name).rename(staging / f"old-{name}")
        (staging / name).replace(folder / name)


def discard_staging(folder: Path) -> None:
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
