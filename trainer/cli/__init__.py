"""The `demand-trainer` command: the only folder that sees Hydra."""

from trainer.cli.compose import main

__all__ = ["main"]
