"""Updates beside fresh fits: python -m scripts.benchmarks.updates [PART ...] [--data FOLDER]

The variable STORES keeps only the first so many stores of the public data. SERIES sets the size of the part `speed`.
"""

import hashlib
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

import trainer
from scripts.measure import TRAINER, check, main, needs_data, timed
from trainer.simulation.scenarios import Catalogue

BREAKFAST = trainer.Columns(
    series=["store", "upc"],
    hierarchy=["category"],
    time="week_ending",
    units="units",
    covariates=["feature", "display"],
)
JUICE = trainer.Columns(
    series=["store", "brand"], hierarchy=["brand"], time="week", units="units", covariates=["deal", "feat"]
)
ROSSMANN = trainer.Columns(
    series=["Store"],
    hierarchy=[],
    time="Date",
    units="Sales",
    price=None,
    covariates=["Promo", "StateHoliday", "SchoolHoliday"],
)
KILLS = 12


@needs_data
def breakfast(work: Path, data: Path) -> None:
    compare("breakfast", pd.read_parquet(data / "breakfast.parquet"), work, 13, 4, columns=BREAKFAST)


@needs_data
def juice(work: Path, data: Path) -> None:
    compare("juice", pd.read_csv(data / "orange_juice.csv"), work, 13, 4, columns=JUICE)


@needs_data
def rossmann(work: Path, data: Path) -> None:
    """It has no prices, so the effect of a promotion stands in for the elasticity."""
    compare("Rossmann", pd.read_parquet(data / "rossmann.parquet"), work, 28, 28, columns=ROSSMANN, model="store")


def compare(name: str, sales: pd.DataFrame, work: Path, updates: int, ahead: int, **settings) -> None:
    """Each run's forecast of the last `ahead` periods is scored by an update with them."""
    stores = sales[settings["columns"].series[0]]
    sales = sales[stores.isin(stores.unique()[: int(os.environ.get("STORES", len(stores)))])]
    period = sales[settings["columns"].time].rank(method="dense").astype(int)
    period -= period.max() - ahead - updates + 1
    stale = stepwise = trainer.fit(sales[period < 0], output_dir=work / "first", **settings)
    fresh = trainer.fit(sales[period < updates], output_dir=work / "fresh", **settings)
    for step in range(updates):
        stepwise = stepwise.update(sales[period == step])
    at_once = stale.update(sales[period.between(0, updates - 1)])

    check(f"{name}: {updates} updates from a fresh fit, mean sds", _gap(stepwise, fresh), high=0.25)
    check("  without the updates", _gap(stale, fresh))
    check(f"  one update of {updates} periods from {updates} of one", _gap(at_once, stepwise), high=0.05)
    runs = {"updated": stepwise, "at once": at_once, "fresh": fresh, "stale": stale}
    scores = {key: run.update(sales[period >= updates]).summary["scores"] for key, run in runs.items()}
    loss = {key: of["pinball"] / scores["fresh"]["pinball"] for key, of in scores.items()}
    check(f"  pinball loss of the next {ahead} periods over the fresh fit's", loss["updated"], high=1.02)
    check("  after one update of all periods", loss["at once"], high=1.02)
    check("  without the updates", loss["stale"])
    check("  90% coverage", scores["updated"]["coverage_90"])
    check("  the fresh fit's", scores["fresh"]["coverage_90"])


def _gap(run: trainer.Run, reference: trainer.Run) -> float:
    """The mean distance between two runs' elasticities, in the second's sds."""
    first, second = (of.table("coefficients").to_pandas() for of in (run, reference))
    both = first.merge(second, on=[name for name in first if name not in ("mean", "sd")])
    both = both[both.term == ("elasticity" if (both.term == "elasticity").any() else "Promo")]
    return float(((both.mean_x - both.mean_y).abs() / both.sd_y).mean())


def speed(work: Path, _: Path | None) -> None:
    """Whole commands, one after another. The fit that an update continues is the one that it is timed against."""
    series, seconds = int(os.environ.get("SERIES", 1_000_000)), {}
    for weeks in (52, 156):
        command = _catalogue(work / str(weeks), series, weeks)
        fit = timed(*command["fit"], allowed=(0, 3))
        timed(*command["update"], allowed=(0, 3))  # so that the files are in the system's cache, as the fit's were
        usage = timed(*command["update"], allowed=(0, 3))
        seconds[weeks] = usage.seconds
        check(f"{series:,} series of {weeks} weeks: seconds to fit", fit.seconds)
        check("  seconds to update", usage.seconds)
        check("  its peak GB", usage.peak_gb, high=3)
    check("An update's time over the fit's, at 156 weeks", usage.seconds / fit.seconds, high=0.1)
    check("Its time at 156 weeks over that at 52", seconds[156] / seconds[52], high=1.2)


def kills(work: Path, _: Path | None) -> None:
    """SIGKILL at moments spread over an update. Each attempt finds what the last left behind."""
    command = _catalogue(work, 5_000, 52)
    timed(*command["fit"])
    old, usage = _contents(work / "run"), timed(*command["update"][:-1], f"output_dir={work}/whole")
    whole, harmed = _contents(work / "whole" / "tables"), 0
    for moment in np.random.default_rng(0).uniform(0.3, 1.0, KILLS) * usage.seconds:
        process = subprocess.Popen(command["update"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        time.sleep(moment)
        process.send_signal(signal.SIGKILL)
        process.wait()
        finished = (work / "updated" / "summary.json").exists()
        harmed += _contents(work / "run") != old or (finished and _contents(work / "updated" / "tables") != whole)
    timed(*command["update"])
    check(f"Of {KILLS} kills, those that changed the old run or left a wrong new one", harmed, high=0)
    check("The same command then writes the same tables", _contents(work / "updated" / "tables") == whole, low=1)


def _catalogue(folder: Path, series: int, weeks: int) -> dict[str, list[str]]:
    """The commands that fit so many simulated weeks and add one more."""
    trainer.simulate(Catalogue(products=series, periods=weeks + 1, min_units=0), output_dir=folder)
    sales = ds.dataset(folder / "sales.parquet")
    for name, rows in {"past": ds.field("time_period") < weeks, "new": ds.field("time_period") == weeks}.items():
        ds.write_dataset(sales.scanner(filter=rows), folder / name, format="parquet", min_rows_per_group=1 << 17)
    return {
        "fit": [*TRAINER, "fit", f"data.path={folder}/past", f"output_dir={folder}/run"],
        "update": [*TRAINER, "update", f"run={folder}/run", f"data.path={folder}/new", f"output_dir={folder}/updated"],
    }


def _contents(folder: Path) -> dict[Path, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): hashlib.sha256(path.read_bytes()).digest() for path in files}


if __name__ == "__main__":
    main(__doc__, breakfast, juice, rossmann, speed, kills)
