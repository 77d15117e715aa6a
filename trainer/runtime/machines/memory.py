"""How a process's memory budget is shared out."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from jax.sharding import Mesh

from trainer.config import ClusterConfig
from trainer.data.formats.sources import local_path
from trainer.errors import InputError
from trainer.inference.batching.placement import on_cpu
from trainer.inference.problem import Problem
from trainer.parallel import cores
from trainer.runtime.folder import check_writable
from trainer.runtime.machines.cluster import Cluster
from trainer.runtime.machines.memory_limits import own_limits, share_of

GB = 10**9
OVERHEAD = 0.9 * GB  # Python, JAX, the compiled step and what it works on
SMALLEST_BUDGET_GB = 1.0
EFFECT_COPIES = 2.3  # the effects before and after a shared step, and its temporaries
THREAD_BYTES = 0.1 * GB  # what a thread holds while it packs or exports a run of series
MAX_READING = 2 * GB  # rows are read back only a few times, so memory beyond this buys little
DEFAULT_CPU_BLOCKS = 1 * GB  # a CPU visits blocks far more slowly than it reads them from the system's file cache
UNTOLD_ACCELERATOR = 4 * GB  # the memory of one that does not say


@dataclass(frozen=True)
class Budget:
    reading: int  # bytes for reading the table and holding its rows
    blocks: int  # bytes of blocks that stay on this process's devices
    most: float = math.inf  # bytes beyond which a fit is refused
    cache_dir: Path | None = None

    def threads(self, mesh: Mesh) -> int:
        """For the host's work. CPU devices say how many of the cores are this process's own."""
        return max(1, min(len(mesh.local_devices) if on_cpu(mesh) else cores(), int(self.reading / THREAD_BYTES)))

    def after(self, problem: Problem, mesh: Mesh) -> "Budget":
        """What is left once the shared effects have their room. They cannot stream, so too many are refused."""
        size = problem.dimensions
        waves = 0 if problem.trend is None else len(problem.trend[1])
        effects = 2 * size.rank + waves + size.columns + 5  # a slot's factors, sketch, moments and optimiser state
        messages = (2 + size.columns + size.rank) * (1 + len(mesh.local_devices) * on_cpu(mesh))
        needed = int(4 * size.groups * size.slots * (EFFECT_COPIES * effects + messages)) if size.rank else 0
        if OVERHEAD + needed > self.most:
            raise InputError(
                f"The effects of {size.groups:,} groups over {size.slots:,} periods or customers need about "
                f"{(OVERHEAD + needed) / GB:.1f} GB, and there are {self.most / GB:.1f}. Use a coarser last level in "
                "data.columns.hierarchy, set model.period_effects=false, use fewer cluster.cpu_devices, or give the "
                "job more memory."
            )
        return replace(self, blocks=self.blocks - needed * on_cpu(mesh))


def share_out(memory_gb: float | None, mesh: Mesh, available: int | None = None) -> Budget:
    """By default a process aims at half of the bytes `available` to it, which are all there are unless given."""
    if memory_gb is not None and not memory_gb >= SMALLEST_BUDGET_GB:
        raise InputError(f"cluster.memory_gb is {memory_gb}; JAX alone needs about {SMALLEST_BUDGET_GB:g}.")
    most = (available or min(own_limits().values())) if memory_gb is None else memory_gb * GB
    spare = max((most / 2 if memory_gb is None else most) - OVERHEAD, 0.05 * GB)
    reading = min(0.45 * spare, MAX_READING)
    on_host = min(0.7 * spare - reading, DEFAULT_CPU_BLOCKS if memory_gb is None else math.inf)
    blocks = 0.5 * sum(filter(None, _device_limits(mesh))) or on_host
    return Budget(int(reading), int(blocks), most)


def plan_memory(config: ClusterConfig, cluster: Cluster) -> Budget:
    """All processes read under the same budget, as the size of a batch of rows decides who owns which series."""
    available = available_memory(cluster)
    with cluster.together():
        budget = share_out(config.memory_gb, cluster.mesh, available)
        if config.cache_dir is not None:
            budget = replace(budget, cache_dir=(folder := local_path(config.cache_dir, "cluster.cache_dir")))
            check_writable(folder, "cluster.cache_dir")
            folder.mkdir(parents=True, exist_ok=True)
    return replace(budget, reading=min(cluster.gather(budget.reading)))


def accelerator_bytes(cluster: Cluster) -> int | None:
    """The memory of the smallest accelerator of any process; None on CPUs. All must call it at the same point."""
    if on_cpu(cluster.mesh):
        return None
    return min(cluster.gather(min(limit or UNTOLD_ACCELERATOR for limit in _device_limits(cluster.mesh))))


def _device_limits(mesh: Mesh) -> list[int | None]:
    return [(device.memory_stats() or {}).get("bytes_limit") for device in mesh.local_devices]


def resident_gb() -> float:
    return psutil.Process().memory_info().rss / GB


def available_memory(cluster: Cluster) -> int:
    """This process's share of its machine, container or Slurm job, in bytes. All must call it at the same point."""
    own = own_limits()
    return share_of(own, cluster.gather(own))
