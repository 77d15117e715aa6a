"""Moving pytrees between a process's memory and its devices in the mesh."""

import math
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

PyTree = TypeVar("PyTree")

AXIS = "series"
BY_TILE = PartitionSpec(AXIS)  # a block's tiles, and each device's own statistics
BY_STEP_AND_TILE = PartitionSpec(None, AXIS)  # local parameters
EVERYWHERE = PartitionSpec()
ALIGNMENT = 64  # bytes


def on_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def aligned_zeros(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """CPU devices all use such an array where it lies. Of any other, each makes a copy."""
    size = 4 * math.prod(shape)
    spare = np.zeros(size + ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % ALIGNMENT :][:size].view(np.float32).reshape(shape)


def place(own: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Global arrays from this process's part of each."""
    sharding = NamedSharding(mesh, spec)
    if sharding.is_fully_addressable:
        return jax.device_put(own, sharding)
    return jax.tree.map(lambda part: jax.make_array_from_process_local_data(sharding, np.asarray(part)), own)


def own_part(arrays: PyTree, spec: PartitionSpec) -> PyTree:
    """The inverse of `place`."""

    def gather(array: jax.Array) -> Any:
        if AXIS not in spec:
            return np.asarray(array.addressable_data(0))
        axis = spec.index(AXIS)
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        return np.concatenate([np.asarray(shard.data) for shard in shards], axis=axis)

    return jax.tree.map(gather, arrays)
