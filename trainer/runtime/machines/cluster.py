"""Starting JAX on this process's devices, and the few things that processes must agree on."""

import contextlib
import logging
import os
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from numpy.typing import NDArray

from trainer.config import ClusterConfig
from trainer.data.formats.sources import local_path
from trainer.errors import InputError, TrainerError
from trainer.inference.batching.placement import AXIS, BY_TILE, EVERYWHERE, own_part, place
from trainer.parallel import cores
from trainer.runtime.machines.compilation_cache import use_compilation_cache
from trainer.runtime.machines.connection import connect

log = logging.getLogger("trainer")
Value = TypeVar("Value")
ACCELERATORS = {
    "gpu": "Install this package's cuda extra, and check that the job was given GPUs and can load their driver, "
    "which on GKE needs LD_LIBRARY_PATH=/usr/local/nvidia/lib64.",
    "tpu": "Install this package's tpu extra, and check that this user may open /dev/vfio/* or /dev/accel*.",
}
SMALLEST_MESSAGE = 1024  # bytes; each length is compiled once, and most messages are shorter
LONGEST_WAIT = 7 * 24 * 3600  # seconds; JAX counts them in 32 bits
# JAX has no setting for these. On a CPU, unrolled and interleaved loops are slow to compile and run no faster, and a
# scan whose steps are small runs twice as fast when it is compiled as one kernel.
LOOP_OPTIONS = (
    "xla_cpu_disable_loop_unrolling",
    "-force-vector-interleave=1",
    "xla_cpu_small_while_loop_byte_threshold=300000",
)
MAX_DEFAULT_CPU_DEVICES = 16


