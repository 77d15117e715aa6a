"""The CronJob and the Slurm script of the weekly job, run by bash with a stand-in for the command."""

import os
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.cli.test_kubernetes import OLDEST_KUBERNETES
from trainer.cli import main

ROOT = Path(__file__).parents[2]
CRON_JOB = yaml.safe_load((ROOT / "k8s" / "weekly.yaml").read_text())
COMMANDS = {
    "kubernetes": CRON_JOB["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["command"],
    "slurm": ["bash", ROOT / "scripts" / "weekly.sbatch"],
}
STAND_IN = """#!/bin/sh
printf '%s|' "$@" >>started; echo >>started
[ -s "${3#data.path=}" ] || exit 2
mkdir -p "${4#output_dir=}" && touch "${4#output_dir=}/summary.json"
"""


def test_the_cron_job_fits_the_schema_and_never_runs_beside_itself():
    kubernetes_validate.validate(CRON_JOB, OLDEST_KUBERNETES, strict=True)
    assert CRON_JOB["spec"]["concurrencyPolicy"] == "Forbid"


@pytest.mark.parametrize("scheduler", COMMANDS)
def test_it_catches_up_in_order_stops_at_a_bad_week_and_repeats_nothing(scheduler, verbs, tmp_path):
    files = {"demand-trainer": STAND_IN, "weeks/01-19.csv": "", "my runs/01-12/run.json": ""}
    files |= dict.fromkeys(["weeks/01-05.csv", "weeks/01-12.csv", "weeks/01-26.csv"], "rows")
    files |= dict.fromkeys(["my runs/01-05/summary.json", "my runs/01-05-fit/summary.json"], "")
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    Path("demand-trainer").chmod(0o755)

    def job():
        environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.call([*COMMANDS[scheduler], "weeks", "my runs"], env=environment)

    assert job() == 2
    Path("weeks/01-19.csv").write_text("rows")
    assert (job(), job()) == (0, 0)
    for line in Path("started").read_text().splitlines():
        assert main(line.split("|")[:-1]) == 0
    calls = [
        (Path(call.kwargs["run"]).name, Path(call.kwargs["output_dir"]).name) for call in verbs.update.call_args_list
    ]
    assert calls == [("01-05-fit", "01-12"), ("01-12", "01-19"), ("01-12", "01-19"), ("01-19", "01-26")]
