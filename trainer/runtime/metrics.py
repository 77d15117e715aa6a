"""Progress for people and metrics for machines. Only the first process reports."""

import contextlib
import json
import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from trainer.atomic import write_text
from trainer.config import InferenceConfig, MetricsConfig
from trainer.errors import InputError
from trainer.inference.batching.samples import SHARES, WHOLE
from trainer.inference.svi import Progress
from trainer.runtime.machines.memory import resident_gb
from trainer.runtime.progress_bar import PASSES_TO_WRITE, ProgressBar, epochs_left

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


class Estimate:
    """Keeps a bar's time left up to date, from the pace of the steps and the rate of convergence."""

    def __init__(self, bar: ProgressBar, config: InferenceConfig, blocks: int) -> None:
        self._time_left = bar.time_left
        self._config = config
        self._blocks = blocks
        self._distances: list[float] = []
        self._stepped_at: deque[float] = deque(maxlen=max(2 * blocks, 4))

    def record(self, progress: Progress) -> None:
        self._stepped_at.append(time.perf_counter())
        if progress.epoch and not progress.cursor:
            self._distances.append(progress.distance)
        if len(self._stepped_at) < 2:  # the first step was mostly compiling
            return
        pass_seconds = self._blocks * (self._stepped_at[-1] - self._stepped_at[0]) / (len(self._stepped_at) - 1)
        epochs = min(epochs_left(self._distances, self._config.tolerance), self._config.max_epochs - progress.epoch)
        if epochs <= 0:
            self._time_left.expect("writing", PASSES_TO_WRITE * pass_seconds)
            return
        stage = f"epoch {progress.epoch + 1}" if progress.epoch or progress.sample == WHOLE else "settling"
        if self._distances and math.isfinite(progress.distance):
            stage += f" (moved {progress.distance:.2g} sd)"
        rest_of_epoch = (1 - progress.cursor / self._blocks) * pass_seconds
        self._time_left.expect(stage, rest_of_epoch, (epochs - 1 + PASSES_TO_WRITE) * pass_seconds)


class Metrics:
    """Without a bar, it also logs a line for each epoch."""

    def __init__(self, folder: Path, config: MetricsConfig, rows: int, blocks: int, logged: bool) -> None:
        self._path, self._rows, self._blocks = folder / "metrics.jsonl", rows, blocks
        writer = summary_writer(config)
        self._board = writer and writer(str(folder / "tensorboard"))
        self._logged = logged
        self._since, self._steps = time.perf_counter(), 0

    def record(self, progress: Progress) -> None:
        self._steps += 1
        if progress.cursor:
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
        if self._logged:
            log.info(f"epoch {progress.epoch}: {state}, {seconds:.2f} s")
        self._since, self._steps = time.perf_counter(), 0

    def _end_pass(self, progress: Progress, seconds: float) -> None:
        """Over a sample of the series."""
        if not progress.passes:
            if self._logged:
                log.info(f"settled on {SHARES[progress.sample - 1]:.1%} of the series, {seconds:.2f} s")
            self._since, self._steps = time.perf_counter(), 0

    def close(self) -> None:
        if self._board:
            self._board.close()


def _append(path: Path, line: str) -> None:
    try:
        with path.open("a") as file:
            file.write(line)
    except OSError:  # some buckets cannot append
        write_text(path, (path.read_text() if path.exists() else "") + line)
