"""What the benchmark scripts share: running a command under watch, scoring a run, and printing a verdict."""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

TRAINER = (sys.executable, "-m", "trainer")
Part = Callable[[Path, Path | None], None]
_missed: list[str] = []


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_gb: float
    exit_code: int


def timed(*command: object, allowed: tuple[int, ...] = (0,), env: dict[str, str] | None = None) -> Usage:
    """Wall time and peak resident memory of a whole command. Its output is shown only if it fails."""
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([str(word) for word in command], stdout=output, stderr=subprocess.STDOUT, env=env)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        if process.returncode not in allowed:
            output.seek(0)
            sys.exit(f"{' '.join(map(str, command))} exited with {process.returncode}:\n{output.read()[-3000:]}")
    return Usage(seconds, peak / 1e9, process.returncode)


def check(what: str, value: float, low: float = -np.inf, high: float = np.inf) -> bool:
    """Print a measured figure beside its target."""
    met = bool(low <= value <= high)
    bounds = [f"{word} {bound:g}" for word, bound in (("at least", low), ("at most", high)) if np.isfinite(bound)]
    verdict = f"  [{'pass' if met else 'FAIL'}: {' and '.join(bounds)}]" if bounds else ""
    print(f"{what}: {value:.4g}{verdict}", flush=True)
    if not met:
        _missed.append(what.strip())
    return met


def series_of(run: Path) -> pd.DataFrame:
    return pd.read_parquet(run / "tables" / "series.parquet")


def against_truth(estimates: pd.DataFrame, truth: Path) -> pd.DataFrame:
    """Each product's estimate with its `error` and whether its 95% interval `covers`."""
    true = pd.read_parquet(truth)[["product", "elasticity"]].rename(columns={"elasticity": "true"})
    joined = estimates.merge(true, on="product", validate="one_to_one")
    error = joined.elasticity - joined.true
    return joined.assign(error=error, covers=error.abs() <= 1.959964 * joined.elasticity_sd)


def largest_gap(first: Path, second: Path) -> float:
    """The largest difference between two runs' elasticities, in posterior sds."""
    both = series_of(first).merge(series_of(second), on="product", validate="one_to_one")
    return float(((both.elasticity_x - both.elasticity_y).abs() / both.elasticity_sd_x).max())


def needs_data(part: Callable[[Path, Path], None]) -> Part:
    """Skip a part, and say so, when there is no folder of public data."""

    @wraps(part)
    def guarded(scratch: Path, data: Path | None) -> None:
        if data is None:
            print(f"{part.__name__}: skipped, as there is no --data folder")
        else:
            part(scratch, data)

    return guarded


def main(description: str | None, *parts: Part) -> None:
    """Run the parts named on the command line, or all. Each gets a scratch folder and the folder of public data."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"no part is called {unknown.pop()}")
    for name in options.parts or by_name:
        with tempfile.TemporaryDirectory() as scratch:
            by_name[name](Path(scratch), options.data)
    finish()


def finish() -> None:
    """Exit, with an error if any target was missed."""
    sys.exit(f"Missed: {'; '.join(_missed)}" if _missed else 0)
