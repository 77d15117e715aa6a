"""Trying out what a fit needs of a cluster. All processes call each function, and all get the same answer."""

import math
import shutil
import socket
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from trainer.atomic import renames_folders, replacing
from trainer.errors import TrainerError
from trainer.inference.batching.placement import AXIS, BY_TILE, EVERYWHERE, own_part, place
from trainer.parallel import cores
from trainer.runtime.machines.cluster import Cluster
from trainer.runtime.machines.memory import GB, Budget

MB = 10**6
TEST_BYTES = 16 * MB  # enough to time, and about an epoch's message for a thousand groups
REPEATS = 5


def describe_processes(cluster: Cluster, budget: Budget) -> list[dict[str, Any]]:
    devices = cluster.mesh.local_devices
    return cluster.gather(
        {
            "host": socket.gethostname(),
            "devices": len(devices),
            "kind": devices[0].device_kind,
            "cores": cores(),
            "memory_gb": round(budget.most / GB, 1),
            "scratch_gb": round(shutil.disk_usage(budget.cache_dir or tempfile.gettempdir()).free / GB, 1),
        }
    )


def try_collective(cluster: Cluster) -> dict[str, float]:
    """Sum an array over all devices, as an epoch does, and check the total."""
    mesh, each = cluster.mesh, len(cluster.mesh.local_devices)
    numbers = np.arange(1, each + 1, dtype=np.float32) + cluster.process * each
    parts = place(np.repeat(numbers[:, None], TEST_BYTES // 4, axis=1), mesh, BY_TILE)
    add = jax.jit(jax.shard_map(lambda own: jax.lax.psum(own, AXIS), mesh=mesh, in_specs=BY_TILE, out_specs=EVERYWHERE))
    best = math.inf
    for _ in range(REPEATS):
        started = time.perf_counter()
        total = add(parts).block_until_ready()
        best = min(best, time.perf_counter() - started)
    with cluster.together():
        if (own_part(total, EVERYWHERE) != mesh.size * (mesh.size + 1) // 2).any():
            raise TrainerError("A sum over all devices came out wrong. Do not fit on this cluster.")
    return {"megabytes": TEST_BYTES / MB, "seconds": max(cluster.gather(best))}


def try_storage(cluster: Cluster, folder: Path) -> dict[str, Any]:
    """Each process writes a file in `folder`, and reads its neighbour's. The speeds are the slowest process's."""
    neighbour = (cluster.process + 1) % cluster.processes
    own, expected = (np.random.default_rng(process).bytes(TEST_BYTES) for process in (cluster.process, neighbour))
    with cluster.together():
        started = time.perf_counter()
        with replacing(folder / str(cluster.process)) as file:
            file.write(own)
        writing = time.perf_counter() - started
    with cluster.together():
        started, path = time.perf_counter(), folder / str(neighbour)
        if not path.exists() or path.read_bytes() != expected:
            raise TrainerError(
                f"Process {cluster.process} cannot see what process {neighbour} wrote in {folder.parent}. All must "
                "share that folder; on a mounted bucket, turn off the driver's metadata cache."
            )
        reading = time.perf_counter() - started
        renames = cluster.leads and renames_folders(folder)
    _try_overwriting(cluster, folder / "overwritten")
    slowest = np.max(cluster.gather((writing, reading)), axis=0).tolist()
    return {
        "write_mb_per_second": TEST_BYTES / MB / slowest[0],
        "read_mb_per_second": TEST_BYTES / MB / slowest[1],
        "renames_folders": cluster.any(renames)[0],
    }


def _try_overwriting(cluster: Cluster, path: Path) -> None:
    """A lease is rewritten in place. A mount that caches what it has seen shows new files, but not that."""
    for version in ("1", "2"):
        with cluster.together():
            if cluster.leads:
                path.write_text(version)
        with cluster.together():
            if path.read_text() != version:
                raise TrainerError(
                    f"Process {cluster.process} still sees the old content of a file that was overwritten in "
                    f"{path.parents[1]}, so two jobs could write to one run. Turn off the mount's metadata cache."
                )
