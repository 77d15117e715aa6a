import errno
import logging
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import trainer
from trainer import Columns, InputError, ModelConfig, PreemptedError, ReadOptions
from trainer.cli.commands import COMMANDS
from trainer.cli.compose import CONF, main
from trainer.cli.keys import keys_of
from trainer.simulation.scenarios import SCENARIOS

MANUAL = Path(__file__).parents[2] / "docs" / "config.md"
NOT_CONVERGED = SimpleNamespace(converged=False, path=Path("fitted"))


def run(line):
    return main(shlex.split(line))


def test_fit_gets_typed_sections_and_nothing_is_written(verbs, tmp_path):
    assert run("fit data.path=a.csv data.decimal=, data.columns.time=week model=store inference.max_epochs=7") == 0
    given = verbs.fit.call_args.kwargs
    assert given["data"] == "a.csv"
    assert given["reading"] == ReadOptions(decimal=",")
    assert given["columns"] == Columns(time="week")
    assert given["model"] == ModelConfig(name="store")
    assert given["inference"] == trainer.InferenceConfig(max_epochs=7)
    assert given["output_dir"] == "runs/fit"
    verbs.report.assert_not_called()
    assert not list(tmp_path.iterdir())


def test_a_bare_fit_ends_with_a_report_that_knows_the_truth(verbs):
    assert run("fit") == 0
    verbs.report.assert_called_once_with(Path("fitted"), truth=Path("fitted/simulated/truth.parquet"))


def test_the_other_processes_stay_until_the_report_is_written_and_share_its_fate(verbs, monkeypatch):
    def gather(self, own):
        return [trainer.InputError("No room for the report."), own]

    monkeypatch.setattr("trainer.runtime.machines.cluster.Cluster.gather", gather)
    assert run("fit report=true cluster.num_processes=2 cluster.process_id=1") == 2
    assert run("fit report=false cluster.num_processes=2 cluster.process_id=1") == 0


def test_only_the_first_process_reports(verbs, monkeypatch):
    run("fit report=false")
    run("fit cluster.num_processes=2 cluster.process_id=1")
    monkeypatch.setattr("jax.process_index", lambda: 3)
    run("fit cluster=tpu")
    assert verbs.fit.call_count == 3
    verbs.report.assert_not_called()
    run("fit data.path=a.csv report=true")
    verbs.report.assert_called_once_with(Path("fitted"), truth=None)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_takes_its_options(verbs, name):
    assert run(f"simulate scenario.products=1e3 scenario={name}") == 0
    verbs.simulate.assert_called_once_with(scenario=SCENARIOS[name](products=1000), output_dir="runs/simulate", seed=42)


def test_the_keys_of_a_fit_can_be_repeated(verbs):
    assert run("backtest data.path=a checkpoint.keep=5 metrics.profile=true experiments=e.csv") == 0
    given = verbs.backtest.call_args.kwargs
    assert (given["checkpoint"].keep, given["metrics"].profile, given["experiments"]) == (5, True, "e.csv")
    for verb in ("predict", "order", "price"):
        assert run(f"{verb} run=r data.path=a data.columns.time=week") == 0
        assert getattr(verbs, verb).call_args.kwargs["columns"] == Columns(time="week")


