"""Reading a checkpoint back on any number of devices or processes, each of which keeps only its own series.

Orbax stores every array as Zarr, with a chunk for each device. TensorStore reads those chunks without waiting for other
processes, so damage that only one of them meets cannot leave the rest hanging.
"""

import contextlib
import errno
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tensorstore
from numpy.typing import NDArray

from trainer.errors import TrainerError
from trainer.inference.batching.buckets import EMPTY
from trainer.inference.batching.placement import AXIS, BY_STEP_AND_TILE, own_part, place
from trainer.inference.svi import Engine, TrainState
from trainer.runtime.machines.cluster import Cluster
from trainer.runtime.upgrade import current_leaves

CHECKSUM = "checksum"
TILE_AXIS = 1  # of the layout and the local parameters, which are step x tile x series


@dataclass(frozen=True)
class _Read:
    """What one process read."""

    leaves: dict[str, NDArray[Any]]
    shortfall: int  # of the checksum, once the arrays that it read whole are counted
    part: int = 0  # the checksum of its parts of the others


def restore(folder: Path, engine: Engine, cluster: Cluster) -> TrainState | None:
    """The state saved in `folder`, or None if it is damaged. All processes must call it."""
    fresh = engine.start()
    leaves = by_path(fresh)
    same, read = None, None
    with cluster.together(), _ignoring_damage(folder):
        stored = current_leaves({path.name: _open(path) for path in folder.iterdir() if (path / ".zarray").exists()})
        same = _has_same_blocks(stored, leaves, engine, cluster)
    verdicts = cluster.gather(same)
    if None in verdicts:
        return None
    with cluster.together(), _ignoring_damage(folder):
        read = _own_chunks(stored, leaves, cluster) if all(verdicts) else _own_series(stored, leaves, engine)
    sums = cluster.gather(None if read is None else (read.shortfall, read.part))
    parts = sum(part for _, part in filter(None, sums))
    if read is None or any(own is None or (own[0] - parts) % 2**32 for own in sums):
        return None

    for name in read.leaves.keys() & leaves.keys():
        own, leaf = read.leaves[name], leaves[name]
        leaves[name] = own if _axis(leaf) is None else place(own, engine.mesh, leaf.sharding.spec)
    state = jax.tree.unflatten(jax.tree.structure(fresh), list(leaves.values()))
    progress = jax.tree.map(lambda value: np.asarray(value).item(), state.progress)
    return state.replace(progress=progress if all(verdicts) else progress.replace(cursor=0))


def by_path(tree: Any, *prefix: str) -> dict[str, Any]:
    paths = jax.tree.flatten_with_path(tree)[0]
    return {".".join([*prefix, jax.tree_util.keystr(path, simple=True, separator=".")]): leaf for path, leaf in paths}


def checksum(array: NDArray[Any]) -> int:
    """The sum of the elements' bit patterns, so that the checksums of an array's shards add up to its own."""
    return int(np.ascontiguousarray(array).view(f"u{min(array.itemsize, 4)}").sum(dtype=np.uint64))


def _has_same_blocks(stored: dict[str, Any], fresh: dict[str, Any], engine: Engine, cluster: Cluster) -> bool:
    layout = [stored[f"layout.{at}"] for at in range(_buckets(stored))]
    return (
        all(stored[name].shape == fresh[name].shape for name in stored if _axis(fresh.get(name)) is not None)
        and len(layout) == len(engine.buckets)
        and all(
            np.array_equal(_part(array, TILE_AXIS, cluster.process, cluster.processes), bucket.series)
            for array, bucket in zip(layout, engine.buckets, strict=True)
        )
    )


def _own_chunks(stored: dict[str, Any], fresh: dict[str, Any], cluster: Cluster) -> _Read:
    """The blocks are as they were, so a process reads only what its devices wrote."""
    leaves, shortfall, part = {}, int(_part(stored[CHECKSUM])), 0
    for name in stored.keys() - {CHECKSUM}:
        axis = TILE_AXIS if name.startswith("layout.") else _axis(fresh.get(name))
        leaves[name] = _part(stored[name], axis, cluster.process, cluster.processes)
        if axis is None:
            shortfall -= checksum(leaves[name])
        else:
            part += checksum(leaves[name])
    return _Read(leaves, shortfall, part)


def _own_series(stored: dict[str, Any], fresh: dict[str, Any], engine: Engine) -> _Read:
    """Blocks differ, so a process picks its series from one chunk at a time. An epoch's partial sums are of no use."""
    leaves, shortfall, devices = {}, int(_part(stored[CHECKSUM])), _devices(stored)
    by_series = {name for name in stored if name.startswith(("local.", "layout."))}
    for name in stored.keys() - by_series - {CHECKSUM}:
        axis = _axis(fresh.get(name))
        for device in range(1 if axis is None else devices):
            shortfall -= checksum(chunk := _part(stored[name], axis, device, devices))
        if axis is None:
            leaves[name] = chunk

    leaves |= {name: own_part(leaf, BY_STEP_AND_TILE) for name, leaf in fresh.items() if name.startswith("local.")}
    orders = [np.argsort(bucket.series, axis=None) for bucket in engine.buckets]
    for old, device in itertools.product(range(_buckets(stored)), range(devices)):
        series = _part(stored[f"layout.{old}"], TILE_AXIS, device, devices)
        fields = {
            name.split(".", 2)[2]: _part(stored[name], TILE_AXIS, device, devices)
            for name in by_series
            if name.startswith(f"local.{old}.")
        }
        shortfall -= sum(map(checksum, (series, *fields.values())))
        for new, (bucket, order) in enumerate(zip(engine.buckets, orders, strict=True)):
            own = (series != EMPTY) & np.isin(series, bucket.series)
            places = order[np.searchsorted(bucket.series.ravel(), series[own], sorter=order)]
            for field, chunk in fields.items():
                leaves[f"local.{new}.{field}"][np.unravel_index(places, bucket.series.shape)] = chunk[own]
    return _Read(leaves, shortfall)


def _open(path: Path) -> Any:
    return tensorstore.open({"driver": "zarr", "kvstore": {"driver": "file", "path": str(path)}}, read=True).result()


def _part(array: Any, axis: int | None = None, part: int = 0, parts: int = 1) -> NDArray[Any]:
    """One of some equal parts of a stored array along `axis`, or all of it."""
    if axis is not None:
        width = array.shape[axis] // parts
        array = array[(*[slice(None)] * axis, slice(part * width, (part + 1) * width))]
    return array.read().result()


def _axis(leaf: Any) -> int | None:
    """The axis along which devices share out a leaf of the state."""
    spec = getattr(getattr(leaf, "sharding", None), "spec", ())
    return spec.index(AXIS) if AXIS in spec else None


def _buckets(stored: dict[str, Any]) -> int:
    return sum(name.startswith("layout.") for name in stored)


def _devices(stored: dict[str, Any]) -> int:
    return stored["statistics.series"].shape[0]


@contextlib.contextmanager
def _ignoring_damage(folder: Path) -> Iterator[None]:
    """End the block if the files are damaged. If the storage fails, the checkpoint may be sound, and must be kept."""
    try:
        yield
    except (FileNotFoundError, KeyError, IndexError):
        pass
    except ValueError as error:  # TensorStore raises no other kind
        if (code := re.search(r"os_error_code='(\d+)'", str(error))) and int(code[1]) != errno.ENOENT:
            raise TrainerError(f"Cannot read {folder}: {str(error)[:300]}. The same command tries again.") from error
