"""The training step, sharded over a mesh. One device is a mesh of one."""

from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from trainer.inference.arrays import LEADING, Broadcast, Dimensions, Local, Marginals, Scatter, Statistics, Tile
from trainer.inference.local import visit
from trainer.inference.placement import AXIS, BY_STEP_AND_TILE, BY_TILE, EVERYWHERE, on_cpu
from trainer.inference.products import FEW
from trainer.models.likelihoods.base import Likelihood

Step = Callable[[Local, Statistics, Tile, np.int32, Broadcast], tuple[Local, Statistics, Marginals]]


# The first two halve the time to compile. The last keeps matrix products out of fused sums, which slow them.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
CPU_OPTIONS_FOR_MANY_COLUMNS = CPU_OPTIONS | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}


@cache
def make_step(likelihood: Likelihood, columns: int, mesh: Mesh) -> Step:
    """Visit one block: update its rows of the local parameters, and add its messages to each device's statistics."""
    sharded = jax.shard_map(
        partial(_step, likelihood),
        mesh=mesh,
        in_specs=(BY_STEP_AND_TILE, BY_TILE, BY_TILE, EVERYWHERE, EVERYWHERE),
        out_specs=(BY_STEP_AND_TILE, BY_TILE, BY_TILE),
        check_vma=False,
    )
    options = CPU_OPTIONS if columns <= FEW else CPU_OPTIONS_FOR_MANY_COLUMNS
    return jax.jit(sharded, donate_argnums=(0, 1), compiler_options=options if on_cpu(mesh) else None)


@cache
def make_reduction(mesh: Mesh) -> Callable[[Statistics], Statistics]:
    """Sum the devices' statistics: the only traffic between them, once an epoch."""

    def total(statistics: Statistics) -> Statistics:
        return jax.lax.psum(jax.tree.map(lambda own: own[0], statistics), AXIS)

    return jax.jit(jax.shard_map(total, mesh=mesh, in_specs=(BY_TILE,), out_specs=EVERYWHERE))


def no_statistics(dimensions: Dimensions, devices: int) -> Statistics:
    groups, columns = dimensions.groups, dimensions.columns

    def zeros(*shape: int) -> Array:
        return np.zeros((devices, *shape), np.float32)  # type: ignore[return-value]

    return Statistics(
        precision=zeros(groups, columns, columns),
        score=zeros(groups, columns),
        slots=zeros(groups, dimensions.slots, 2 + columns + dimensions.rank) if dimensions.rank else None,
        scatter=Scatter(zeros(columns, columns), zeros(columns, columns), zeros(*[min(columns, LEADING)] * 4)),
        dispersion=zeros(2, 3),
        slope=zeros(2),
        elbo=zeros(),
        movement=zeros(columns),
        series=zeros(),
    )


def _step(
    likelihood: Likelihood, local: Local, totals: Statistics, block: Tile, row: Int[Array, ""], shared: Broadcast
) -> tuple[Local, Statistics, Marginals]:
    rows = jax.tree.map(lambda every: every[row], local)
    rows, sent, marginals = jax.vmap(partial(visit, likelihood), in_axes=(0, 0, None))(block, rows, shared)
    local = jax.tree.map(lambda every, new: every.at[row].set(new), local, rows)

    located = {"precision": None, "score": None, "slots": None}
    added = jax.tree.map(
        lambda total, part: total + part.sum(axis=0), totals.replace(**located), sent.replace(**located)
    )
    added = added.replace(
        precision=totals.precision.at[0, block.group].add(sent.precision),
        score=totals.score.at[0, block.group].add(sent.score),
    )
    if totals.slots is not None:
        added = added.replace(slots=totals.slots.at[0, block.group[:, None], block.slots].add(sent.slots))
    return local, added, marginals
