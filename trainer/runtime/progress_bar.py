"""One bar for a whole fit, with the time left. Only a terminal shows it.

The command starts it before JAX is imported, so this module imports nothing heavy.
"""

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from tqdm import tqdm

log = logging.getLogger("trainer")
TICK = 0.25  # seconds between redrawings
# First guesses. Each gives way to what the fit measures of itself.
COMPILING_SECONDS = 6.0
TRAINING_OVER_READING = 4.0
USUAL_PASSES = 10  # over all series, with the last one and the tables
PASSES_TO_WRITE = 2
USUAL_RATE, FASTEST_RATE, SLOWEST_RATE = 0.5, 0.3, 0.9  # the share of its distance that an epoch leaves


class TimeLeft:
    """An estimate in two parts: the present stage, which counts down, and all later ones, which wait for it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began = clock()
        self._stage = "starting"
        self._stage_ends = self._began
        self._later = COMPILING_SECONDS
        self._reading_since: float | None = None

    def reading(self) -> None:
        """Until the rows are counted, the time that they have taken so far is the only sign of their number."""
        self._stage = "reading"
        self._reading_since = self._clock()

    def compiling(self) -> None:
        self.expect("compiling", COMPILING_SECONDS, self._training_by_reading())

    def expect(self, stage: str, seconds: float, later: float = 0.0) -> None:
        self._reading_since = None
        self._stage = stage
        self._stage_ends = self._clock() + seconds
        self._later = later

    def now(self) -> tuple[str, float]:
        """What to say, and the share of the time that has passed."""
        now = self._clock()
        left = max(self._stage_ends - now, 0.0) + self._later + self._training_by_reading()
        hedge = "at least" if self._stage in ("starting", "reading") else "about"
        text = f"{self._stage}, {hedge} {tqdm.format_interval(max(math.ceil(left), 1))} left"
        return text, (now - self._began) / (now - self._began + max(left, 1.0))

    def _training_by_reading(self) -> float:
        return 0.0 if self._reading_since is None else TRAINING_OVER_READING * (self._clock() - self._reading_since)


def epochs_left(distances: list[float], tolerance: float) -> int:
    """If the distance from the fixed point goes on falling as it did over the last few epochs."""
    recent = [distance for distance in distances[-5:] if 0 < distance < math.inf]
    if not recent:
        return USUAL_PASSES - PASSES_TO_WRITE
    rate = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1)) if len(recent) > 1 else USUAL_RATE
    rate = min(max(rate, FASTEST_RATE), SLOWEST_RATE)
    return max(math.ceil(math.log(max(tolerance, 1e-9) / recent[-1]) / math.log(rate)), 0)


class ProgressBar:
    """A thread draws it, so that it moves while the fit waits for the compiler."""

    def __init__(self) -> None:
        self.time_left = TimeLeft()
        self.shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        if self.shown:
            self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self.shown:
            self._thread.join()
        self.shown = False

    def _draw(self) -> None:
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
        with contextlib.suppress(OSError), tqdm(total=1, bar_format=layout, leave=False, dynamic_ncols=True) as bar:
            while log.isEnabledFor(logging.INFO):  # a process falls silent once it knows that it is not the first
                text, share = self.time_left.now()
                bar.n = share
                bar.set_description_str(text)
                if self._closed.wait(TICK):
                    break


_current: ContextVar[ProgressBar | None] = ContextVar("progress_bar", default=None)


@contextlib.contextmanager
def progress_bar() -> Iterator[ProgressBar]:
    """The bar of the fit that is under way, or else a new one."""
    if (bar := _current.get()) is not None:
        yield bar
        return
    with contextlib.closing(ProgressBar()) as bar:
        token = _current.set(bar)
        try:
            yield bar
        finally:
            _current.reset(token)
