"""How a process's memory budget is shared out."""

import contextlib
import math
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from jax.sharding import Mesh

from trainer.config import ClusterConfig
from trainer.data.sources import local_path
from trainer.errors import InputError
from trainer.inference.placement import on_cpu
from trainer.inference.problem import Problem
from trainer.runtime.cluster import Cluster
from trainer.runtime.folder import check_writable

GB = 10**9
OVERHEAD = 0.9 * GB  # Python, JAX, the compiled step and what it works on
SMALLEST_BUDGET_GB = 1.0
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
HOST_BYTES, DEVICE_BYTES = 40, 6  # for each number in the effects' factors, copies and temporaries included
MAX_READING = 2 * GB  # rows are read back only a few times, so memory beyond this buys little


@dataclass(frozen=True)
class Budget:
    reading: int  # bytes for reading the table and holding its rows
    blocks: int  # bytes of blocks that stay on this process's devices
    most: float = math.inf  # bytes beyond which a fit is refused
    cache_dir: Path | None = None

    def after(self, problem: Problem, mesh: Mesh) -> "Budget":
        """What is left once the shared effects have their room. They cannot stream, so too many are refused."""
        size = problem.dimensions
        waves = 0 if problem.trend is None else len(problem.trend[1])
        numbers = size.groups * size.slots * (size.rank + waves + 2 * size.columns) * (size.rank > 0)
        needed = numbers * (HOST_BYTES + DEVICE_BYTES * len(mesh.local_devices) * on_cpu(mesh))
        if OVERHEAD + needed > self.most:
            raise InputError(
                f"The effects of {size.groups:,} groups over {size.slots:,} periods or customers need about "
                f"{(OVERHEAD + needed) / GB:.1f} GB, and there are {self.most / GB:.1f}. Use a coarser last level in "
                "data.columns.hierarchy, set model.period_effects=false, or give the job more memory."
            )
        return replace(self, blocks=self.blocks - needed * on_cpu(mesh))


def share_out(memory_gb: float | None, mesh: Mesh) -> Budget:
    """By default a process aims at half of the machine's memory, or of its container's."""
    if memory_gb is not None and not memory_gb >= SMALLEST_BUDGET_GB:
        raise InputError(f"cluster.memory_gb is {memory_gb}; JAX alone needs about {SMALLEST_BUDGET_GB:g}.")
    most = _installed() if memory_gb is None else memory_gb * GB
    spare = max((most / 2 if memory_gb is None else most) - OVERHEAD, 0.05 * GB)
    reading = min(0.45 * spare, MAX_READING)
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in mesh.local_devices]
    blocks = 0.5 * sum(filter(None, limits)) or 0.7 * spare - reading
    return Budget(int(reading), int(blocks), most)


def plan_memory(config: ClusterConfig, cluster: Cluster) -> Budget:
    """All processes read under the same budget, as the size of a batch of rows decides who owns which series."""
    with cluster.together():
        budget = share_out(config.memory_gb, cluster.mesh)
        if config.cache_dir is not None:
            budget = replace(budget, cache_dir=(folder := local_path(config.cache_dir, "cluster.cache_dir")))
            check_writable(folder, "cluster.cache_dir")
            folder.mkdir(parents=True, exist_ok=True)
    return replace(budget, reading=min(cluster.gather(budget.reading)))


def resident_gb() -> float:
    return psutil.Process().memory_info().rss / GB


def _installed() -> int:
    limits = [psutil.virtual_memory().total]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
