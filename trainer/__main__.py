"""The `demand-trainer` command, which is also `python -m trainer`."""

import gc
import sys

from trainer.cli import main


def command() -> None:
    # Importing and tracing JAX makes a million lasting objects. Searching them for cycles, then and at exit, is wasted.
    gc.set_threshold(100_000)
    code = main()
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    command()