def test_not_converged_exits_3(verbs):
    verbs.fit.return_value = NOT_CONVERGED
    verbs.backtest.return_value = {"status": "not_converged"}
    assert run("fit") == run("backtest data.path=a.csv") == 3


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (InputError("No column x."), 2, "error: No column x.\n"),
        (PreemptedError("Saved."), 75, "warning: Saved.\n"),
        (OSError(errno.ENOSPC, "No space left on device", "a/b"), 1, "error: No space left on device: a/b\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_failures_become_exit_codes(verbs, capsys, failure, code, message):
    verbs.fit.side_effect = failure
    assert run("fit") == code
    assert capsys.readouterr().err == message


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("fti", "Did you mean fit?"),
        ("fit data.pth=a", "Did you mean data.path?"),
        ("fit data=a.csv", "Did you mean data.path"),
        ("fit +max_epochs=3", "inference.max_epochs"),
        ("fit modle=store", "Did you mean model"),
        ("fit model=stor", "Did you mean store"),
        ("fit pricing.objective=profit", "belongs to price"),
        ("predict run=r data.path=a inference.rank=2", "belongs to fit"),
        ("backtest data.path=a warm_start=r", "held-out periods"),
        ("simulate scenario=chain scenario.min_units=1", "another scenario"),
        ("fit hydra.run.dir=x", "output_dir"),
        ("fit sales.csv", "data.path=sales.csv"),
        ("fit data.path=", "needs a value"),
        ("fit seed=1.5", "whole number"),
        ("fit seed=1,2", "--multirun"),
        ("fit model=store,purchase", "--multirun"),
        ("fit data.columns.series=[a", "closing ]"),
        ("fit data.columns={tim:x}", "data.columns.time"),
        ("fit data.columns={", "data.columns"),
        ("fit --seed 3", "key=value"),
        ("fit cluster=slurm", "SLURM_NTASKS"),
        ("fit --config-name absent", "absent"),
        ("fit --config-dir absent", "absent"),
        ("fit -m seed=range(3,1)", "no values"),
        ("fit -m seed=range(1,3,0)", "no values"),
        ("fit -m seed=1,x", "whole number"),
        ("predict data.path=a", "needs run="),
        ("backtest", "needs data.path="),
    ],
)
def test_a_config_error_is_one_line_and_runs_nothing(verbs, capsys, monkeypatch, line, hint):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    assert run(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert hint in message
    assert not any(mock.called for mock in vars(verbs).values())


def test_only_our_log_is_printed(verbs, capsys):
    def talk(*_, **__):
        logging.getLogger("trainer.data").info("Read %d rows.", 3)
        logging.getLogger("trainer").warning("Odd.")
        logging.getLogger("absl").info("Chatter.")

    verbs.simulate.side_effect = talk
    run("simulate")
    assert capsys.readouterr() == ("Read 3 rows.\n", "warning: Odd.\n")


def folders(verb):
    return [Path(call.kwargs["output_dir"]).as_posix() for call in verb.call_args_list]


def test_each_job_of_a_multirun_has_its_own_folder(verbs):
    assert run("fit -m data.path=a.csv data.decimal=, output_dir=o model=store,purchase seed=range(2)") == 0
    assert folders(verbs.fit) == [f"o/model-{model}_seed-{seed}" for model in ("store", "purchase") for seed in (0, 1)]
    assert [call.kwargs["seed"] for call in verbs.fit.call_args_list] == [0, 1, 0, 1]
    run("backtest -m data.path=a data.columns.series=[a,b],[a-b]")
    assert [call.kwargs["columns"].series for call in verbs.backtest.call_args_list] == [["a", "b"], ["a-b"]]
    assert len(set(folders(verbs.backtest))) == 2
    run("simulate -m seed=1,2 output_dir=s${seed}")
    assert folders(verbs.simulate) == ["s1", "s2"]


def test_a_multirun_exits_as_its_worst_job_and_stops_on_a_signal(verbs):
    good = verbs.fit.return_value
    for outcomes, code, jobs in [
        ([good, NOT_CONVERGED, good], 3, 3),
        ([InputError("bad"), NOT_CONVERGED, good], 2, 3),
        ([RuntimeError("bug"), InputError("bad"), good], 1, 3),
        ([good, PreemptedError("saved"), good], 75, 2),
    ]:
        verbs.fit.reset_mock()
        verbs.fit.side_effect = outcomes
        assert (run("fit -m seed=1,2,3"), verbs.fit.call_count) == (code, jobs)


@pytest.mark.parametrize(
    "head",
    ["model: store", "defaults: [{model: store}, _self_]", "defaults: [fit, {override model: store}]"],
)
def test_a_config_file_lies_between_the_defaults_and_the_command_line(verbs, tmp_path, head):
    folder = tmp_path / "my cönfig"
    folder.mkdir()
    (folder / "fit.yaml").write_text(f"{head}\nseed: 1\ndata: {{path: a.csv, columns: {{time: week}}}}\n")
    assert run("fit --config-dir 'my cönfig' seed=2 --config-name fit") == 0
    given = verbs.fit.call_args.kwargs
    assert (given["seed"], given["model"].name, given["columns"]) == (2, "store", Columns(time="week"))


def test_a_config_folder_adds_groups_and_options(verbs, tmp_path):
    for name, text in {
        "model/mine": "defaults: [store]\nlikelihood: poisson",
        "experiment/quick": "# @package _global_\ndefaults: [{override /inference: nuts}]\nseed: 5",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / f"{name}.yaml").write_text(text)
    assert run("fit -cd . +experiment=quick model=mine") == 0
    given = verbs.fit.call_args.kwargs
    assert given["model"] == ModelConfig(name="store", likelihood="poisson")
    assert (given["seed"], given["inference"].name) == (5, "nuts")


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("inference: {max_epoch: 3}", "inference.max_epochs"),
        ("seed: [", "a.yaml"),
        ("- 1", "a.yaml"),
        ("seed: x", "seed"),
    ],
)
def test_a_bad_config_file_is_refused(verbs, tmp_path, capsys, text, hint):
    (tmp_path / "a.yaml").write_text(text)
    assert run("fit --config-name a") == 2
    assert hint in capsys.readouterr().err


