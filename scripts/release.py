"""A release, exported from the git history, for figures side by side."""

import os
import subprocess
import sys
from pathlib import Path

from scripts.measure import Usage, timed

FIRST_RELEASE, LAST_RELEASE = "c9efb2c", "4d3c9ad"
ROOT = Path(__file__).parents[1]


def export_release(folder: Path, commit: str = FIRST_RELEASE) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "trainer", "conf"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def run_from(source: Path, *words: object) -> Usage:
    """A command of the package in this folder. -P keeps the working folder, and so any other, off the path."""
    command = (sys.executable, "-P", "-m", "trainer", *words)
    return timed(*command, allowed=(0, 3), env=os.environ | {"PYTHONPATH": str(source)})
