"""Runs that earlier releases wrote. The archives are never regenerated."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import trainer
from trainer.posterior.run import FORMAT_VERSION

MODELS = ["elasticity", "store", "local_level", "purchase"]


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(Path(__file__).with_name(f"format-{request.param}.tar.gz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("model", MODELS)
def test_a_stored_run_predicts_what_it_did(stored, model, tmp_path):
    run = trainer.open_run(stored / model / "run")
    predictions = pd.read_parquet(trainer.predict(run, stored / model / "sales.parquet", output_dir=tmp_path))
    expected = pd.read_parquet(stored / model / "predictions.parquet")
    np.testing.assert_allclose(predictions["mean"], expected["mean"], rtol=1e-4)
    assert run.draws(5).coefficients.shape[:2] == (5, run.table("series").num_rows)


def test_a_market_of_one_series_is_drawn_as_that_series(stored):
    draws = trainer.open_run(stored / "local_level" / "run").draws(5)
    assert draws.markets is None or np.array_equal(draws.market_elasticity, draws.elasticity)  # format 1 has none


def test_a_stored_run_resumes_from_its_checkpoint(stored):
    folder = stored / "elasticity"
    before = trainer.open_run(folder / "run")
    steps, table = before.summary["steps"], before.table("series")
    columns = trainer.Columns(**yaml.safe_load((folder / "run" / "config.yaml").read_text())["data"]["columns"])
    after = trainer.fit(folder / "sales.parquet", output_dir=folder / "run", columns=columns)
    assert after.summary["resumed_from_step"] == steps
    for column in ("elasticity", "elasticity_sd"):
        np.testing.assert_allclose(after.table("series")[column], table[column], rtol=1e-3)


def test_a_stored_run_that_was_interrupted_goes_on_training(stored, tmp_path):
    folder = shutil.copytree(stored / "elasticity", tmp_path / "copy")
    before = trainer.open_run(folder / "run")
    steps, table = before.summary["steps"], before.table("series")
    columns = trainer.Columns(**yaml.safe_load((folder / "run" / "config.yaml").read_text())["data"]["columns"])
    (folder / "run" / "summary.json").unlink()
    for results in ("tables", "posterior"):
        shutil.rmtree(folder / "run" / results)
    finer = trainer.InferenceConfig(tolerance=0.002)
    after = trainer.fit(folder / "sales.parquet", output_dir=folder / "run", columns=columns, inference=finer)
    assert after.converged and after.summary["steps"] > after.summary["resumed_from_step"] == steps
    gap = np.subtract(after.table("series")["elasticity"], table["elasticity"]) / table["elasticity_sd"]
    assert np.abs(gap).max() < 0.1
