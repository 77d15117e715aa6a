"""Reading many series, and sharing a fit between processes. Everything stays on 127.0.0.1. Linux only.

python -m scripts.benchmarks.reading [series shared serial groups outliers] [--data FOLDER]
"""

import os
import pstats
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import trainer
from scripts.measure import TRAINER, check, main, needs_data, timed
from scripts.public_panels import PANELS
from trainer import Columns, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.simulation.scenarios import Catalogue

PERIODS = 4
# The functions that work on all series whatever the number of processes, and those that wait for devices.
REPEATED = [
    *("series_index.merged", "series_index.sorted", "table_statistics.include_others", "panel_reader._subtotals"),
    *("hashing.digest", "hashing.hash_ids", "hierarchy.build_tree", "problem.build_problem", "assembly._extents"),
    *("buckets.plan", "export.write_shared", "run.open_run", "summary.describe_result"),
]
ON_DEVICES = ["training.train", "svi.marginals"]


def series(scratch: Path, _: Path | None) -> None:
    costs = []
    for count in (1_000_000, 10_000_000):
        rng, (product, period) = np.random.default_rng(0), np.divmod(np.arange(count * PERIODS), PERIODS)
        table = {"product": product, "category": product % 100, "time_period": period}
        table |= {"price": rng.uniform(1, 2, len(period)).astype("f"), "units_sold": rng.poisson(5, len(period))}
        pq.write_table(pa.table(table), scratch / "sales.parquet")
        del table, product, period
        costs.append(1e9 * np.median([_reading(scratch / "sales.parquet") for _ in range(3)], 0) / (count * PERIODS))
        print(
            f"{count:,} series of {PERIODS} rows: nanoseconds a row, by the clock and of user CPU: {costs[-1].round()}"
        )
    check("the larger over the smaller, by the clock", costs[1][0] / costs[0][0], high=1.3)
    check("  in user CPU time, which leaves out the system's finding of memory", costs[1][1] / costs[0][1], high=1.3)


def _reading(sales: Path) -> np.ndarray:
    start = np.array([time.perf_counter(), os.times().user])
    read_panel(sales, trainer.Columns(), trainer.ReadOptions()).rows.close()
    return np.array([time.perf_counter(), os.times().user]) - start


def _sales(scratch: Path, scenario: Catalogue) -> Path:
    table = pq.read_table(trainer.simulate(scenario, output_dir=scratch) / "sales.parquet")
    pq.write_table(table, sales := scratch / f"{scenario.products}.parquet", row_group_size=100_000)
    return sales


def spent(sales: Path, folder: Path, processes: int, first: Sequence[str] = TRAINER) -> np.ndarray:
    """The most CPU seconds and bytes read of any process, on one device each. `first` starts process 0."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        keys = [f"cluster.coordinator=127.0.0.1:{probe.getsockname()[1]}", f"cluster.num_processes={processes}"]
    command = ["fit", f"data.path={sales}", f"output_dir={folder}", "cluster.cpu_devices=1"]
    command += ["cluster.compilation_cache=null", *keys * (processes > 1)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    ranks = [
        psutil.Popen([*(TRAINER if rank else first), *command, f"cluster.process_id={rank}"], **quiet)
        for rank in range(processes)
    ]
    found = []
    for rank in ranks:
        os.waitid(os.P_PID, rank.pid, os.WEXITED | os.WNOWAIT)  # its counters stay until it is reaped
        found.append([sum(rank.cpu_times()[:2]), rank.io_counters().read_chars])
        if rank.wait() not in (0, 3):
            raise SystemExit(f"{' '.join(command)} failed")
    return np.max(found, axis=0)


def shared(scratch: Path, _: Path | None) -> None:
    """Start-up, compiling included, is what a fit of 2,000 products spends."""
    costs = {}
    for products in (2_000, 100_000):
        sales = _sales(scratch, Catalogue(products=products))
        costs[products] = [spent(sales, scratch / f"{products} {count}", count) for count in (1, 4)]
    (one, four), (small_one, small_four) = costs[100_000], costs[2_000]
    print(f"CPU seconds: {one[0]:.0f} alone, {four[0]:.0f} of four; start-up {small_one[0]:.0f}, {small_four[0]:.0f}")
    share = (four - small_four) / (one - small_one)
    check("one of four processes: share of the CPU seconds beyond start-up", share[0], high=0.4)
    check("  and of the bytes read", share[1], high=0.35)


def serial(scratch: Path, _: Path | None) -> None:
    """Profile the first of two processes, less its start-up, and project by Amdahl's law."""
    seconds = []
    for products in (2_000, 200_000):
        sales, profile = _sales(scratch, Catalogue(products=products, min_units=0)), str(scratch / "profile")
        spent(sales, scratch / str(products), 2, (sys.executable, "-m", "cProfile", "-o", profile, "-m", "trainer"))
        times = {f"{Path(file).stem}.{name}": row[3] for (file, _, name), row in pstats.Stats(profile).stats.items()}
        seconds.append([sum(times[name] for name in names) for names in (["fitting.run_job"], REPEATED, ON_DEVICES)])
    whole, repeated, on_devices = np.subtract(seconds[1], seconds[0])
    repeated, on_host = repeated / whole, 1 - (repeated + on_devices) / whole
    print(f"Of {whole:.0f} s, {repeated:.1%} is repeated by every process and {on_host:.1%} is other work on the host")
    check("projected speed-up on 64 hosts", 1 / (repeated + (1 - repeated) / 64))
    check("  at most, if devices took no time: one process", 1 / (repeated + on_host))
    check("  eight processes, each with as many cores", 1 / (repeated + on_host / 8))


