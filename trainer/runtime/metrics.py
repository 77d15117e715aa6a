"""Progress for people and metrics for machines. Only the first process reports."""

import json
import logging
import math
import sys
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from trainer.config import MetricsConfig
from trainer.errors import InputError
from trainer.inference.svi import Progress
from trainer.runtime.memory import resident_gb

log = logging.getLogger("trainer")


def summary_writer(config: MetricsConfig) -> Any:
    """TensorBoard's writer class, or None if it is not wanted."""
    if not config.tensorboard:
        return None
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise InputError("metrics.tensorboard needs tensorboardX: install this package's tensorboard extra.") from None
    return SummaryWriter


class Metrics:
    def __init__(self, folder: Path, config: MetricsConfig, rows: int, blocks: int) -> None:
        self._path, self._rows, self._blocks = folder / "metrics.jsonl", rows, blocks
        writer = summary_writer(config)
        self._board = writer and writer(str(folder / "tensorboard"))
        shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        self._bar = tqdm(total=blocks, desc="compiling", unit="step", leave=False, disable=not shown)
        self._since, self._steps = time.perf_counter(), 0

    def record(self, progress: Progress) -> None:
        self._steps += 1
        if progress.cursor:
            self._bar.update(progress.cursor - self._bar.n)
            return
        seconds = time.perf_counter() - self._since
        values = {
            "epoch": progress.epoch,
            "step": progress.step,
            "elbo": progress.elbo,
            "convergence": progress.distance,
            "seconds": seconds,
            "rows_per_second": self._rows * self._steps / self._blocks / seconds,
            "memory_gb": resident_gb(),
        }
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        try:
            with self._path.open("a") as file:
                file.write(json.dumps(dict.fromkeys(values) | finite) + "\n")
        except OSError as error:  # not worth a fit, and the other processes would wait for this one
            log.warning(f"Cannot write {self._path}: {error.strerror}.")
        if self._board:
            for name in finite.keys() - {"epoch", "step"}:
                self._board.add_scalar(name, finite[name], progress.step)
        state = (
            f"ELBO {progress.elbo:,.1f}, moved {progress.distance:.3g} sd" if "convergence" in finite else "starting"
        )
        if self._bar.disable:
            log.info(f"epoch {progress.epoch}: {state}, {seconds:.2f} s")
        else:
            self._bar.reset()
            self._bar.set_description(f"epoch {progress.epoch + 1} ({state})")
        self._since, self._steps = time.perf_counter(), 0

    def close(self) -> None:
        self._bar.close()
        if self._board:
            self._board.close()
