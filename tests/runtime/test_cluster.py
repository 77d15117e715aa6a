from unittest import mock

import jax
import pytest

from trainer.config import ClusterConfig
from trainer.errors import InputError
from trainer.runtime.cluster import start
from trainer.runtime.memory import GB, share_out


@pytest.fixture
def initialize():
    with mock.patch.object(jax.distributed, "initialize") as patched:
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


def test_detection_happens_only_on_request(initialize):
    start(ClusterConfig(detect=True))
    initialize.assert_called_once_with()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (ClusterConfig(num_processes=2), "cluster.coordinator"),
        (ClusterConfig(num_processes=2, process_id=2, coordinator="127.0.0.1:1"), "counts from 0"),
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