def groups(scratch: Path, _: Path | None) -> None:
    """Memory peaks in the first epochs and the export, so three epochs are enough."""
    rng, (product, period) = np.random.default_rng(0), np.divmod(np.arange(1_000_000 * 52), 52)
    price = rng.uniform(1, 2, len(period)).astype("f")
    table = {"product": product, "category": product // 10, "time_period": period, "price": price}
    pq.write_table(pa.table(table | {"units_sold": rng.poisson(20 / price**2)}), scratch / "sales.parquet")
    keys = (f"data.path={scratch / 'sales.parquet'}", f"output_dir={scratch / 'run'}", "inference.max_epochs=3")
    usage = timed(*TRAINER, "fit", *keys, "cluster.memory_gb=8", allowed=(3,))
    check(f"100,000 groups of 10 series over 52 weeks, in {usage.seconds:.0f} s: peak GB", usage.peak_gb, high=8)


@needs_data
def outliers(_: Path, data: Path) -> None:
    """Real rows that are taken for mistyped units, and how many barcodes typed into the same tables are found."""
    tables = {name: (load(data), None) for name, load in PANELS.items()}
    for name, series, time_column, units, aggregate in [
        ("online_retail", ["StockCode"], "InvoiceDate", "Quantity", "week"),
        ("rossmann", ["Store"], "Date", "Sales", None),
        ("walmart_departments", ["Store", "Dept"], "Date", "Weekly_Sales", None),
        ("oatmeal", ["store", "product"], "week", "units", None),
        ("inventory", ["Store", "Product"], "week", "units", None),
    ]:
        raw = pd.read_parquet(data / f"{name}.parquet")
        table = {"product": raw.groupby(series).ngroup(), "time_period": raw[time_column], "units_sold": raw[units]}
        tables[name] = pd.DataFrame(table), aggregate

    def left_out(table: pd.DataFrame, aggregate: str | None) -> int:
        panel = read_panel(table, Columns(price=None), ReadOptions(aggregate=aggregate))
        return panel.audit.dropped.get("units_outlier", 0)

    for name, (table, aggregate) in tables.items():
        check(f"{name}: real rows left out, of {len(table):,}", real := left_out(table, aggregate), high=0)
        typed = table.index.isin(table.sample(frac=1, random_state=0).drop_duplicates("product").index[:100])
        for barcode in (40063813, 4006381333931):
            found = left_out(table.assign(units_sold=table.units_sold.astype(float).mask(typed, barcode)), aggregate)
            check(f"  found of {typed.sum()} barcodes of {len(str(barcode))} digits", found - real)


if __name__ == "__main__":
    main(__doc__, series, shared, serial, groups, outliers)
