"""The `demand-trainer` command, which is also `python -m trainer`."""

import gc
import os
import signal
import sys

from trainer.errors import PreemptedError


def command() -> None:
    if os.getpid() == 1:  # a container's first process is deaf to every signal that it has no handler for
        signal.signal(signal.SIGTERM, lambda *_: os._exit(PreemptedError.exit_code))
    # Importing and tracing JAX makes a million lasting objects. Searching them for cycles, then and at exit, is wasted.
    gc.set_threshold(100_000)
    from trainer.cli import main

    code = main()
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    command()
