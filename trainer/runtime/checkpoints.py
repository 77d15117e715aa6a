"""Saving the training state with Orbax, and restoring it on any number of devices or processes."""

import contextlib
import errno
import logging
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from numpy.typing import NDArray

from trainer.errors import TrainerError
from trainer.inference.arrays import Local
from trainer.inference.layout import EMPTY
from trainer.inference.placement import BY_STEP_AND_TILE, BY_TILE, own_part, place
from trainer.inference.svi import Engine, TrainState
from trainer.runtime.cluster import Cluster

log = logging.getLogger("trainer")
Stored = dict[str, NDArray[Any]]
CHECKSUM = "checksum"

# Orbax warns at every save that there is nothing to merge, and logs each failure several times before it raises it.
logging.getLogger("absl").addFilter(lambda record: "orbax" not in record.pathname)


class Checkpoints:
    """A checkpoint is the state's leaves by path, the series that its rows belong to, and a checksum."""

    def __init__(self, folder: Path, keep: int, engine: Engine, cluster: Cluster) -> None:
        self._folder, self._engine, self._cluster = folder.resolve(), engine, cluster
        self._layout = place(tuple(bucket.series for bucket in engine.buckets), engine.mesh, BY_STEP_AND_TILE)
        self._manager = ocp.CheckpointManager(
            self._folder,
            # Orbax's single-file store cannot be read back from a path with brackets in it.
            item_handlers=ocp.PyTreeCheckpointHandler(use_ocdbt=False),
            options=ocp.CheckpointManagerOptions(
                preservation_policy=ocp.checkpoint_managers.LatestN(keep), cleanup_tmp_directories=True
            ),
        )
        self.warnings: list[str] = []

    def save(self, state: TrainState) -> None:
        """Returns once the state is copied off the devices; the writing goes on in the background."""
        if state.progress.step in self._manager.all_steps():
            return
        named = _by_path(state) | _by_path(self._layout, "layout")
        leaves = {name: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for name, leaf in named.items()}
        own = sum(_checksum(part) for leaf in leaves.values() for part in self._parts_to_write(leaf))
        leaves[CHECKSUM] = np.array(sum(self._cluster.gather(own)) % 2**32)
        leaves = {name: leaf for name, leaf in leaves.items() if leaf.size}  # Orbax refuses empty arrays
        with self._writing():
            self._manager.save(state.progress.step, args=ocp.args.PyTreeSave(leaves), force=True)

    def restore(self) -> TrainState | None:
        """The newest whole checkpoint. Damaged ones are set aside."""
        for step in sorted(self._manager.all_steps(), reverse=True):
            with self._cluster.together():
                stored = self._read(step)
            if not self._cluster.any(stored is None)[0] and stored is not None:
                return self._rebuild(stored)
            self.warnings.append(f"The checkpoint of step {step} is damaged; falling back to the one before, if any.")
            log.warning(self.warnings[-1])
            with self._cluster.together():
                if self._cluster.leads:
                    shutil.rmtree(self._folder / f"damaged-{step}", ignore_errors=True)
                    (self._folder / str(step)).rename(self._folder / f"damaged-{step}")
            self._manager.reload()
        return None

    def close(self) -> None:
        with self._writing():
            self._manager.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """A write that failed in the background surfaces at the next call."""
        try:
            with _without_echoes():
                yield
        except (OSError, ValueError) as error:
            cause = "the disk is full" if "No space left" in str(error) else str(error)[:300]
            raise TrainerError(
                f"Cannot save in {self._folder}: {cause}. Mend that; the same command resumes."
            ) from error

    def _parts_to_write(self, leaf: Any) -> list[NDArray[Any]]:
        if isinstance(leaf, jax.Array):
            return [np.asarray(shard.data) for shard in leaf.addressable_shards if shard.replica_id == 0]
        return [leaf] if self._cluster.leads else []

    def _read(self, step: int) -> Stored | None:
        try:
            with _without_echoes():
                names = self._manager.item_metadata(step).tree
                as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
                stored = dict(self._manager.restore(step, args=ocp.args.PyTreeRestore(restore_args=as_numpy)))
            expected = int(stored.pop(CHECKSUM))
        except Exception as error:  # damage surfaces as whatever the layer that meets it raises
            if isinstance(error, MemoryError) or getattr(error, "errno", None) not in (None, errno.ENOENT):
                raise  # the machine is at fault, not the checkpoint
            return None
        return stored if sum(map(_checksum, stored.values())) % 2**32 == expected else None

    def _rebuild(self, stored: Stored) -> TrainState:
        engine, fresh = self._engine, self._engine.start()
        leaves = [stored.get(name, leaf) for name, leaf in _by_path(fresh).items()]
        state = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
        progress = jax.tree.map(lambda value: np.asarray(value).item(), state.progress)
        layout = [stored[f"layout.{at}"] for at in range(sum(name.startswith("layout.") for name in stored))]

        def own(array: NDArray[Any], axis: int) -> NDArray[Any]:
            return np.array_split(array, self._cluster.processes, axis)[self._cluster.process]

        same = len(state.statistics.series) == engine.mesh.size and len(layout) == len(engine.buckets)
        same = same and all(
            map(np.array_equal, (own(part, 1) for part in layout), own_part(self._layout, BY_STEP_AND_TILE))
        )
        if not self._cluster.any(not same)[0]:
            local = place(jax.tree.map(lambda array: own(array, 1), state.local), engine.mesh, BY_STEP_AND_TILE)
            statistics = place(jax.tree.map(lambda array: own(array, 0), state.statistics), engine.mesh, BY_TILE)
            return TrainState(local, statistics, state.shared, progress)

        # Blocks differ, so an epoch's partial sums are of no use: keep every series' parameters and start it again.
        series = np.concatenate([part[part != EMPTY] for part in layout])
        fields = {
            field: np.concatenate([stored[f"local.{at}.{field}"][part != EMPTY] for at, part in enumerate(layout)])
            for field in Local.__dataclass_fields__
        }
        by_series = jax.tree.map(lambda rows: rows[np.argsort(series)], Local(**fields))  # type: ignore[arg-type]
        return engine.start(state.shared, by_series).replace(progress=progress.replace(cursor=0))


@contextlib.contextmanager
def _without_echoes() -> Iterator[None]:
    """When one of Orbax's reads or writes fails, each of the others prints that its event loop has closed."""
    hook = sys.unraisablehook
    sys.unraisablehook = lambda echo: None if "Event loop is closed" in str(echo.exc_value) else hook(echo)
    try:
        yield
    except Exception:
        time.sleep(1)  # let them end
        raise
    finally:
        sys.unraisablehook = hook


def _by_path(tree: Any, *prefix: str) -> dict[str, Any]:
    paths = jax.tree.flatten_with_path(tree)[0]
    return {".".join([*prefix, jax.tree_util.keystr(path, simple=True, separator=".")]): leaf for path, leaf in paths}


def _checksum(array: NDArray[Any]) -> int:
    """The sum of the elements' bit patterns, so that the checksums of an array's shards add up to its own."""
    return int(np.ascontiguousarray(array).view(f"u{min(array.itemsize, 4)}").sum(dtype=np.uint64))
