"""How a process's memory budget is shared out."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import psutil
from jax.sharding import Mesh

from trainer.errors import InputError

GB = 10**9
OVERHEAD = 0.9 * GB  # Python, JAX, the compiled step and what it works on
SMALLEST_BUDGET_GB = 1.0
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
MAX_READING = 2 * GB  # rows are read back only a few times, so memory beyond this buys little


@dataclass(frozen=True)
class Budget:
    reading: int  # bytes for reading the table and holding its rows
    blocks: int  # bytes of blocks that stay on this process's devices


def share_out(memory_gb: float | None, mesh: Mesh) -> Budget:
    """By default a process may use half of the machine's memory, or of its container's."""
    if memory_gb is not None and not memory_gb >= SMALLEST_BUDGET_GB:
        raise InputError(f"cluster.memory_gb is {memory_gb}; JAX alone needs about {SMALLEST_BUDGET_GB:g}.")
    spare = max((_installed() / 2 if memory_gb is None else memory_gb * GB) - OVERHEAD, 0.05 * GB)
    reading = min(0.45 * spare, MAX_READING)
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in mesh.local_devices]
    blocks = 0.5 * sum(filter(None, limits)) or 0.7 * spare - reading
    return Budget(int(reading), int(blocks))


def resident_gb() -> float:
    return psutil.Process().memory_info().rss / GB


def _installed() -> int:
    limits = [psutil.virtual_memory().total]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
