"""The limits on a process's memory, and its share of those that other processes are under too."""

import contextlib
import os
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
Limits = dict[tuple[str, str], int]  # bytes, by host and by what sets the limit


def own_limits() -> Limits:
    limits = {"machine": psutil.virtual_memory().total}
    for path in _cgroup_files():
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits[str(path)] = int(path.read_text())
    # Slurm may also enforce its limit by polling, with no cgroup. Zero asks for the whole node.
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits["slurm"] = int(megabytes) << 20
    return {(socket.gethostname(), source): size for source, size in limits.items()}


def share_of(own: Limits, everyone: Sequence[Limits]) -> int:
    """Each limit is divided among the processes under it, and the tightest holds."""
    return min(size // sum(source in limits for limits in everyone) for source, size in own.items())


def _cgroup_files() -> Iterator[Path]:
    """Those of this process's cgroup and of all above it: Slurm limits the job, some levels over the task."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        yield from (CGROUPS / controller / level / name for level in (own, *own.parents))
