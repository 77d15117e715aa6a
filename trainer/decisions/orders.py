"""The newsvendor's order: whole packs, at the least expected cost of shortage and excess, or for a service level."""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats
from trainer.config import OrderingConfig
from trainer.errors import InputError

VALUES_A_SERIES = 32_000  # draws x rows: a total over many rows is smooth, and needs fewer draws
DRAWS = (1_000, 4_000)
TAIL_DRAWS, MAX_DRAWS = 50, 50_000  # the draws wanted beyond the best quantity, and the most made to get them


class Order(NamedTuple):
    quantity: float
    expected_cost: float
    service_level: float  # the chance that all demand is met, once the order has arrived
    expected_demand: float  # in all rows
    lead_time_shortage: float  # the units expected to be missed before it arrives


def check_ordering(config: OrderingConfig) -> None:
    for key in ("shortage_cost", "excess_cost", "pack_size"):
        if not 0 < (value := getattr(config, key)) < math.inf:
            raise InputError(f"ordering.{key} must be positive, not {value}.")
    if not isinstance(config.lead_time, Integral) or config.lead_time < 0:
        raise InputError(f"ordering.lead_time must be a whole number of periods, 0 or more, not {config.lead_time!r}.")
    if config.service_level is not None and not 0 < config.service_level < 1:
        raise InputError(
            f"ordering.service_level must be above 0 and below 1, not {config.service_level}: 95% is 0.95."
        )


def target(config: OrderingConfig) -> float:
    """The probability of meeting demand that an order free of packs would have."""
    return config.service_level or config.shortage_cost / (config.shortage_cost + config.excess_cost)


def draws_needed(config: OrderingConfig, rows: int) -> int:
    tail = max(min(target(config), 1 - target(config)), TAIL_DRAWS / MAX_DRAWS)
    return round(max(np.clip(VALUES_A_SERIES // rows, *DRAWS), TAIL_DRAWS / tail))


def best_order(demand: Floats, config: OrderingConfig, stock: float = 0.0) -> Order:
    """Over these draws of demand (draw x period), given the stock on hand and on order.

    The stock alone serves the lead time. What it cannot meet then is lost, so the order does not make up for it.
    Cost is convex, so the best order is one of the two around its free minimum.
    """
    before, after = demand[:, : config.lead_time].sum(axis=1), demand[:, config.lead_time :].sum(axis=1)
    needed = after - np.maximum(stock - before, 0)
    rank = math.ceil(round(len(needed) * target(config), 9)) - 1
    free = max(np.partition(needed, max(rank, 0))[max(rank, 0)], 0)
    quantities = np.round((np.floor(free / config.pack_size) + np.arange(2)) * config.pack_size, 9)
    left = quantities[:, None] - needed
    costs = np.maximum(config.excess_cost * left, -config.shortage_cost * left).mean(axis=1)
    best = int(costs.argmin() if config.service_level is None else quantities[0] < free)
    outcomes = (left[best] >= 0, before + after, np.maximum(before - stock, 0))
    return Order(float(quantities[best]), float(costs[best]), *(float(each.mean()) for each in outcomes))
