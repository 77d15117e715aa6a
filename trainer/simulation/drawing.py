"""Check a scenario and run its generator."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import pyarrow as pa

from trainer.errors import InputError
from trainer.simulation.catalogue import draw_catalogue, draw_tiers
from trainer.simulation.chain import draw_chain
from trainer.simulation.daily import draw_daily
from trainer.simulation.offers import draw_offers
from trainer.simulation.panels import Emit
from trainer.simulation.scenarios import SCENARIOS, WORLDS, Scenario
from trainer.simulation.shelves import draw_shelves
from trainer.simulation.stores import draw_stores
from trainer.simulation.supermarkets import draw_supermarkets
from trainer.simulation.worlds import draw_world

_GENERATORS: dict[str, Callable[[Any, int, Emit], pa.Table]] = {
    "catalogue": draw_catalogue,
    "tiers": draw_tiers,
    "chain": draw_chain,
    "stores": draw_stores,
    "daily": draw_daily,
    "offers": draw_offers,
    "shelves": draw_shelves,
    "supermarkets": draw_supermarkets,
    **{world.name: draw_world for world in WORLDS},
}


def checked(scenario: str | Scenario, seed: int) -> Scenario:
    """The scenario's options, defaults for a name; `InputError` if they or the seed cannot be used."""
    if isinstance(scenario, str) and scenario in SCENARIOS:
        scenario = SCENARIOS[scenario]()
    if not isinstance(scenario, Scenario) or not type(scenario).name:
        raise InputError(f"There is no scenario {scenario!r}: choose from {', '.join(SCENARIOS)}.")
    scenario.check()
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise InputError(f"seed is {seed!r}: give a whole number from 0 to {2**32 - 1:,}.")
    return scenario


def stream(scenario: Scenario, seed: int, emit: Emit) -> pa.Table:
    """Hand a checked scenario's sales to `emit`, chunk by chunk, and return its truth."""
    return _GENERATORS[scenario.name](scenario, seed, emit)
