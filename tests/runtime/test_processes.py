"""Two real processes, talking over the loopback interface."""

import contextlib
import json
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import trainer
from tests.fits import gap, sales, series
from trainer.config import ClusterConfig

PATIENCE = 240  # seconds; a hang fails the test, and slowness does not


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "sales.parquet"
    sales().assign(category=lambda table: table.category.where(table["product"] < 9, 0)).to_parquet(path)
    return path


@pytest.fixture(scope="module")
def alone(data, tmp_path_factory):
    return series(trainer.fit(data, output_dir=tmp_path_factory.mktemp("alone")).path)


@contextlib.contextmanager
def ranks(data, folder, *overrides, verb="fit", devices=(1, 1)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "trainer", verb, f"data.path={data}", f"output_dir={folder}", *overrides]
    command += [] if verb == "update" else ["inference.batch_size=4"]
    command += ["cluster.num_processes=2", f"cluster.coordinator=127.0.0.1:{port}"]
    with contextlib.ExitStack() as stack:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes = [
            stack.enter_context(
                subprocess.Popen([*command, f"cluster.process_id={n}", f"cluster.cpu_devices={count}"], **pipes)
            )
            for n, count in enumerate(devices)
        ]
        for process in processes:
            stack.callback(process.kill)
        yield processes


def outcome(processes):
    outputs = [process.communicate(timeout=PATIENCE)[0] for process in processes]
    return [process.returncode for process in processes], outputs


def run(data, folder, *overrides, **options):
    with ranks(data, folder, *overrides, **options) as processes:
        codes, outputs = outcome(processes)
    assert codes == [0, 0], outputs
    return json.loads((folder / "summary.json").read_text()), outputs


@pytest.fixture(scope="module")
def together(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    return folder, *run(data, folder)


def test_two_processes_give_the_answer_of_one(alone, together):
    folder, summary, outputs = together
    assert (summary["processes"], summary["devices"], summary["rows_used"]) == (2, 2, 1920)
    assert gap(alone, series(folder)) < 0.01
    assert [len(pd.read_parquet(part)) for part in (folder / "tables" / "series.parquet").iterdir()] == [24, 24]
    assert ["Converged" in output for output in outputs] == [True, False]
    assert trainer.open_run(folder).table("coefficients").num_rows == 96
    checked = json.loads((folder / "posterior" / "checksums.json").read_text())
    assert {*checked, "checksums.json"} == {path.name for path in (folder / "posterior").iterdir()}
    assert trainer.open_run(folder).draws(2).coefficients.shape[1] == 48


def test_a_signal_to_one_rank_stops_both_and_any_topology_resumes(data, alone, together, tmp_path):
    folder = tmp_path / "stopped"
    with ranks(data, folder, "checkpoint.every_steps=7") as processes:
        deadline = time.monotonic() + PATIENCE
        while not (folder / "checkpoints" / "7").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        processes[1].send_signal(signal.SIGTERM)
        codes, outputs = outcome(processes)
    assert codes == [75, 75], outputs
    step = max(int(path.name) for path in (folder / "checkpoints").iterdir())
    assert all(f"saved at step {step}." in output for output in outputs)

    for devices in (1, 3):
        copy = tmp_path / f"on {devices}"
        shutil.copytree(folder, copy)
        resumed = trainer.fit(data, output_dir=copy, cluster=ClusterConfig(cpu_devices=devices))
        assert resumed.summary["resumed_from_step"] == step
        assert gap(alone, series(copy)) < 0.03
    assert run(data, folder)[0]["resumed_from_step"] == step
    pd.testing.assert_frame_equal(series(folder), series(together[0]), check_exact=True)


def test_an_update_on_two_processes_gives_the_tables_of_one(together, tmp_path):
    """In the two new periods one series has no row, and two join, one of them in a new group."""
    new = sales(products=50).query("time_period >= 38 and product != 30").eval("time_period = time_period + 2")
    new["category"] = np.select([new["product"] < 9, new["product"] == 49], [new.category, 7], 0)
    new.to_parquet(tmp_path / "new.parquet")
    summary, _ = run(tmp_path / "new.parquet", tmp_path / "two", f"run={together[0]}", verb="update")
    one, two = trainer.update(together[0], new), trainer.open_run(tmp_path / "two")
    assert (summary["processes"], summary["changes"]["new"]) == (2, 2)
    assert summary["warnings"] == one.summary["warnings"]
    for path in (one.path / "tables").iterdir():
        pd.testing.assert_frame_equal(*(of.table(path.stem).to_pandas() for of in (one, two)), rtol=1e-4, atol=1e-5)
    rows = pd.concat([sales(), new]).drop(columns="category")
    pd.testing.assert_frame_equal(one.predict(rows), two.predict(rows), rtol=1e-4)


def test_bad_input_that_one_rank_sees_ends_both(tmp_path):
    pd.concat([sales(), sales().tail(1)]).to_parquet(tmp_path / "twice.parquet")
    with ranks(tmp_path / "twice.parquet", tmp_path / "run") as processes:
        codes, outputs = outcome(processes)
    assert codes == [2, 2]
    assert [output.count("data.aggregate") for output in outputs] == [1, 1]
    assert not any("Traceback" in output for output in outputs)


def test_a_process_may_own_no_series_and_more_devices_than_another(tmp_path):
    sales(products=1).to_parquet(tmp_path / "one.parquet")
    summary, outputs = run(tmp_path / "one.parquet", tmp_path / "run", devices=(1, 2))
    assert summary["devices"] == 2
    assert "has 2 devices and uses 1" in outputs[1]
    assert len(series(tmp_path / "run")) == 1


def test_a_backtest_on_two_processes_scores_as_on_one(data, tmp_path):
    summary, _ = run(data, tmp_path / "two", verb="backtest")
    alone = trainer.backtest(data, output_dir=tmp_path / "one")
    assert summary["rows_scored"] == alone["rows_scored"] > 0
    assert summary["crps"] == pytest.approx(alone["crps"], rel=0.01)
