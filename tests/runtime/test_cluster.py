import os
import re
import signal
import threading
from dataclasses import replace
from unittest import mock

import jax
import pytest

from trainer.config import ClusterConfig
from trainer.errors import InputError
from trainer.runtime.machines import cluster
from trainer.runtime.machines.cluster import start
from trainer.runtime.machines.memory import GB, share_out


@pytest.fixture
def initialize():
    with mock.patch.object(jax.distributed, "initialize") as patched, mock.patch.dict(os.environ):
        yield patched


def test_by_default_no_host_is_contacted(initialize):
    assert start(ClusterConfig()).mesh.size == 4
    initialize.assert_not_called()


@pytest.mark.parametrize(("coordinator", "bound"), [("127.0.0.1:4000", "127.0.0.1:4000"), ("node-0:4000", None)])
def test_a_named_coordinator_turns_detection_off(initialize, coordinator, bound):
    start(ClusterConfig(coordinator=coordinator, num_processes=2, process_id=1))
    assert initialize.call_args.kwargs == {
        "coordinator_address": coordinator,
        "coordinator_bind_address": bound,
        "num_processes": 2,
        "process_id": 1,
        "local_device_ids": None,
        "cluster_detection_method": "deactivate",
    }


@pytest.mark.parametrize(("signalled", "code", "message"), [(True, 75, "signal"), (False, 1, "connect_seconds")])
def test_the_wait_for_peers_ends_on_a_signal_or_in_time(initialize, monkeypatch, caplog, signalled, code, message):
    released = threading.Event()

    def wait(**arguments):
        if signalled:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
        released.wait()

    initialize.side_effect, seconds = wait, 600 if signalled else 1
    monkeypatch.setattr(os, "_exit", mock.Mock(side_effect=SystemExit))
    with pytest.raises(SystemExit):
        start(ClusterConfig(coordinator="127.0.0.1:1", num_processes=2, connect_seconds=seconds))
    released.set()
    os._exit.assert_called_once_with(code)
    assert message in caplog.text
    assert initialize.call_args.kwargs["initialization_timeout"] > seconds


def test_processes_may_wait_long_for_each_other_unless_the_user_says_otherwise(initialize, monkeypatch):
    def timeouts(flags):
        monkeypatch.setenv("XLA_FLAGS", flags)
        start(ClusterConfig(coordinator="127.0.0.1:1", num_processes=2))
        return re.findall(r"--xla_cpu_collective_timeout_seconds=(\d+)", os.environ["XLA_FLAGS"])

    jax.devices()
    assert timeouts("") == [str(7 * 24 * 3600)]
    assert timeouts("--xla_cpu_collective_timeout_seconds=60") == ["60"]


def test_all_devices_exchange_something_before_any_process_can_fall_behind(monkeypatch):
    first_of_two = replace(cluster.connected(), processes=2)
    monkeypatch.setattr(cluster, "connected", lambda: first_of_two)
    monkeypatch.setattr(cluster.Cluster, "gather", lambda self, value: [value, value])
    monkeypatch.setattr(cluster, "_replicate", mock.Mock(wraps=cluster._replicate))
    mesh = start(ClusterConfig()).mesh
    assert mesh.size == 4
    cluster._replicate.assert_called_once_with(mesh)


def test_detection_happens_only_on_request(initialize):
    start(ClusterConfig(detect=True))
    initialize.assert_called_once_with()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (ClusterConfig(num_processes=2), "cluster.coordinator"),
        (ClusterConfig(num_processes=2, process_id=2, coordinator="127.0.0.1:1"), "counts from 0"),
        (ClusterConfig(accelerator="gpu"), "found only CPUs.*LD_LIBRARY_PATH"),
        (ClusterConfig(accelerator="tpu"), "found only CPUs.*tpu extra"),
        (ClusterConfig(accelerator="cuda"), "use gpu, tpu or null"),
        (ClusterConfig(compilation_cache="memory://cache"), "mount the bucket"),
        (ClusterConfig(connect_seconds=0), "connect_seconds"),
        (ClusterConfig(cpu_devices=0), "at least 1"),
        (ClusterConfig(cpu_devices=5), "already started with 4"),
    ],
)
def test_impossible_settings_are_refused(initialize, config, message):
    with pytest.raises(InputError, match=message):
        start(config)
    initialize.assert_not_called()


def test_the_shares_of_a_budget_leave_room_for_jax():
    mesh = start(ClusterConfig()).mesh
    budget = share_out(3, mesh)
    assert min(budget.reading, budget.blocks) > 0
    assert budget.reading + budget.blocks < 2 * GB
    with pytest.raises(InputError, match="memory_gb"):
        share_out(0.2, mesh)
