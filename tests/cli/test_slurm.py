"""The batch script, run by bash with stand-ins for Slurm's commands."""

import os
import subprocess
from pathlib import Path

import pytest

from trainer.cli import main

SCRIPT = Path(__file__).parents[2] / "scripts" / "fit.sbatch"
STAND_INS = {
    "scontrol": 'if [ "$1" = show ]; then printf "localhost\\nsecond\\n"; else echo "$@" >requeued; fi',
    "squeue": 'echo "$JOB_STATE"',
    "scancel": '[ "$*" = "--signal=TERM 123" ] && kill -TERM "$(cat task)"',
    "srun": 'while [ "$1" != demand-trainer ]; do shift; done; exec "$@"',
    "demand-trainer": """
        printf '%s\\n' "$TRAINER_COORDINATOR" "$@" >started
        [ "$OUTCOME" = signalled ] || exit "$OUTCOME"
        echo $$ >task
        trap 'sleep 0.1; exit 75' TERM
        kill -TERM $PPID
        for _ in $(seq 300); do sleep 0.1; done
    """,
}


@pytest.fixture
def sbatch(tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def run(outcome, *arguments, state="RUNNING"):
        environment = {
            "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
            "SLURM_JOB_ID": "123",
            "SLURM_JOB_NODELIST": "localhost,second",
            "OUTCOME": str(outcome),
            "JOB_STATE": state,
        }
        return subprocess.call(["bash", SCRIPT, *arguments], cwd=tmp_path, env=environment)

    return run


def test_a_task_gets_its_rank_and_the_users_settings(sbatch, verbs, monkeypatch):
    assert sbatch(0, "data.path=my sales.csv") == 0
    coordinator, *arguments = Path("started").read_text().splitlines()
    task = {"TRAINER_COORDINATOR": coordinator, "SLURM_NTASKS": "8", "SLURM_PROCID": "6", "SLURM_LOCALID": "2"}
    for name, value in task.items():
        monkeypatch.setenv(name, value)
    assert main(arguments) == 0
    cluster = verbs.fit.call_args.kwargs["cluster"]
    assert verbs.fit.call_args.kwargs["data"] == "my sales.csv"
    assert (cluster.coordinator, cluster.num_processes, cluster.process_id) == ("localhost:20123", 8, 6)
    assert (cluster.local_device_ids, cluster.detect) == ([2], False)


def test_sigterm_reaches_the_tasks_and_the_job_is_requeued_once_they_have_saved(sbatch, tmp_path):
    assert sbatch("signalled") == 75
    assert (tmp_path / "requeued").read_text() == "requeue 123\n"


@pytest.mark.parametrize(("code", "state"), [(0, "RUNNING"), (2, "RUNNING"), (3, "RUNNING"), (75, "COMPLETING")])
def test_a_finished_failed_or_cancelled_job_is_not_requeued(sbatch, tmp_path, code, state):
    assert sbatch(code, state=state) == code
    assert not (tmp_path / "requeued").exists()
