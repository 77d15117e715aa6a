import io
import logging
import re
import sys
from types import SimpleNamespace

import pytest

import trainer
from tests.fits import sales
from trainer.runtime.progress_bar import COMPILING_SECONDS, TimeLeft, epochs_left


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_terminal_gets_a_bar_and_a_log_gets_lines(stream, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(sys, "stderr", stream())
    with caplog.at_level(logging.INFO, "trainer"):
        trainer.fit(sales(), output_dir=tmp_path)
    drawn, lines = sys.stderr.getvalue(), "epoch 2: ELBO" in caplog.text
    if stream is Terminal:
        assert re.search(r"%\|.*\| \d\d:\d\d .*, (about|at least) \d\d:\d\d left", drawn)
        assert drawn.endswith("\r") and not lines
    else:
        assert drawn == "" and lines


def test_later_stages_wait_for_one_that_is_overdue():
    clock = SimpleNamespace(now=0.0)
    time_left = TimeLeft(lambda: clock.now)
    assert time_left.now() == (f"starting, at least 00:{COMPILING_SECONDS:02.0f} left", 0)
    time_left.expect("epoch 3", 10, later=80)
    clock.now = 5
    assert time_left.now() == ("epoch 3, about 01:25 left", 5 / 90)
    clock.now = 80
    assert time_left.now() == ("epoch 3, about 01:20 left", 0.5)


def test_the_epochs_left_follow_the_rate_of_convergence():
    assert epochs_left([4.0, 2.0, 1.0], 0.01) == 7
    assert epochs_left([1.25, 1.0], 0.01) == 21
    assert epochs_left([0.1, 0.005], 0.01) == 0
    assert 0 < epochs_left([float("inf")], 0.01) < epochs_left([1.0, 3.0], 0.01) < 100
