"""Starting JAX on this process's devices, and the few things that processes must agree on."""

import contextlib
import os
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from numpy.typing import NDArray

from trainer.config import ClusterConfig
from trainer.data.sources import local_path
from trainer.errors import InputError, TrainerError
from trainer.inference.placement import AXIS

Value = TypeVar("Value")
LOOPBACK = ("127.", "localhost:", "[::1]:")
MAX_DEFAULT_CPU_DEVICES = 16


@dataclass(frozen=True)
class Cluster:
    mesh: Mesh
    process: int = 0
    processes: int = 1

    @property
    def leads(self) -> bool:
        return self.process == 0

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order. All must call it at the same point."""
        if self.processes == 1:
            return [value]
        own = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = multihost_utils.process_allgather(np.int32(len(own)))
        width = 1 << int(sizes.max() - 1).bit_length()  # few distinct shapes, so few compilations
        parts = multihost_utils.process_allgather(np.pad(own, (0, width - len(own))))
        return [pickle.loads(part[:size].tobytes()) for part, size in zip(parts, sizes, strict=True)]

    def total(self, own: NDArray[Any]) -> NDArray[Any]:
        return np.sum(self.gather(own), axis=0, dtype=own.dtype)

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether some process raised it."""
        if self.processes == 1:
            return list(flags)
        return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the body fails on any process it fails on all, and the first says why. The body must not communicate."""
        own = None
        try:
            yield
        except (TrainerError, OSError) as error:
            own = error
        except Exception as error:
            self.gather(TrainerError(f"Process {self.process} failed: {error!r}"))
            raise
        failure = next((failure for failure in self.gather(own) if failure is not None), None)
        if failure is not None:
            kind = type(failure) if isinstance(failure, TrainerError) else TrainerError
            raise (own or failure) if self.leads else kind("Stopping with the other processes; process 0 says why.")


def start(config: ClusterConfig) -> Cluster:
    """Contact no other host unless the config names a coordinator or asks for detection."""
    _check(config)
    _use_compilation_cache(config.compilation_cache)
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if config.cpu_devices is not None or not chosen:
        with contextlib.suppress(RuntimeError):  # JAX is already running, and keeps the devices it has
            jax.config.update("jax_num_cpu_devices", config.cpu_devices or min(_cores(), MAX_DEFAULT_CPU_DEVICES))
    if (config.detect or config.num_processes > 1) and not jax.distributed.is_initialized():
        _connect(config)

    by_process = [jax.local_devices(process) for process in range(jax.process_count())]
    count = min(map(len, by_process))
    if config.cpu_devices is not None and jax.default_backend() == "cpu":
        if config.cpu_devices > count:
            raise InputError(
                f"cluster.cpu_devices is {config.cpu_devices}, but JAX has already started with {count}. "
                "Ask for the largest number first, or set JAX_NUM_CPU_DEVICES before Python starts."
            )
        count = config.cpu_devices
    mesh = Mesh(np.array([device for devices in by_process for device in devices[:count]]), (AXIS,))
    return Cluster(mesh, jax.process_index(), jax.process_count())


def _check(config: ClusterConfig) -> None:
    if config.cpu_devices is not None and config.cpu_devices < 1:
        raise InputError(f"cluster.cpu_devices must be at least 1, not {config.cpu_devices}.")
    if not 0 <= config.process_id < config.num_processes:
        raise InputError(
            f"cluster.process_id is {config.process_id}; it counts from 0 and must be below "
            f"cluster.num_processes, which is {config.num_processes}."
        )
    if config.num_processes > 1 and not config.detect and not (config.coordinator or "").rpartition(":")[2].isdigit():
        raise InputError("Several processes need cluster.coordinator=HOST:PORT, the address of process 0.")


def _connect(config: ClusterConfig) -> None:
    jax.config.update("jax_enable_preemption_service", False)  # the training loop takes its own vote on signals
    if config.detect:
        jax.distributed.initialize()
        return
    assert config.coordinator is not None
    jax.distributed.initialize(
        coordinator_address=config.coordinator,
        coordinator_bind_address=config.coordinator if config.coordinator.startswith(LOOPBACK) else None,
        num_processes=config.num_processes,
        process_id=config.process_id,
        local_device_ids=config.local_device_ids,
        cluster_detection_method="deactivate",
    )


def _use_compilation_cache(setting: str | None) -> None:
    if setting is None or (setting == "auto" and jax.config.values["jax_compilation_cache_dir"]):
        return
    given = local_path(setting, "cluster.compilation_cache")
    with contextlib.suppress(OSError, RuntimeError):  # no writable home: compile every time
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "demand-trainer" if setting == "auto" else given.resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