@pytest.mark.parametrize("line", ["fit model=store_published data.path=2024", "simulate scenario=chain"])
def test_cfg_prints_a_file_that_gives_the_same_settings(verbs, capsys, line):
    verb = line.split()[0]
    assert run(f"{line} --cfg job") == 0
    Path("saved.yaml").write_text(capsys.readouterr().out)
    assert run(line) == run(f"{verb} --config-name saved.yaml") == 0
    first, second = getattr(verbs, verb).call_args_list
    assert first == second


def test_a_group_on_the_command_line_beats_the_file(verbs):
    Path("a.yaml").write_text("inference: {name: svi, chains: 4}")
    run("fit -cn a inference=nuts")
    assert verbs.fit.call_args.kwargs["inference"] == trainer.InferenceConfig(name="nuts", chains=4)


@pytest.mark.parametrize("path", sorted(CONF.rglob("*.yaml")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_shipped_yaml_reaches_the_verb(verbs, monkeypatch, path):
    for name in ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"):
        monkeypatch.setenv(name, "1")
    assert run(f"fit {path.parent.name}={path.stem}") == 0
    section = verbs.fit.call_args.kwargs[path.parent.name]
    for key, value in yaml.safe_load(path.read_text()).items():
        assert "${" in str(value) or getattr(section, key) == value
    assert getattr(section, "detect", False) == (path.stem == "tpu")


@pytest.mark.parametrize("verb", COMMANDS)
def test_help_lists_every_key_and_its_examples_reach_the_verb(verbs, capsys, verb):
    assert run(f"{verb} --help") == 0
    text = capsys.readouterr().out
    assert all(f"\n  {key}" in text for key in keys_of(COMMANDS[verb]))
    assert {run(example) for example in re.findall(r"^  demand-trainer (.*)", text, re.MULTILINE)} == {0}
    assert getattr(verbs, verb).called


def test_the_manual_names_every_key_and_its_commands_are_accepted(verbs):
    text = MANUAL.read_text(encoding="utf-8")
    keys = {key for command in COMMANDS.values() for key in keys_of(command)}
    linked = "".join(MANUAL.with_name(page).read_text("utf-8") for page in re.findall(r"\]\((\w+\.md)", text))
    assert [key for key in sorted(keys) if f"`{key}`" not in text + linked] == []
    Path("weekly.yaml").write_text(re.search(r"```yaml\n(.*?)```", text, re.DOTALL)[1])
    assert {run(example) for example in re.findall(r"^demand-trainer (.*)", text, re.MULTILINE)} == {0}


@pytest.mark.parametrize(("line", "code"), [("--help", 0), ("simulate --help", 0), ("fit data.pth=a", 2)])
def test_help_and_typos_import_nothing_heavy(line, code):
    command = [sys.executable, "-X", "importtime", "-m", "trainer", *line.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    imported = set(re.findall(r"\| +(\w+)$", result.stderr, re.MULTILINE))
    assert result.returncode == code
    assert "hydra" in imported
    assert not imported & {"jax", "pyarrow", "numpy"}
