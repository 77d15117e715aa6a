"""Finding the programs that some tests run."""

import os
import shutil

import pytest


def program(*names, advice):
    """The first of these on PATH. Without one the test is skipped, or fails if CI is set."""
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        give_up(f"This test needs {names[0]} on PATH. {advice}")
    return path
