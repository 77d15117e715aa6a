"""The newsvendor's order: whole packs, at the least expected cost of shortage and excess."""

import math
from typing import NamedTuple

import numpy as np

from trainer.config import OrderingConfig
from trainer.errors import InputError
from trainer.inference.result import Floats

VALUES_A_SERIES = 32_000  # draws x rows: a total over many rows is smooth, and needs fewer draws
DRAWS = (1_000, 4_000)
TAIL_DRAWS, MAX_DRAWS = 50, 50_000  # the draws wanted beyond the best quantity, and the most made to get them


class Order(NamedTuple):
    quantity: float
    expected_cost: float
    service_level: float  # the chance that the quantity meets all demand
    expected_demand: float


def check_ordering(config: OrderingConfig) -> None:
    for key, value in vars(config).items():
        if not 0 < value < math.inf:
            raise InputError(f"ordering.{key} must be positive, not {value}.")


def draws_needed(config: OrderingConfig, rows: int) -> int:
    tail = min(config.shortage_cost, config.excess_cost) / (config.shortage_cost + config.excess_cost)
    return int(max(np.clip(VALUES_A_SERIES // rows, *DRAWS), min(TAIL_DRAWS / tail, MAX_DRAWS)))


def best_order(demand: Floats, config: OrderingConfig) -> Order:
    """Over these draws of demand. Cost is convex, so the best order is one of the two around its free minimum."""
    rank = math.ceil(len(demand) * config.shortage_cost / (config.shortage_cost + config.excess_cost)) - 1
    free = np.partition(demand, rank)[rank]
    quantities = np.round((np.floor(free / config.pack_size) + np.arange(2)) * config.pack_size, 9)
    left = quantities[:, None] - demand
    costs = np.maximum(config.excess_cost * left, -config.shortage_cost * left).mean(axis=1)
    best = int(costs.argmin())
    return Order(float(quantities[best]), float(costs[best]), float((left[best] >= 0).mean()), float(demand.mean()))
