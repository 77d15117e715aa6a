"""The processes and threads of a verb that puts rows to a run."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from trainer.config import ClusterConfig
from trainer.data.team import Team
from trainer.parallel import cores, sharing_with, using_threads

MAX_THREADS = 8  # each holds a batch of rows, and more would wait for the one that reads them


@dataclass(frozen=True)
class Worker:
    leads: bool = True  # all processes get every result, and this one writes them
    cache_dir: Path | None = None


@contextlib.contextmanager
def sharing_work(config: ClusterConfig | None) -> Iterator[Worker]:
    """Inside, `shared_map` deals its items out over the cluster. An error in one process is raised in all."""
    worker, team, threads = Worker(), Team(), cores()
    if config is not None and config != ClusterConfig():  # or JAX's devices need not be started
        from trainer.runtime.machines.cluster import start
        from trainer.runtime.machines.memory import plan_memory

        cluster = start(config)
        budget = plan_memory(config, cluster)
        worker, team, threads = Worker(cluster.leads, budget.cache_dir), Team(cluster), budget.threads(cluster.mesh)
    # The matrices are small, so threads serve better on whole batches.
    with team.together(), sharing_with(team), using_threads(min(threads, MAX_THREADS)), threadpool_limits(1):
        yield worker
