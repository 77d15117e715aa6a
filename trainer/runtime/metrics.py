"""Progress for people and metrics for machines. Only the first process reports."""

import contextlib
import json
import logging
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from trainer.atomic import write_text
from trainer.config import MetricsConfig
from trainer.errors import InputError
from trainer.inference.batching.samples import SHARES, WHOLE
from trainer.inference.svi import Progress
from trainer.runtime.machines.memory import resident_gb

log = logging.getLogger("trainer")


@contextlib.contextmanager
def errors_only(quiet: bool = True) -> Iterator[None]:
    level = log.level
    log.setLevel(logging.ERROR if quiet else level)
    try:
        yield
    finally:
        log.setLevel(level)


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
        if not progress.epoch:
            self._end_pass(progress, seconds)
            return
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
            _append(self._path, json.dumps(dict.fromkeys(values) | finite) + "\n")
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

    def _end_pass(self, progress: Progress, seconds: float) -> None:
        """Over a sample of the series."""
        self._bar.reset()
        self._bar.set_description("epoch 1" if progress.sample == WHOLE else "settling on a sample")
        if not progress.passes:
            if self._bar.disable:
                log.info(f"settled on {SHARES[progress.sample - 1]:.1%} of the series, {seconds:.2f} s")
            self._since, self._steps = time.perf_counter(), 0

    def close(self) -> None:
        self._bar.close()
        if self._board:
            self._board.close()


def _append(path: Path, line: str) -> None:
    try:
        with path.open("a") as file:
            file.write(line)
    except OSError:  # some buckets cannot append
        write_text(path, (path.read_text() if path.exists() else "") + line)
