import json
import os
import shutil
import signal
from unittest.mock import Mock

import pandas as pd
import pytest

import trainer
from tests.fits import fitted, gap, sales, series
from trainer.config import CheckpointConfig, ClusterConfig, InferenceConfig, ModelConfig
from trainer.errors import InputError, PreemptedError, TrainerError
from trainer.runtime import restoring, training
from trainer.runtime.metrics import Metrics

SETTINGS = {"inference": InferenceConfig(batch_size=16), "checkpoint": CheckpointConfig(every_steps=5, keep=2)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return trainer.fit(sales(), output_dir=tmp_path_factory.mktemp("whole"), **SETTINGS)


def interrupt(folder, step):
    """Send this process SIGTERM once it has taken a step."""
    record = Metrics.record

    def record_then_signal(self, progress):
        record(self, progress)
        if progress.step == step:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(PreemptedError, match=f"saved at step {step}"):
        patch.setattr(Metrics, "record", record_then_signal)
        trainer.fit(sales(), output_dir=folder, **SETTINGS)


def saved_steps(folder):
    return sorted(int(path.name) for path in (folder / "checkpoints").iterdir() if path.name.isdigit())


@pytest.mark.parametrize("steps", [[1], [3], [8, 13]], ids=["in the first epoch", "at an epoch's end", "twice"])
def test_a_resumed_fit_equals_an_uninterrupted_one_bit_for_bit(whole, tmp_path, steps):
    folder = tmp_path / "run [1] é"
    for step in steps:
        interrupt(folder, step)
        assert not (folder / "tables").exists()
    resumed = trainer.fit(sales(), output_dir=folder, **SETTINGS)
    assert resumed.summary["resumed_from_step"] == steps[-1]
    assert resumed.summary["steps"] == whole.summary["steps"]
    for name in ("series", "groups", "coefficients", "period_effects", "hyperparameters"):
        assert resumed.table(name).equals(whole.table(name))


@pytest.mark.parametrize(("devices", "batch_size", "step"), [(1, 48, 4), (3, 7, 8)])
def test_a_fit_resumes_on_other_devices(whole, tmp_path, devices, batch_size, step):
    interrupt(tmp_path, step)
    settings = {"cluster": ClusterConfig(cpu_devices=devices), "inference": InferenceConfig(batch_size=batch_size)}
    resumed = trainer.fit(sales(), output_dir=tmp_path, **settings)
    assert (resumed.summary["resumed_from_step"], resumed.summary["devices"]) == (step, devices)
    assert gap(series(whole.path), series(tmp_path)) < 0.03


def empty_every_file(step):
    for path in step.rglob("*"):
        if path.is_file():
            path.write_bytes(b"")


def lose_one_chunk(step):
    next(path for path in (step / "default" / "local.0.deviation").iterdir() if path.name[0].isdigit()).unlink()


@pytest.mark.parametrize("damage", [empty_every_file, lose_one_chunk, lambda step: shutil.rmtree(step / "default")])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(whole, tmp_path, damage):
    interrupt(tmp_path, 15)
    assert saved_steps(tmp_path) == [10, 15]
    damage(tmp_path / "checkpoints" / "15")
    resumed = trainer.fit(sales(), output_dir=tmp_path, **SETTINGS)
    assert resumed.summary["resumed_from_step"] == 10
    assert any("step 15 is damaged" in warning for warning in resumed.summary["warnings"])
    assert resumed.table("series").equals(whole.table("series"))


def test_a_checkpoint_on_failing_storage_is_kept(whole, tmp_path, monkeypatch):
    shutil.copytree(whole.path, tmp_path, dirs_exist_ok=True)
    failure = ValueError("UNKNOWN: Failed to read [OS error 5: EIO Input/output error] [os_error_code='5']")
    monkeypatch.setattr(restoring, "_part", Mock(side_effect=failure))
    with pytest.raises(TrainerError, match="Cannot read"):
        trainer.fit(sales(), output_dir=tmp_path, **SETTINGS)
    assert saved_steps(tmp_path) == saved_steps(whole.path)


def test_a_signal_during_the_export_loses_no_training(whole, tmp_path, monkeypatch):
    finish = training.finish
    with monkeypatch.context() as patch, pytest.raises(PreemptedError, match="writes the tables"):
        patch.setattr(training, "finish", lambda *given: os.kill(os.getpid(), signal.SIGTERM) or finish(*given))
        trainer.fit(sales(), output_dir=tmp_path, **SETTINGS)
    assert trainer.fit(sales(), output_dir=tmp_path, **SETTINGS).summary["resumed_from_step"] == whole.summary["steps"]


def test_checkpoints_can_follow_the_clock(tmp_path):
    settings = {"inference": InferenceConfig(batch_size=16, max_epochs=2)}
    trainer.fit(sales(), output_dir=tmp_path, checkpoint=CheckpointConfig(every_seconds=1e-9, keep=4), **settings)
    assert saved_steps(tmp_path) == [3, 4, 5, 6]


def test_an_unconverged_fit_is_marked_and_can_be_continued(whole, tmp_path):
    short = trainer.fit(sales(), output_dir=tmp_path, inference=InferenceConfig(batch_size=16, max_epochs=2))
    assert short.summary["status"] == "not_converged"
    assert "inference.max_epochs" in short.summary["warnings"][-1]
    assert series(tmp_path).flag.str.contains("not_converged").all()
    pd.testing.assert_frame_equal(fitted(sales(), tmp_path, **SETTINGS), series(whole.path), check_exact=True)
    epochs = [json.loads(line) for line in (tmp_path / "metrics.jsonl").read_text().splitlines()]
    assert [line["epoch"] for line in epochs] == list(range(1, whole.summary["epochs"] + 1))
    assert epochs[-1]["convergence"] <= 0.01 < epochs[1]["convergence"]
    assert epochs[-1]["elbo"] > epochs[1]["elbo"]


@pytest.mark.parametrize(
    ("table", "model", "difference"),
    [
        (sales().assign(units_sold=lambda table: table.units_sold + (table.index == 5)), None, "data differ"),
        (sales().iloc[1:], None, "data.rows was 1920 and is now 1919"),
        (sales(), ModelConfig(likelihood="poisson"), 'model.likelihood was "negative_binomial" and is now "poisson"'),
    ],
)
def test_another_fit_is_refused_and_nothing_changes(whole, table, model, difference):
    before = {path: path.read_bytes() for path in whole.path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=difference):
        trainer.fit(table, output_dir=whole.path, model=model)
    assert {path: path.read_bytes() for path in whole.path.rglob("*") if path.is_file()} == before
