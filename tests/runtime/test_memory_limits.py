from types import SimpleNamespace

import pytest

from trainer.runtime.machines import memory_limits
from trainer.runtime.machines.memory_limits import own_limits, share_of

GIB = 1 << 30


@pytest.fixture
def task(tmp_path, monkeypatch):
    """The limits of a process with this line in /proc/self/cgroup and these files, on a machine of 512 GiB."""
    monkeypatch.setattr(memory_limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory_limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory_limits.psutil, "virtual_memory", lambda: SimpleNamespace(total=512 * GIB))
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)

    def limits(line, files, host="node"):
        monkeypatch.setattr(memory_limits.socket, "gethostname", lambda: host)
        for name, content in (files | {"membership": line}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return own_limits()

    return limits


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job_7/task_{}", {"slurm/job_7/memory.max": 64 * GIB, "slurm/job_7/task_0/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/slurm/job_7/task_{}", {"memory/slurm/job_7/memory.limit_in_bytes": 64 * GIB}),
        ("0::/outside/the/container/{}", {"memory.max": 64 * GIB}),
    ],
)
def test_the_tasks_of_a_host_share_the_limit_above_them(task, line, files):
    tasks = [task(line.format(n), files, host) for host, count in (("a", 4), ("b", 2)) for n in range(count)]
    assert [share_of(own, tasks) / GIB for own in tasks] == [16] * 4 + [32] * 2


def test_a_limit_of_one_task_is_not_shared(task):
    tasks = [task(f"0::/task_{n}", {f"task_{n}/memory.max": 8 * GIB}) for n in range(4)]
    assert share_of(tasks[0], tasks) == 8 * GIB


@pytest.mark.parametrize(("megabytes", "share"), [("0", 256), ("65536", 32)])
def test_without_cgroups_the_machine_or_what_slurm_granted_is_shared(task, monkeypatch, megabytes, share):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", megabytes)
    own = task("0::/", {})
    assert share_of(own, [own, own]) == share * GIB
