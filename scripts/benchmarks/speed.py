"""The whole `catalogue` command against the published recipe and other tools. Run it on an idle machine.

python -m scripts.benchmarks.speed [epoch start_up peers]
"""

import json
import os
import statistics
import sys
import timeit
from pathlib import Path

import pandas as pd

import trainer
from scripts.measure import TRAINER, Usage, against_truth, check, main, series_of, timed

PEER_LIMIT = 1200  # seconds
AUTONORMAL_LIMIT = 90  # it has no stopping rule, and reports what it has by then
PEERS = {
    "GPBoost": ("gpboost", "--limit", PEER_LIMIT),
    "AutoNormal, as published": ("numpyro_autonormal", "--limit", AUTONORMAL_LIMIT),
    "AutoNormal, centred, one particle": (
        "numpyro_autonormal",
        "--centred",
        "--particles",
        1,
        "--limit",
        AUTONORMAL_LIMIT,
    ),
    "NUTS, a subset": ("numpyro_nuts", "--products", 100, "--limit", PEER_LIMIT),
    "Poisson with shrinkage": ("poisson_shrinkage", "--limit", PEER_LIMIT),
}


def fit(scratch: Path, name: str, cache: str, *more: str) -> Usage:
    settings = (f"output_dir={scratch / name}", f"cluster.compilation_cache={scratch / cache}")
    return timed(*TRAINER, "fit", f"data.path={scratch / 'sales.parquet'}", *settings, *more)


def epoch(scratch: Path, data: Path | None) -> None:
    import jax

    trainer.simulate(output_dir=scratch)
    fit(scratch, "run", "cache")
    epochs = [json.loads(line) for line in (scratch / "run" / "metrics.jsonl").read_text().splitlines()]
    rate = statistics.median(line["rows_per_second"] for line in epochs[2:])
    check("million cells a second, shared step included", rate / 1e6)
    cells = jax.random.normal(jax.random.key(0), (trainer.open_run(scratch / "run").summary["rows_used"],))
    exponential = jax.jit(jax.numpy.exp)
    seconds = statistics.median(timeit.repeat(lambda: exponential(cells).block_until_ready(), number=1, repeat=50))
    check("an epoch over one fused pass of exp", cells.size / rate / seconds)


def start_up(scratch: Path, data: Path | None) -> None:
    check("--help: seconds", timed(*TRAINER, "--help").seconds, high=1)
    check("a mistyped key: seconds", timed(*TRAINER, "fit", "data.pth=x", allowed=(2,)).seconds, high=1)


def peers(scratch: Path, data: Path | None) -> None:
    sales = trainer.simulate(output_dir=scratch) / "sales.parquet"
    print(f"| On {os.cpu_count()} cores | Products | Seconds | Peak GB | Error | Coverage |", flush=True)

    def row(name: str, usage: Usage, estimates: pd.DataFrame | None) -> None:
        cells = "| | over the limit | | |"
        if estimates is not None:
            rows = against_truth(estimates, scratch / "truth.parquet")
            cells = f"| {len(rows):,} | {usage.seconds:.1f} | {usage.peak_gb:.2f} | {rows.error.abs().mean():.4f} "
            cells += f"| {rows.covers.mean():.1%}"
        print(f"| {name} {cells} |", flush=True)

    ours = fit(scratch, "run", "cache")
    row("demand-trainer", ours, series_of(scratch / "run"))
    apart = fit(scratch, "apart", "other cache", "model.correlated=false")
    row("with model.correlated=false", apart, series_of(scratch / "apart"))
    for name, (module, *options) in PEERS.items():
        out = scratch / f"{name}.parquet"
        usage = timed(sys.executable, "-m", f"scripts.peers.{module}", sales, out, *options, allowed=(0, 124))
        row(name, usage, pd.read_parquet(out) if out.exists() else None)


if __name__ == "__main__":
    main(__doc__, epoch, start_up, peers)
