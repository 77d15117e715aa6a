import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import trainer
from tests.fits import sales
from trainer.config import InferenceConfig
from trainer.data.writing import TableWriter
from trainer.errors import InputError, TrainerError
from trainer.runtime import training
from trainer.runtime.folder import lock


def fit(folder):
    return trainer.fit(sales(), output_dir=folder, inference=InferenceConfig(batch_size=16))


def results(folder):
    paths = [folder / "summary.json", *(folder / "tables").rglob("*"), *(folder / "posterior").rglob("*")]
    return {path: path.read_bytes() for path in paths}


def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch):
    before, write = results(fit(tmp_path).path), TableWriter.write

    def fill_up(self, table):
        if self.path.stem == "period_effects":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, table)

    monkeypatch.setattr(TableWriter, "write", fill_up)
    with pytest.raises(OSError, match="No space"):
        fit(tmp_path)
    assert results(tmp_path) == before
    assert not (tmp_path / ".staging").exists()


def test_a_posterior_that_is_not_finite_is_never_exported(tmp_path, monkeypatch):
    finish = training.finish

    def spoil(engine, state):
        shared, parts = finish(engine, state)
        return shared, (replace(part, scale_sd=part.scale_sd * np.nan) for part in parts)

    monkeypatch.setattr(training, "finish", spoil)
    with pytest.raises(TrainerError, match="no tables were written"):
        fit(tmp_path)
    assert not (tmp_path / "tables").exists()
    with pytest.raises(InputError, match="has not finished"):
        trainer.open_run(tmp_path)


def test_a_second_job_is_refused_while_the_first_holds_the_folder(tmp_path):
    with lock(tmp_path), pytest.raises(InputError, match="Another job"):
        fit(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]
    assert fit(tmp_path).converged


def test_someone_elses_files_are_not_replaced(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        fit(tmp_path)
    assert (tmp_path / "summary.json").read_text() == "mine"


def test_bad_input_creates_nothing(tmp_path):
    with pytest.raises(InputError, match="price"):
        trainer.fit(sales().drop(columns="price"), output_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_bucket_url_is_refused():
    with pytest.raises(InputError, match="mount the bucket"):
        fit("gs://bucket/run")


def test_a_run_can_be_moved_but_not_read_by_an_older_release(tmp_path):
    table = fit(tmp_path / "here").table("series")
    moved = shutil.move(tmp_path / "here", tmp_path / "there")
    assert trainer.open_run(moved).table("series").equals(table)
    assert fit(moved).summary["resumed_from_step"] > 0
    (moved / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format 99"):
        trainer.open_run(moved)


def test_a_fit_that_saved_nothing_does_not_hold_its_folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(training.Checkpoints, "restore", Mock(side_effect=MemoryError))
        trainer.fit(sales(seed=1), output_dir=tmp_path)
    assert fit(tmp_path).converged


def test_a_failed_rename_puts_the_earlier_results_back(tmp_path, monkeypatch):
    before, rename = results(fit(tmp_path).path), Path.replace

    def fail_on_tables(self, target):
        if self == tmp_path / ".staging" / "tables":
            raise OSError(errno.EIO, "Input/output error")
        return rename(self, target)

    monkeypatch.setattr(Path, "replace", fail_on_tables)
    with pytest.raises(OSError, match="Input/output"):
        fit(tmp_path)
    assert results(tmp_path) == before


def test_a_folder_that_cannot_be_made_is_refused_before_reading(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file or is read-only"):
        trainer.fit(tmp_path / "absent.csv", output_dir=tmp_path / "file" / "run")


def test_tuples_and_numpy_numbers_are_fine_as_settings(tmp_path):
    settings = {"columns": trainer.Columns(series=("product",)), "seed": np.int64(1)}
    trainer.fit(sales(), output_dir=tmp_path, model=trainer.ModelConfig(elasticity_sd=np.float32(2)), **settings)
    again = trainer.fit(sales(), output_dir=tmp_path, model=trainer.ModelConfig(elasticity_sd=2), **settings)
    assert again.summary["resumed_from_step"] > 0
