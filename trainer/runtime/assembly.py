"""From a panel to an engine whose blocks are on the mesh."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from trainer.config import InferenceConfig
from trainer.inference.layout import ACCELERATOR_BLOCK, CPU_BLOCK, Extents, plan
from trainer.inference.packing import Packer
from trainer.inference.placement import on_cpu
from trainer.inference.problem import build_problem
from trainer.inference.svi import Engine
from trainer.models.observations import Observations
from trainer.runtime.blocks import BlockStore
from trainer.runtime.cluster import Cluster
from trainer.runtime.memory import GB

log = logging.getLogger("trainer")


@contextlib.contextmanager
def assemble(
    observations: Observations,
    cluster: Cluster,
    config: InferenceConfig,
    budget: int,
    cache_dir: Path | None,
    seed: int,
) -> Iterator[Engine]:
    problem = build_problem(observations, config.rank)
    size, effect = problem.dimensions, observations.model.effect
    repeated = observations.panel.customers is not None
    buckets = plan(
        _extents(observations, cluster),
        slots=size.slots,
        columns=size.columns,
        repeated=repeated,
        process=cluster.process,
        processes=cluster.processes,
        devices=len(cluster.mesh.local_devices),
        block=CPU_BLOCK if on_cpu(cluster.mesh) else ACCELERATOR_BLOCK,
        batch_size=config.batch_size,
        seed=seed,
    )
    if effect is not None:
        form = "a full covariance" if size.rank == size.slots else f"a diagonal plus rank-{size.rank} covariance"
        log.info(f"Method: the {size.slots:,} {effect.name} effects of each group get {form} (inference.rank).")
    with contextlib.closing(BlockStore(cluster.mesh, budget, cache_dir)) as store:
        with cluster.together():
            for at, bucket in enumerate(buckets):
                store.add(at, Packer(observations, repeated).blocks(bucket))
        if store.streamed_bytes:
            log.info(f"{store.streamed_bytes / GB:.2f} GB of blocks exceed the memory budget and stream from disk.")
        yield Engine(problem, cluster.mesh, buckets, store.fetch, seed)


def _extents(observations: Observations, cluster: Cluster) -> Extents:
    facts, group = observations.panel.facts, observations.tree.group
    fields = np.zeros((4, len(group)), np.int32)
    for process, (index, *own) in enumerate(
        cluster.gather((facts.index, facts.n_obs, facts.first_slot, facts.last_slot))
    ):
        fields[0, index], fields[1:, index] = process, own
    return Extents(fields[0], group, *fields[1:])
