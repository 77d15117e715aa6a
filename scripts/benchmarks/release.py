"""Whole commands beside those of the first release, in turn on the same data. Run it on an idle machine.

python -m scripts.benchmarks.release [catalogue daily calendar slow_sellers million]
"""

import itertools
import statistics
from pathlib import Path

import trainer
from scripts.measure import Usage, against_truth, check, largest_gap, main, series_of
from scripts.release import ROOT, export_release, run_from
from trainer.simulation.scenarios import Catalogue, Daily, Scenario

PLAIN = ("model.level=false", "model.shocks=false", "model.outliers=false")
_runs = itertools.count()


def fit(source: Path, scratch: Path, cache: str, *settings: str) -> tuple[Usage, Path]:
    run = scratch / f"run {next(_runs)}"
    where = (f"data.path={scratch / 'sales.parquet'}", f"output_dir={run}")
    return run_from(source, "fit", *where, f"cluster.compilation_cache={scratch / cache}", *settings), run


def catalogue(scratch: Path, _: Path | None) -> None:
    trainer.simulate(output_dir=scratch)
    cases = {"release": (export_release(scratch / "release"), ()), "default": (ROOT, ()), "plain": (ROOT, PLAIN)}
    seconds, runs = {}, {}
    for repeat, cached, name in itertools.product(range(3), (False, True), cases):
        usage, runs[name] = fit(cases[name][0], scratch, f"{name} {repeat}", *cases[name][1])
        seconds.setdefault((name, cached), []).append(usage.seconds)
    for cached in (False, True):
        release, default, plain = (statistics.median(seconds[name, cached]) for name in cases)
        print(f"{'Cached' if cached else 'Compiling'}: {release:.1f} s, {default:.1f} s, and {plain:.1f} s plain")
        check("  default over release", default / release, high=1.0)
        check("  plain over release", plain / release, high=0.6)
    check("plain against release: largest gap in sds", largest_gap(runs["release"], runs["plain"]), high=0.05)


def beside_release(scratch: Path, scenario: Scenario, most: float, **cases: tuple[str, ...]) -> None:
    """The release runs with the first case's settings."""
    trainer.simulate(scenario, output_dir=scratch)
    seconds = {}
    for name, settings in ({"release": next(iter(cases.values()))} | cases).items():
        source = export_release(scratch / "release") if name == "release" else ROOT
        usage, run = fit(source, scratch, name, *settings)
        rows, summary = against_truth(series_of(run), scratch / "truth.parquet"), trainer.open_run(run).summary
        print(f"{name}: {usage.seconds:.0f} s, {summary['epochs']} epochs, {summary['status']}, {summary['seconds']}")
        print(f"  error {rows.error.abs().mean():.4f}, coverage {rows.covers.mean():.3f}")
        check("  peak GB", usage.peak_gb, high=3)
        seconds[name] = usage.seconds
    for name in cases:
        what = f"{scenario.products:,} series of {scenario.name}, {name}: time over the release's"
        check(what, seconds[name] / seconds["release"], high=most)


def daily(scratch: Path, _: Path | None) -> None:
    beside_release(scratch, Daily(), 0.3, default=("model=local_level",))


def slow_sellers(scratch: Path, _: Path | None) -> None:
    beside_release(scratch, Catalogue(products=200_000, min_units=0), 0.6, default=(), plain=PLAIN)


def million(scratch: Path, _: Path | None) -> None:
    beside_release(scratch, Catalogue(products=1_000_000, min_units=0), 0.6, default=(), plain=PLAIN)


def calendar(scratch: Path, _: Path | None) -> None:
    seconds = []
    for periods in (400, 4_000):
        trainer.simulate(Daily(products=300, periods=periods), output_dir=scratch)
        seconds.append(fit(ROOT, scratch, str(periods), "model=local_level")[0].seconds)
    check(f"ten times the calendar, {seconds[0]:.0f} s to {seconds[1]:.0f} s", seconds[1] / seconds[0], high=12)


if __name__ == "__main__":
    main(__doc__, catalogue, daily, calendar, slow_sellers, million)
