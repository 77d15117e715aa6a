"""The output folder of a verb that makes several fits only to score them."""

import contextlib
import logging
import shutil
from collections.abc import Iterable
from pathlib import Path

from trainer.config import MetricsConfig
from trainer.errors import InputError
from trainer.posterior.run import MANIFEST, Run

log = logging.getLogger("trainer")


def check_own_summary(folder: Path, kind: str, key: str) -> None:
    """Refuse to replace a `summary.json` without this key, which only that kind has."""
    summary = folder / "summary.json"
    if (folder / MANIFEST).exists() or (summary.exists() and f'"{key}"'.encode() not in summary.read_bytes()):
        raise InputError(f"{summary} is not a {kind}'s, and would be replaced. Set another output_dir.")


def discard_fits(runs: Iterable[Run], folder: Path, metrics: MetricsConfig, trials: str) -> None:
    """Delete them from `folder`, unless their metrics were asked for."""
    if metrics.tensorboard or metrics.profile:
        log.info(f"The {trials}' fits and their metrics are kept in {folder}")
        return
    for run in runs:
        shutil.rmtree(run.path)
    with contextlib.suppress(OSError):
        folder.rmdir()
