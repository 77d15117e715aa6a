"""A million series, several processes and warm refits. Everything stays on 127.0.0.1. Linux only.

python -m scripts.benchmarks.cluster [scale processes warm] [--data FOLDER]
"""

import json
import os
import socket
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

import trainer
from scripts.measure import TRAINER, against_truth, check, largest_gap, main, series_of, timed
from trainer.simulation import draw
from trainer.simulation.scenarios import Catalogue, Chain, Tiers


def fit_command(sales: Path, folder: Path, *settings: str) -> list[str]:
    return [*TRAINER, "fit", f"data.path={sales}", f"output_dir={folder}", *settings]


def scale(scratch: Path, data: Path | None) -> None:
    per_row = {}
    for products, budget in ((100_000, None), (1_000_000, None), (1_000_000, 3)):
        folder, run = scratch / str(products), scratch / f"run {products} {budget}"
        if not folder.exists():
            trainer.simulate(Catalogue(products=products, min_units=0), output_dir=folder)
        usage = timed(*fit_command(folder / "sales.parquet", run, f"cluster.memory_gb={budget or 'null'}"))
        summary = trainer.open_run(run).summary
        per_row[products, budget] = usage.seconds / summary["rows_used"]
        print(f"{products:,} series, budget {budget}: {summary['epochs']} epochs, {summary['seconds']}")
        check("  seconds", usage.seconds, high=600)
        check("  peak GB", usage.peak_gb, high=budget or 8)
        check("  coverage", against_truth(series_of(run), folder / "truth.parquet").covers.mean())
        check("  run folder, MB", sum(path.stat().st_size for path in run.rglob("*")) / 1e6)
    check("time a row, over that at a tenth of the size", per_row[1_000_000, None] / per_row[100_000, None], high=1.3)
    usage = timed(*TRAINER, "report", f"run={run}", f"truth={folder / 'truth.parquet'}")
    check("report on a million series: seconds", usage.seconds, high=60)
    check("  MB", (run / "report.html").stat().st_size / 1e6, high=10)
    sales = pd.read_parquet(folder / "sales.parquet", filters=[("time_period", "==", 0)], columns=["product", "price"])
    sales.assign(time_period=Catalogue().periods).to_parquet(scratch / "next.parquet")
    usage = timed(*TRAINER, "predict", f"run={run}", f"data.path={scratch / 'next.parquet'}", f"output_dir={scratch}")
    check(f"forecast of the next week of {len(sales):,} series: seconds", usage.seconds)
    check("  peak GB", usage.peak_gb)


def processes(scratch: Path, data: Path | None) -> None:
    """Two unrelated fits side by side show the most that this machine's two cores can give."""
    sales = trainer.simulate(Catalogue(products=250_000), output_dir=scratch) / "sales.parquet"
    cores = sorted(os.sched_getaffinity(0))

    def epoch_seconds(*ranks: tuple[str, ...]) -> float:
        """Each rank is a folder's name and its settings."""
        commands = [fit_command(sales, scratch / name, *settings) for name, *settings in ranks]
        with ThreadPoolExecutor(len(ranks)) as pool:
            list(pool.map(lambda core, command: timed("taskset", "-c", core, *command), cores, commands))
        lines = (scratch / ranks[0][0] / "metrics.jsonl").read_text().splitlines()
        return statistics.median(json.loads(line)["seconds"] for line in lines[2:])

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = (f"cluster.coordinator=127.0.0.1:{probe.getsockname()[1]}", "cluster.num_processes=2")
    one = epoch_seconds(("one",))
    two = epoch_seconds(*(("two", *shared, f"cluster.process_id={rank}") for rank in (0, 1)))
    check("seconds an epoch on one core", one)
    check("speed-up with two processes", one / two, low=1.6)
    check("  of two unrelated fits", 2 * one / epoch_seconds(("left",), ("right",)))
    check("largest gap in sds", largest_gap(scratch / "one", scratch / "two"), high=0.1)


def warm(scratch: Path, data: Path | None) -> None:
    cases = {case.name: (draw(case)[0].to_pandas(), trainer.Columns()) for case in (Catalogue(), Tiers(), Chain())}
    if data is not None:
        juice = pd.read_csv(data / "orange_juice.csv").rename(columns={"week": "time_period", "brand": "category"})
        juice["product"] = juice.category + " " + juice.store.astype(str)
        cases["orange juice"] = juice, trainer.Columns(units="units", covariates=["deal", "feat"])
    for name, (sales, columns) in cases.items():
        fit = partial(trainer.fit, columns=columns)
        earlier = fit(sales[sales.time_period < sales.time_period.max()], output_dir=scratch / name / "earlier")
        cold = fit(sales, output_dir=scratch / name / "cold")
        again = fit(sales, output_dir=scratch / name / "warm", warm_start=earlier)
        epochs = again.summary["epochs"], cold.summary["epochs"]
        check(f"{name}: warm over cold epochs, {epochs[0]} / {epochs[1]}", epochs[0] / epochs[1], high=0.5)
        check("  largest gap in sds", largest_gap(cold.path, again.path), high=0.1)


if __name__ == "__main__":
    main(__doc__, scale, processes, warm)
