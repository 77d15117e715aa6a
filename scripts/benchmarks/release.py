"""Whole commands beside those of the last release, in turn on the same data. Run it on an idle machine.

Every command has default settings and compiles afresh. The parts print the rows of one table.

python -m scripts.benchmarks.release [catalogue daily slow_sellers chain million totals calendar]
"""

import statistics
from pathlib import Path

import pandas as pd

import trainer
from scripts.measure import Usage, check, main, series_of
from scripts.release import LAST_RELEASE, ROOT, export_release, run_from
from trainer.simulation.scenarios import Catalogue, Daily, Scenario, Supermarkets

MOST_GB = 3.5


def fit(source: Path, scratch: Path, name: str, *settings: str) -> Usage:
    where = (f"data.path={scratch / 'sales.parquet'}", f"output_dir={scratch / name}")
    return run_from(source, "fit", *where, "cluster.compilation_cache=null", *settings)


def accuracy(run: Path, truth: Path) -> str:
    """The mean error of the series' elasticities, and the coverage of their intervals."""
    estimates, true = series_of(run), pd.read_parquet(truth)
    ids = [name for name in ("store", "product") if name in true]
    rows = estimates.merge(true[[*ids, "elasticity"]].rename(columns={"elasticity": "true"}), on=ids)
    covered = rows.true.between(rows.elasticity_lower, rows.elasticity_upper).mean()
    return f"error {(rows.elasticity - rows.true).abs().mean():.4f}, coverage {covered:.1%}"


def side_by_side(scratch: Path, label: str, scenario: Scenario, most: float, *settings: str, repeats: int = 1) -> None:
    """`most` is the target for this checkout's time over the release's."""
    trainer.simulate(scenario, output_dir=scratch)
    sources = {"release": export_release(scratch / "source", LAST_RELEASE), "now": ROOT}
    usages: dict[str, list[Usage]] = {name: [] for name in sources}
    for repeat in range(repeats):
        for name, source in sources.items():
            usages[name].append(fit(source, scratch, f"{name}-{repeat}", *settings))
    for name in sources:
        summary = trainer.open_run(scratch / f"{name}-0").summary
        scores = accuracy(scratch / f"{name}-0", scratch / "truth.parquet")
        print(f"{name}: {summary['status']} in {summary['epochs']} epochs, {scores}, seconds {summary['seconds']}")
    release, now = (statistics.median(usage.seconds for usage in usages[name]) for name in sources)
    peak = max(usage.peak_gb for usage in usages["now"])
    print("| Data | Last release, seconds | Now | Ratio | Peak GB |")
    print(f"| {label} | {release:.1f} | {now:.1f} | {now / release:.2f} | {peak:.1f} |")
    check(f"  {label}: time over the release's", now / release, high=most)
    check("  peak GB", peak, high=MOST_GB)


def catalogue(scratch: Path, _: Path | None) -> None:
    side_by_side(scratch, "`catalogue`", Catalogue(), 0.8, repeats=3)


def daily(scratch: Path, _: Path | None) -> None:
    side_by_side(scratch, "1,000 daily series of three years", Daily(), 0.8, "model=local_level")


def slow_sellers(scratch: Path, _: Path | None) -> None:
    side_by_side(scratch, "200,000 series with slow sellers", Catalogue(products=200_000, min_units=0), 0.65)


def chain(scratch: Path, _: Path | None) -> None:
    scenario = Supermarkets(products=2_000, categories=100, stores=100)
    columns = ("series=[store,product]", "covariates=[display]", "market=[store,category]")
    settings = (f"data.columns.{each}" for each in columns)
    side_by_side(scratch, "2,000 products in 100 stores, with markets", scenario, 0.8, *settings)


def million(scratch: Path, _: Path | None) -> None:
    side_by_side(scratch, "A million series", Catalogue(products=1_000_000, min_units=0), 0.5)


def totals(scratch: Path, _: Path | None) -> None:
    """Both forecast from the release's fit, which is cut short since only the forecast is timed."""
    trainer.simulate(Catalogue(products=1_000_000, periods=26, min_units=0), output_dir=scratch)
    sources = export_release(scratch / "source", LAST_RELEASE), ROOT
    fit(sources[0], scratch, "run", "inference.max_epochs=3")
    keys = f"run={scratch / 'run'}", "horizon=13", "totals=[category]", f"output_dir={scratch}"
    release, now = (run_from(source, "predict", *keys) for source in sources)
    check(
        f"13 periods with totals, {release.seconds:.0f} s to {now.seconds:.0f} s",
        now.seconds / release.seconds,
        high=0.5,
    )
    check("  peak GB", now.peak_gb, high=4)


def calendar(scratch: Path, _: Path | None) -> None:
    seconds = []
    for periods in (400, 4_000):
        trainer.simulate(Daily(products=300, periods=periods), output_dir=scratch)
        seconds.append(fit(ROOT, scratch, str(periods), "model=local_level").seconds)
    check(f"ten times the calendar, {seconds[0]:.0f} s to {seconds[1]:.0f} s", seconds[1] / seconds[0], high=12)


if __name__ == "__main__":
    main(__doc__, catalogue, daily, slow_sellers, chain, million, totals, calendar)
