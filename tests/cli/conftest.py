import logging
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import trainer
from trainer.cli.commands import COMMANDS


@pytest.fixture
def verbs(monkeypatch, tmp_path):
    """Mocks in place of the public verbs, and an empty working folder."""
    mocks = {verb: Mock(name=verb) for verb in COMMANDS}
    mocks["fit"].return_value = SimpleNamespace(converged=True, path=Path("fitted"))
    mocks["backtest"].return_value = mocks["validate"].return_value = {"status": "converged"}
    mocks["report"].return_value = Path("fitted", "report.html")
    for verb, mock in mocks.items():
        monkeypatch.setitem(vars(trainer), verb, mock)
    monkeypatch.setattr(logging.getLogger(), "level", logging.WARNING)
    monkeypatch.chdir(tmp_path)
    return SimpleNamespace(**mocks)
