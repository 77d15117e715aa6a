"""The training step, sharded over a mesh. One device is a mesh of one."""

import contextlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from trainer.fusion import Arrays, barrier
from trainer.inference.arrays import LEADING, Broadcast, Dimensions, Local, Marginals, Scatter, Statistics, Tile
from trainer.inference.batching.placement import AXIS, BY_STEP_AND_TILE, BY_TILE, EVERYWHERE, on_cpu
from trainer.inference.series.joining import join
from trainer.inference.series.visit import visit
from trainer.models.dynamics import Dynamics
from trainer.models.likelihoods.base import Likelihood

Step = Callable[[Local, Statistics, Tile, np.int32, Broadcast], tuple[Local, Statistics, Marginals]]


CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # these two halve the compiling
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # the library's sums are slower
}
# The first pass would split each long sum into several kernels. The second would remove those of `fusion.barrier`,
# as it must with few cells a device: XLA may then compile all of a visit's rounds as one kernel, which cannot hold one.
SKIPPED_PASSES, CELLS_FOR_BARRIERS = ("tree_reduction_rewriter", "cse_barrier_expander"), 4_096
# An accelerator launches kernels for every iteration of a scan, and can fuse the cells that share one. More would
# lengthen compiling in proportion.
ACCELERATOR_UNROLL = 8


@cache
def cpu_options() -> dict[str, Any]:
    """Those that this release of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device(jax.local_devices(backend="cpu")[0]):
            return jax.jit(lambda: None).lower().compile(options) is not None
        return False

    return (
        CPU_OPTIONS
        if known(CPU_OPTIONS)
        else {name: value for name, value in CPU_OPTIONS.items() if known({name: value})}
    )


@cache
def make_step(likelihood: Likelihood, dynamics: Dynamics, mesh: Mesh, barriers: bool, turns: int) -> Step:
    """Visit one block: update its rows of the local parameters, and add its messages to each device's statistics."""
    changed = (BY_STEP_AND_TILE, BY_TILE, BY_TILE)
    specs: dict[str, Any] = {"in_specs": (*changed, EVERYWHERE, EVERYWHERE), "out_specs": changed}
    unroll = 1 if on_cpu(mesh) else ACCELERATOR_UNROLL
    sharded = jax.shard_map(partial(_step, likelihood, dynamics, unroll, turns), mesh=mesh, check_vma=False, **specs)
    skipped = {"xla_disable_hlo_passes": ",".join(SKIPPED_PASSES[: 1 + barriers])}
    options = cpu_options() | skipped if on_cpu(mesh) else None
    return jax.jit(sharded, donate_argnums=(0, 1), compiler_options=options)


@cache
def make_join(likelihood: Likelihood, mesh: Mesh, turns: int) -> Callable[[Local, Tile, np.int32, Broadcast], Local]:
    """Start a block's new series. It is a program of its own, which a small fit never compiles."""

    def joined(local: Local, block: Tile, row: Int[Array, ""], shared: Broadcast) -> Local:
        rows = jax.tree.map(lambda every: every[row], local)
        rows = _over_tiles(partial(join, likelihood, shared=shared), block, rows, turns)
        return local.replace(deviation=local.deviation.at[row].set(rows.deviation))

    takes = (BY_STEP_AND_TILE, BY_TILE, EVERYWHERE, EVERYWHERE)
    sharded = jax.shard_map(joined, mesh=mesh, in_specs=takes, out_specs=BY_STEP_AND_TILE, check_vma=False)
    return jax.jit(sharded, donate_argnums=0, compiler_options=cpu_options() if on_cpu(mesh) else None)


@cache
def make_reduction(mesh: Mesh) -> Callable[[Statistics], Statistics]:
    """Sum the devices' statistics: the only traffic between them, once an epoch."""

    def total(statistics: Statistics) -> Statistics:
        return jax.lax.psum(jax.tree.map(lambda own: own[0], statistics), AXIS)

    return jax.jit(jax.shard_map(total, mesh=mesh, in_specs=(BY_TILE,), out_specs=EVERYWHERE))


def no_statistics(dimensions: Dimensions, devices: int) -> Statistics:
    groups, columns, scales = dimensions.groups, dimensions.columns, dimensions.dynamics.n_scales

    width = dimensions.crossed_columns

    def zeros(*shape: int) -> Array:
        return np.zeros((devices, *shape), np.float32)  # type: ignore[return-value]

    return Statistics(
        precision=zeros(groups, columns, columns),
        score=zeros(groups, columns),
        slots=zeros(groups, dimensions.slots, 2 + columns + dimensions.rank) if dimensions.rank else None,
        scatter=Scatter(zeros(columns, columns), zeros(columns, columns), zeros(*[min(columns, LEADING)] * 4)),
        scales=zeros(scales, scales + 1, scales + 2),
        slope=zeros(2),
        elbo=zeros(),
        movement=zeros(columns),
        series=zeros(),
        crossed=zeros(dimensions.crossed, width, 1 + width) if width else None,
    )


def _over_tiles(function: Callable[[Tile, Local], Arrays], block: Tile, rows: Local, turns: int) -> Arrays:
    """The function of each tile, stacked."""
    if turns == 1:
        return jax.vmap(function)(block, rows)
    parts = jax.tree.map(lambda tiles: tiles.reshape(turns, len(tiles) // turns, *tiles.shape[1:]), (block, rows))
    found = jax.lax.map(lambda part: jax.vmap(function)(*barrier(part)), parts)
    return jax.tree.map(lambda each: each.reshape(len(block.group), *each.shape[2:]), found)


def _step(
    likelihood: Likelihood,
    dynamics: Dynamics,
    unroll: int,
    turns: int,
    local: Local,
    totals: Statistics,
    block: Tile,
    row: Int[Array, ""],
    shared: Broadcast,
) -> tuple[Local, Statistics, Marginals]:
    rows = barrier(jax.tree.map(lambda every: every[row], local))  # or all rows are copied, in case they are read late
    visit_tile = partial(visit, likelihood, dynamics, shared=shared, unroll=unroll)
    rows, sent, marginals = _over_tiles(visit_tile, block, rows, turns)
    local = jax.tree.map(lambda every, new: every.at[row].set(new), local, rows)

    if (pooled := block.pooled) is not None:
        sent = jax.tree.map(lambda part: jax.vmap(jnp.where, (0, 0, None))(pooled, part, 0.0), sent)
    located = {"precision": None, "score": None, "slots": None, "crossed": None}
    added = jax.tree.map(
        lambda total, part: total + part.sum(axis=0), totals.replace(**located), sent.replace(**located)
    )
    added = added.replace(
        precision=totals.precision.at[0, block.group].add(sent.precision),
        score=totals.score.at[0, block.group].add(sent.score),
    )
    if totals.slots is not None:
        added = added.replace(slots=totals.slots.at[0, block.group[:, None], block.slots].add(sent.slots))
    if totals.crossed is not None and sent.crossed is not None and block.crossed_weight is not None:
        powers = jnp.where(jnp.arange(totals.crossed.shape[-1]) == 0, 1.0, block.crossed_weight[..., None, None])
        messages = block.crossed_weight[..., None, None] * powers * sent.crossed[:, :, None]
        added = added.replace(crossed=totals.crossed.at[0, block.crossed].add(messages))
    return local, added, marginals
