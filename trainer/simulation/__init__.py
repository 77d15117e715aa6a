"""Scenarios with known truth."""

from typing import TYPE_CHECKING

from trainer.simulation.scenarios import SCENARIOS, Scenario

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["SCENARIOS", "Scenario", "draw"]


def draw(scenario: str | Scenario = "catalogue", seed: int = 42) -> tuple["pa.Table", "pa.Table"]:
    """A scenario's sales, and its truth with one row a series, in memory."""
    # Imported late: the command line loads this package for the options alone.
    import pyarrow as pa

    from trainer.simulation.drawing import checked, stream

    parts: list[pa.Table] = []
    truth = stream(checked(scenario, seed), seed, parts.append)
    return pa.concat_tables(parts), truth
