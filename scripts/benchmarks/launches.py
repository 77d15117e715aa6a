"""Sequential iterations and cells a launch in the step lowered for CUDA, for 30,000 daily series of five years.

No accelerator is needed, and nothing is timed. The first row has the last release's rolled scans and size of block.

python -m scripts.benchmarks.launches
"""

from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding

from scripts.measure import check, finish
from trainer import ClusterConfig, Columns, InferenceConfig, ModelConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.inference import device_step
from trainer.inference.batching.buckets import Bucket, Extents, block_size, plan
from trainer.inference.batching.placement import AXIS, BY_STEP_AND_TILE, BY_TILE, EVERYWHERE
from trainer.inference.series.dynamic import ROUNDS
from trainer.inference.shared.effects import choose_rank
from trainer.inference.shared.step import broadcast
from trainer.inference.svi import Engine
from trainer.runtime.assembly import assemble
from trainer.runtime.fitting import observe
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import start
from trainer.simulation import draw
from trainer.simulation.scenarios import Daily

SERIES, GROUPS, DAYS = 30_000, 10, 1_826
FIXED_BLOCK = 1 << 24  # cells x columns
JAX_SHARE = 0.75  # of a GPU's memory, which JAX takes by default
MESH = AbstractMesh((1,), (AXIS,))


def layout(engine: Engine, block: int) -> Bucket:
    every = (np.zeros(SERIES, int), np.arange(SERIES) * GROUPS // SERIES)
    extents = Extents(*every, *(np.full(SERIES, value) for value in (DAYS, 0, DAYS - 1)))
    alone = {"process": 0, "processes": 1, "devices": 1, "batch_size": None, "seed": 0, "repeated": False}
    (bucket,) = plan(extents, slots=DAYS, columns=engine.problem.dimensions.columns, block=block, **alone)
    return bucket


def arguments(engine: Engine, bucket: Bucket, mesh: Any) -> tuple[Any, ...]:
    """The shapes of a small engine's arguments, with this bucket's numbers of tiles and series."""

    def shaped(arrays: Any, spec: Any, leading: tuple[int, ...] = ()) -> Any:
        def one(like: Any) -> jax.ShapeDtypeStruct:
            shape = (*leading, *like.shape[len(leading) :])
            return jax.ShapeDtypeStruct(shape, like.dtype, sharding=NamedSharding(mesh, spec))

        return jax.tree.map(one, arrays)

    state, (small,) = engine.start(), engine.blocks([(0, 0)])
    of_tiles = shaped({"group": small.group, "slots": small.slots}, BY_TILE, bucket.series.shape[1:2])
    block = shaped(small.replace(group=None, slots=None), BY_TILE, bucket.series.shape[1:]).replace(**of_tiles)
    local = shaped(state.local[0], BY_STEP_AND_TILE, bucket.series.shape)
    shared = shaped(broadcast(engine.problem, state.shared), EVERYWHERE)
    return local, shaped(state.statistics, BY_TILE), block, np.int32(0), shared


def iterations(module: Any) -> int:
    """Of all loops, one after another. The visit after training alone enters a conditional's loops."""
    functions = {each.attributes["sym_name"].value: each for each in module.body.operations}

    def inside(region: Any) -> int:
        return sum(of(operation.operation) for block in region.blocks for operation in block.operations)

    def of(operation: Any) -> int:
        if operation.name == "func.call":
            return inside(functions[operation.attributes["callee"].value].regions[0])
        if operation.name == "stablehlo.while":
            condition, body = operation.regions
            limits = [each for each in condition.blocks[0].operations if each.operation.name == "stablehlo.constant"]
            trips = limits[0].attributes["value"].get_splat_value().value if limits else ROUNDS
            return trips * max(inside(body), 1)
        return 0 if operation.name == "stablehlo.case" else sum(map(inside, operation.regions))

    return inside(functions["main"].regions[0])


def count(name: str, engine: Engine, block: int, unroll: int) -> int:
    size, bucket = engine.problem.dimensions, layout(engine, block)
    with patch.multiple(device_step, on_cpu=lambda mesh: False, ACCELERATOR_UNROLL=unroll):
        step = device_step.make_step.__wrapped__(size.likelihood, size.dynamics, MESH, False, 1)
    lowered = step.trace(*arguments(engine, bucket, MESH)).lower(lowering_platforms=("cuda",))
    each, series = iterations(lowered.compiler_ir()), bucket.series[0].size
    print(f"| {name} | {bucket.steps} | {series:,} | {each:,} | {bucket.steps * each:,} | {series * unroll:,} |")
    return bucket.steps * each


def main() -> None:
    job = Job(draw(Daily(products=2 * GROUPS, categories=GROUPS, periods=DAYS))[0], Path(), Columns())
    job, cluster = replace(job, model=ModelConfig("local_level")), start(ClusterConfig(cpu_devices=1))
    observations = observe(job, read_panel(job.data, job.columns, ReadOptions()), cluster)
    rank = choose_rank(len(observations.model.columns), GROUPS, DAYS, SERIES * DAYS, SERIES // GROUPS, True)
    with assemble(observations, cluster, InferenceConfig(rank=rank), 10**9, None, 0) as engine:
        size = engine.problem.dimensions
        print("| Device | Steps | Series a step | Iterations a step | Iterations an epoch | Cells an iteration |")
        before = count("Rolled scans, fixed blocks", engine, FIXED_BLOCK, 1)
        for gigabytes in (16, 80):
            limit = int(JAX_SHARE * gigabytes * 1e9)
            block = block_size(size, limit)
            now = count(f"{gigabytes} GB", engine, block, device_step.ACCELERATOR_UNROLL)
            check("  iterations an epoch, over those of the first row", now / before, high=1 / 20)
        step = device_step.make_step(size.likelihood, size.dynamics, engine.mesh, True, 1)
        memory = step.lower(*arguments(engine, layout(engine, block), engine.mesh)).compile().memory_analysis()
        used = memory.temp_size_in_bytes + memory.output_size_in_bytes
        check("share of that memory that the step needs when compiled for a CPU", used / limit, high=0.5)


if __name__ == "__main__":
    main()
    finish()
