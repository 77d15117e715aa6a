"""The `check_cluster` verb."""

import json
import logging
import shutil
import statistics
import uuid
from pathlib import Path
from typing import Any

from trainer import config
from trainer.atomic import write_json
from trainer.errors import InputError
from trainer.inference.batching.placement import on_cpu
from trainer.runtime.fitting import run_job
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import Cluster, start
from trainer.runtime.machines.inspection import describe_processes, try_collective, try_storage
from trainer.runtime.machines.memory import plan_memory
from trainer.runtime.metrics import errors_only
from trainer.simulation import draw
from trainer.simulation.scenarios import Catalogue
from trainer.verbs.checks import output_folder

log = logging.getLogger("trainer")
CPU_SERIES, ACCELERATOR_SERIES = 2_000, 50_000  # enough to keep one device busy
MOST_SERIES = 200_000  # by default; every process simulates the whole table
EPOCHS, COMPILING_EPOCHS = 5, 2


def check_cluster(
    *, output_dir: str | Path, cluster: config.ClusterConfig | None = None, series: int | None = None
) -> dict[str, Any]:
    """Try a cluster's devices, a sum over all of them, its shared storage and a short fit of simulated sales.

    Start it on every process, as you would `fit`. A check that fails raises `TrainerError`.

    Args:
        output_dir: A folder on the storage that fits will use.
        cluster: The devices, processes and memory to use.
        series: The size of the fit.

    Returns:
        What it also writes to `cluster_check.json`.
    """
    if series is not None and series < 1:
        raise InputError(f"series must be at least 1, not {series}.")
    settings = cluster or config.ClusterConfig()
    processes = start(settings)
    with processes.together():
        folder = output_folder(output_dir)
    scratch = folder / f".check-{processes.gather(uuid.uuid4().hex)[0]}"
    found: dict[str, Any] = {"processes": describe_processes(processes, plan_memory(settings, processes))}
    for number, process in enumerate(found["processes"]):
        log.info(
            "Process {number} on {host}: {devices} x {kind}, {cores} cores, {memory_gb:g} GB of memory, "
            "{scratch_gb:g} GB free to stream to.".format(number=number, **process)
        )
    found["collective"] = try_collective(processes)
    log.info("Collective: {megabytes:g} MB summed over all devices in {seconds:.3f} s.".format(**found["collective"]))
    try:
        found["storage"] = try_storage(processes, scratch)
        log.info(
            "Storage: shared; a process writes {write_mb_per_second:,.0f} MB/s and reads {read_mb_per_second:,.0f}"
            "{bucket}.".format(**found["storage"], bucket="" if found["storage"]["renames_folders"] else "; a bucket")
        )
        found["fit"] = _try_fit(processes, settings, scratch / "fit", series)
        log.info("Fit: {cells_per_second:,.0f} cells a second, on {series:,} series.".format(**found["fit"]))
    finally:
        if processes.leads:
            shutil.rmtree(scratch, ignore_errors=True)
    with processes.together():
        if processes.leads:
            write_json(folder / "cluster_check.json", found)
    log.info(f"All checks passed: {folder / 'cluster_check.json'}")
    return found


def _try_fit(processes: Cluster, settings: config.ClusterConfig, folder: Path, series: int | None) -> dict[str, Any]:
    """A few epochs of the default model, with its checkpoint and tables."""
    each = CPU_SERIES if on_cpu(processes.mesh) else ACCELERATOR_SERIES
    sales = draw(Catalogue(products=series or min(each * processes.mesh.size, MOST_SERIES), min_units=0))[0]
    with errors_only():  # so short a fit would warn that it has not converged
        run = run_job(Job(sales, folder, inference=config.InferenceConfig(max_epochs=EPOCHS), cluster=settings))
    found = {"series": run.summary["series"], "seconds": run.summary["seconds"]}
    with processes.together():
        if processes.leads:
            epochs = (folder / "metrics.jsonl").read_text().splitlines()
            rates = [json.loads(epoch)["rows_per_second"] for epoch in epochs[COMPILING_EPOCHS:] or epochs]
            found["cells_per_second"] = statistics.median(rates)
    return processes.gather(found)[0]