@dataclass(frozen=True)
class Cluster:
    mesh: Mesh
    process: int = 0
    processes: int = 1

    @property
    def leads(self) -> bool:
        return self.process == 0

    @property
    def alone(self) -> "Cluster":
        """This process and its devices, for a fit that each process makes for itself."""
        return Cluster(Mesh(np.array(self.mesh.local_devices), (AXIS,)))

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order. All must call it at the same point."""
        if self.processes == 1:
            return [value]
        message = pickle.dumps(value)
        parts = self._stack(np.frombuffer(_framed(message, SMALLEST_MESSAGE), np.uint8))
        sizes = [int.from_bytes(part[:8].tobytes()) for part in parts]
        if max(sizes) > SMALLEST_MESSAGE:
            parts = self._stack(np.frombuffer(_framed(message, 1 << (max(sizes) - 1).bit_length()), np.uint8))
        return [pickle.loads(part[8 : 8 + size].tobytes()) for part, size in zip(parts, sizes, strict=True)]

    def exchange(self, parcels: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Send row `p` to process `p`, and return the row that each sent here. All must give the same shape."""
        mesh = self._one_device_each
        return own_part(_all_to_all(mesh)(place(parcels, mesh, BY_TILE)), BY_TILE)

    def total(self, own: NDArray[Any]) -> NDArray[Any]:
        return np.sum(self.gather(own), axis=0, dtype=own.dtype)

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether some process raised it."""
        return [any(raised) for raised in zip(*self.gather(tuple(map(bool, flags))), strict=True)]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the body fails on any process it fails on all, and each says why. The body must not communicate."""
        own = None
        try:
            yield
        except (TrainerError, OSError) as error:
            own = error
        except Exception as error:
            self.gather(TrainerError(repr(error)))
            raise
        failures = self.gather(own)
        first = next((process for process, failure in enumerate(failures) if failure is not None), None)
        if first is None:
            return
        # All end with the first failure's exit code, or a scheduler would both retry the job and give it up.
        failure = failures[first]
        kind = type(failure) if isinstance(failure, TrainerError) else TrainerError
        if own is not None and getattr(own, "exit_code", TrainerError.exit_code) == kind.exit_code:
            raise own
        raise kind(f"Process {first}: {failure}")

    @property
    def _one_device_each(self) -> Mesh:
        return Mesh(self.mesh.devices.reshape(self.processes, -1)[:, 0], (AXIS,))

    def _stack(self, own: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """JAX's own `process_allgather` fails on hosts with unequal devices, so this uses one device of each."""
        mesh = self._one_device_each
        return own_part(_replicate(mesh)(place(own[None], mesh, BY_TILE)), EVERYWHERE)


def _framed(message: bytes, width: int) -> bytes:
    """The message's length in eight bytes, and then the message cut or padded to `width`."""
    return len(message).to_bytes(8) + message[:width].ljust(width)


@cache
def _all_to_all(mesh: Mesh) -> Callable[[Any], Any]:
    swap = partial(jax.lax.all_to_all, axis_name=AXIS, split_axis=0, concat_axis=0, tiled=True)
    return jax.jit(jax.shard_map(swap, mesh=mesh, in_specs=BY_TILE, out_specs=BY_TILE))


@cache
def _replicate(mesh: Mesh) -> Callable[[Any], Any]:
    return jax.jit(lambda parts: parts, out_shardings=NamedSharding(mesh, EVERYWHERE))


def start(config: ClusterConfig) -> Cluster:
    """Contact no other host unless the config names a coordinator or asks for detection."""
    _check(config)
    _default_flag("xla_backend_extra_options", ",".join(LOOP_OPTIONS))
    if config.num_processes > 1:  # one may work alone for longer than XLA's 30 minutes; a dead one is noticed anyway
        _default_flag("xla_cpu_collective_timeout_seconds", LONGEST_WAIT)
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if config.cpu_devices is not None or not chosen:
        with contextlib.suppress(RuntimeError):  # JAX is already running, and keeps the devices it has
            jax.config.update("jax_num_cpu_devices", config.cpu_devices or min(cores(), MAX_DEFAULT_CPU_DEVICES))
    if (config.detect or config.num_processes > 1) and not jax.distributed.is_initialized():
        connect(config)
    use_compilation_cache(config.compilation_cache)

    count, firsts = jax.local_device_count(), connected()
    with firsts.together():
        _check_accelerator(config.accelerator)
        if config.cpu_devices is not None and jax.default_backend() == "cpu":
            if config.cpu_devices > count:
                raise InputError(
                    f"cluster.cpu_devices is {config.cpu_devices}, but JAX has already started with {count}. "
                    "Ask for the largest number first, or set JAX_NUM_CPU_DEVICES before Python starts."
                )
            count = config.cpu_devices
    counts = firsts.gather(count)
    if count > min(counts):
        log.warning(f"This process has {count} devices and uses {min(counts)}, as many as the smallest process has.")
    cluster = replace(firsts, mesh=_mesh(min(counts)))
    if cluster.processes > 1:
        _link_devices(cluster.mesh)
    return cluster


def connected() -> Cluster:
    """The processes that JAX already knows, with one device of each. It contacts no others."""
    return Cluster(_mesh(1), jax.process_index(), jax.process_count())


def _mesh(each: int) -> Mesh:
    by_process = [jax.local_devices(process) for process in range(jax.process_count())]
    return Mesh(np.array([device for devices in by_process for device in devices[:each]]), (AXIS,))


def _link_devices(mesh: Mesh) -> None:
    """Devices connect at their first exchange, and Gloo gives them 30 seconds. So hold it while all are in step."""
    _replicate(mesh)(place(np.zeros(len(mesh.local_devices), np.uint8), mesh, BY_TILE)).block_until_ready()


def _default_flag(name: str, value: object) -> None:
    if name not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --{name}={value}".strip()


def _check_accelerator(wanted: str | None) -> None:
    """JAX falls back to CPUs when it cannot load a driver, and the job would crawl on costly machines."""
    if wanted is not None and jax.default_backend() != wanted:
        raise InputError(
            f"cluster.accelerator is {wanted}, but JAX found only {jax.default_backend().upper()}s. "
            f"{ACCELERATORS[wanted]} To run without one, set cluster.accelerator=null."
        )


def _check(config: ClusterConfig) -> None:
    local_path(config.compilation_cache or "", "cluster.compilation_cache")
    if config.accelerator not in (None, *ACCELERATORS):
        raise InputError(f"cluster.accelerator is {config.accelerator!r}: use {', '.join(ACCELERATORS)} or null.")
    if config.connect_seconds is not None and not 0 < config.connect_seconds <= LONGEST_WAIT:
        raise InputError(f"cluster.connect_seconds must be from 1 to {LONGEST_WAIT:,}, not {config.connect_seconds}.")
    if config.cpu_devices is not None and config.cpu_devices < 1:
        raise InputError(f"cluster.cpu_devices must be at least 1, not {config.cpu_devices}.")
    if not 0 <= config.process_id < config.num_processes:
        raise InputError(
            f"cluster.process_id is {config.process_id}; it counts from 0 and must be below "
            f"cluster.num_processes, which is {config.num_processes}."
        )
    if config.num_processes > 1 and not config.detect and not (config.coordinator or "").rpartition(":")[2].isdigit():
        raise InputError("Several processes need cluster.coordinator=HOST:PORT, the address of process 0.")
