"""`python -m trainer` is the `demand-trainer` command."""

import sys

from trainer.cli import main

if __name__ == "__main__":
    sys.exit(main())
