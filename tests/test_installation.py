"""The public names, the pinned versions and the bootstrap script."""

import inspect
import re
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import run as bootstrap
import trainer

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", trainer.__all__)
def test_a_public_name_is_a_documented_function_or_class(name):
    value = getattr(trainer, name)
    assert callable(value)
    assert value.__doc__


METHODS = [method for name, method in inspect.getmembers(trainer.Run, inspect.isfunction) if name[0] != "_"]
TAKING_ARGUMENTS = [getattr(trainer, name) for name in trainer.__all__ if not name.endswith(("Error", "Draws"))]


@pytest.mark.parametrize("public", TAKING_ARGUMENTS + METHODS, ids=lambda public: public.__qualname__)
def test_every_public_argument_is_documented(public):
    arguments = {name for name in inspect.signature(public).parameters if name != "self" and name[0] != "_"}
    assert arguments == set(re.findall(r"^ +(\w+): \S", inspect.getdoc(public), re.MULTILINE))


def test_constraints_pin_every_dependency_within_its_bounds():
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        line for name in ("arviz", "tensorboard", "dev", "peers") for line in project["optional-dependencies"][name]
    ]
    for requirement in map(Requirement, project["dependencies"] + extras):
        if requirement.name != project["name"]:
            assert canonicalize_name(requirement.name) in pins, "Run: python3 run.py lock"
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_pip_can_choose_only_the_tested_series_of_jax_and_an_azure_driver_that_signs_in():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["azure"]
    allowed = {requirement.name: requirement.specifier for requirement in map(Requirement, lines)}
    major, minor = map(int, re.search(r"^jax==(\d+)\.(\d+)", (ROOT / "constraints.txt").read_text(), re.M).groups())
    assert not list(allowed["jax"].filter([f"{major}.{minor - 1}.9", f"{major}.{minor + 1}.0"]))
    assert "2026.2.0" not in allowed["adlfs"]


@pytest.fixture
def pip(tmp_path, monkeypatch):
    """A project in `tmp_path` that has a .venv, and a mock in place of its pip."""
    scripts, suffix = ("Scripts", ".exe") if sys.platform == "win32" else ("bin", "")
    (tmp_path / ".venv" / scripts).mkdir(parents=True)
    for name in ("pyproject.toml", "constraints.txt", f".venv/{scripts}/python{suffix}", f".venv/{scripts}/pip"):
        (tmp_path / name).touch()
    monkeypatch.setattr(bootstrap.subprocess, "call", Mock(return_value=0))
    return bootstrap.subprocess.call


def test_the_bootstrap_installs_only_what_is_missing_or_changed(pip, tmp_path):
    for development in (False, False, True, True, False):
        bootstrap.environment(tmp_path, development)
    (tmp_path / "constraints.txt").write_text("numpy==2.4.6\n")
    bootstrap.environment(tmp_path, development=False)
    assert [call.args[0][-1] for call in pip.call_args_list] == [".", ".[dev]", "."]


def test_a_failed_installation_is_tried_again(pip, tmp_path):
    pip.side_effect = [1, 0]
    with pytest.raises(SystemExit, match="failed"):
        bootstrap.environment(tmp_path, development=False)
    bootstrap.environment(tmp_path, development=False)
    assert pip.call_count == 2
