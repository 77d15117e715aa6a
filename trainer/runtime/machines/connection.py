"""Waiting for the other processes of a job."""

import logging
import os
import threading
from concurrent.futures import Future
from typing import Any, NoReturn

import jax

from trainer.config import ClusterConfig
from trainer.errors import PreemptedError, TrainerError
from trainer.runtime.machines.preemption import listen

log = logging.getLogger("trainer")
LOOPBACK = ("127.", "localhost:", "[::1]:")
JAX_WAIT = 300  # seconds, JAX's default
NOTICE = 2  # seconds between our message and JAX's own timeout, which aborts with a stack dump


def connect(config: ClusterConfig) -> None:
    """JAX waits in C++, where Python's signal handlers cannot run, so another thread does the waiting."""
    jax.config.update("jax_enable_preemption_service", False)  # the training loop takes its own vote on signals
    outcome: Future[None] = Future()

    def initialize() -> None:
        try:
            jax.distributed.initialize(**_arguments(config))
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    patience = config.connect_seconds or JAX_WAIT - NOTICE
    thread = threading.Thread(target=initialize, daemon=True)
    try:
        with listen(deferred=False):
            thread.start()
            thread.join(patience)
    except (PreemptedError, KeyboardInterrupt):
        _abandon(PreemptedError("Stopped by a signal while waiting for the other processes."))
    if not outcome.done():
        _abandon(
            TrainerError(
                f"Not every process reached {config.coordinator or 'the coordinator'} within {patience} seconds. "
                "Check that all were started and can reach it; if they start slowly, raise cluster.connect_seconds."
            )
        )
    outcome.result()


def _arguments(config: ClusterConfig) -> dict[str, Any]:
    wait = {} if config.connect_seconds is None else {"initialization_timeout": config.connect_seconds + NOTICE}
    if config.detect:
        return wait
    assert config.coordinator is not None
    return wait | {
        "coordinator_address": config.coordinator,
        "coordinator_bind_address": config.coordinator if config.coordinator.startswith(LOOPBACK) else None,
        "num_processes": config.num_processes,
        "process_id": config.process_id,
        "local_device_ids": config.local_device_ids,
        "cluster_detection_method": "deactivate",
    }


def _abandon(error: TrainerError) -> NoReturn:
    """The wait cannot be cancelled, and an ordinary exit would hang on it. Nothing has been written yet."""
    log.error("%s", error)
    os._exit(error.exit_code)
