import errno
import json
import shutil
from dataclasses import replace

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
        return shared, (replace(part, dispersion_sd=part.dispersion_sd * np.nan) for part in parts)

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
