import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import jax
import pytest

import trainer
from trainer.cli import main
from trainer.runtime.machines.cluster import Cluster, start
from trainer.runtime.machines.inspection import try_collective, try_storage


def test_a_sound_machine_passes_and_keeps_only_the_findings(tmp_path, capsys):
    assert main(["check_cluster", f"output_dir={tmp_path}", "series=8"]) == 0
    (path,) = tmp_path.iterdir()
    found, printed = json.loads(path.read_text()), capsys.readouterr()
    assert [process["devices"] for process in found["processes"]] == [4]
    assert found["storage"]["renames_folders"]
    assert found["fit"]["series"] == 8
    assert f"{found['fit']['cells_per_second']:,.0f} cells a second" in printed.out
    assert not printed.err


@pytest.mark.parametrize("setting", ["cluster=gpu", "series=0"])
def test_a_missing_accelerator_or_a_bad_size_is_refused(tmp_path, setting):
    assert main(["check_cluster", f"output_dir={tmp_path / 'check'}", setting]) == 2
    assert not (tmp_path / "check").exists()


def test_a_wrong_sum_is_caught():
    with patch.object(jax.lax, "psum", jax.lax.pmax), pytest.raises(trainer.TrainerError, match="came out wrong"):
        try_collective(start(trainer.ClusterConfig()))


def test_a_folder_that_is_not_shared_is_caught(tmp_path):
    first_of_two = replace(start(trainer.ClusterConfig()), processes=2)
    with patch.object(Cluster, "gather", lambda self, value: [value]), pytest.raises(trainer.TrainerError, match="see"):
        try_storage(first_of_two, tmp_path)


def test_a_mount_that_keeps_showing_an_overwritten_file_is_caught(tmp_path):
    cached = cache(Path.read_text)
    with patch.object(Path, "read_text", cached), pytest.raises(trainer.TrainerError, match="old content"):
        try_storage(start(trainer.ClusterConfig()), tmp_path)
