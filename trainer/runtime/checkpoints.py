"""Saving the training state with Orbax, and choosing the checkpoint to resume from."""

import contextlib
import logging
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore
from numpy.typing import NDArray

from trainer.atomic import renames_folders
from trainer.errors import TrainerError
from trainer.inference.batching.placement import BY_STEP_AND_TILE, place
from trainer.inference.svi import Engine, TrainState
from trainer.runtime.machines.cluster import Cluster
from trainer.runtime.machines.mounts import never_a_url
from trainer.runtime.restoring import CHECKSUM, by_path, checksum, restore

log = logging.getLogger("trainer")
ITEM, COMMIT_FILE = "default", "commit_success.txt"  # Orbax's names, inside a step's folder
MOST_IN_BACKGROUND = 2e8  # bytes of shared state; the memory budget has no room to write more beside a shared step

# Orbax warns at every save that there is nothing to merge, and logs each failure several times before it raises it.
logging.getLogger("absl").addFilter(lambda record: "orbax" not in record.pathname)


class Checkpoints:
    """A checkpoint is the state's leaves by path, the series that its rows belong to, and a checksum."""

    def __init__(self, folder: Path, keep: int, engine: Engine, cluster: Cluster) -> None:
        self._folder, self._engine, self._cluster = folder.resolve(), engine, cluster
        self._layout = place(tuple(bucket.series for bucket in engine.buckets), engine.mesh, BY_STEP_AND_TILE)
        renames = False
        with cluster.together():
            if cluster.leads:
                self._folder.mkdir(exist_ok=True)
                renames = renames_folders(self._folder)
                for unfinished in self._folder.glob("[0-9]*"):
                    if not unfinished.name.isdigit() or not (renames or (unfinished / COMMIT_FILE).exists()):
                        shutil.rmtree(unfinished)
        self._renames = cluster.any(renames)[0]
        mode = ocp.options.AtomicityMode.ATOMIC_RENAME if self._renames else ocp.options.AtomicityMode.COMMIT_FILE
        # With the processes named, Orbax waits for them at the coordinator. Its other way needs equal hosts.
        processes = ocp.options.MultiprocessingOptions(active_processes=set(range(cluster.processes)))
        # The host's arrays can be large and never change, so they are written without a copy.
        handlers = ocp.type_handlers.create_type_handler_registry(
            (np.ndarray, _in_place(ocp.type_handlers.NumpyHandler, deepcopy_host_arrays=False)),
            (jax.Array, _in_place(ocp.type_handlers.ArrayHandler)),
        )
        self._manager = ocp.CheckpointManager(
            never_a_url(self._folder),
            # Orbax's single-file store cannot be read back from a path with brackets in it.
            item_handlers=ocp.PyTreeCheckpointHandler(
                use_ocdbt=False, type_handler_registry=handlers, multiprocessing_options=processes
            ),
            options=ocp.CheckpointManagerOptions(
                preservation_policy=ocp.checkpoint_managers.LatestN(keep),
                atomicity_options=ocp.options.AtomicityOptions(mode=mode),
                multiprocessing_options=processes,
                create=False,
            ),
        )
        self.warnings: list[str] = []

    def save(self, state: TrainState) -> None:
        """Returns once the state is copied off the devices; the writing goes on in the background."""
        if state.progress.step in self._manager.all_steps():
            return
        named = by_path(state) | by_path(self._layout, "layout")
        leaves = {name: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for name, leaf in named.items()}
        own = sum(checksum(part) for leaf in leaves.values() for part in self._parts_to_write(leaf))
        leaves[CHECKSUM] = np.array(sum(self._cluster.gather(own)) % 2**32)
        leaves = {name: leaf for name, leaf in leaves.items() if leaf.size}  # Orbax refuses empty arrays
        with self._writing():
            self._manager.save(state.progress.step, args=ocp.args.PyTreeSave(leaves), force=True)
            if sum(leaf.nbytes for leaf in jax.tree.leaves(state.shared)) > MOST_IN_BACKGROUND:
                self._manager.wait_until_finished()

    def restore(self) -> TrainState | None:
        """The newest whole checkpoint. Damaged ones are set aside, or deleted where folders cannot be renamed."""
        for step in sorted(self._cluster.gather(self._manager.all_steps())[0], reverse=True):
            state = restore(self._folder / str(step) / ITEM, self._engine, self._cluster)
            if state is not None:
                return state
            self.warnings.append(f"The checkpoint of step {step} is damaged; falling back to the one before, if any.")
            log.warning(self.warnings[-1])
            with self._cluster.together():
                if self._cluster.leads and self._renames:
                    shutil.rmtree(self._folder / f"damaged-{step}", ignore_errors=True)
                    (self._folder / str(step)).rename(self._folder / f"damaged-{step}")
                elif self._cluster.leads:
                    shutil.rmtree(self._folder / str(step))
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


def _in_place(handler: Any, **options: Any) -> Any:
    """A handler that neither locks nor renames each file, which a bucket cannot do. The step is committed whole."""

    class InPlace(handler):
        async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> Any:
            context = tensorstore.Context({"file_io_locking": {"mode": "non_atomic"}})
            return await super().serialize(values, [info.replace(ts_context=context) for info in infos], args)

    return InPlace(**options)


@contextlib.contextmanager
def _without_echoes() -> Iterator[None]:
    """When one of Orbax's writes fails, each of the others prints that its event loop has closed."""
    hook = sys.unraisablehook
    sys.unraisablehook = lambda echo: None if "Event loop is closed" in str(echo.exc_value) else hook(echo)
    try:
        yield
    except Exception:
        time.sleep(1)  # let them end
        raise
    finally:
        sys.unraisablehook = hook
