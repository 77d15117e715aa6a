"""The best order for one series: whole packs, at the least expected cost or for a service level.

Where what is left over is written off, that is the newsvendor's order. Where it stays on the shelf, the newsvendor buys
too much (Morton 1971): a unit too many is held again until a later order can make room for it, and that order is placed
before anyone knows whether the unit was sold. So each quantity is then judged together with the next two orders, which
are played out in every draw of demand (rollout; Bertsekas, Tsitsiklis and Wu 1997).
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from trainer.array_types import Floats
from trainer.config import OrderingConfig
from trainer.errors import InputError

VALUES_A_SERIES = 32_000  # draws x rows: a total over many rows is smooth, and needs fewer draws
DRAWS = (1_000, 4_000)
TAIL_DRAWS, MAX_DRAWS = 50, 50_000  # the draws wanted beyond the best quantity, and the most made to get them
LATER_ORDERS, MAX_LATER_PERIODS = 2, 64  # how far a rollout looks beyond the periods that the order covers
GRID = 7  # quantities tried at once


class Order(NamedTuple):
    quantity: float
    expected_cost: float  # in the periods that the order covers
    service_level: float  # the chance that all demand is met, once the order has arrived
    expected_demand: float  # in the lead time and the periods covered
    lead_time_shortage: float  # the units expected to be missed before it arrives


def check_ordering(config: OrderingConfig) -> None:
    for key in ("shortage_cost", "excess_cost", "pack_size", *["holding_cost"] * (config.holding_cost is not None)):
        if not isinstance(value := getattr(config, key), Real) or not 0 < float(value) < math.inf:
            raise InputError(f"ordering.{key} must be positive, not {value}.")
    if config.holding_cost is not None and config.excess_cost != OrderingConfig.excess_cost:
        raise InputError(
            "ordering.holding_cost is for stock that carries over, and ordering.excess_cost for stock that is written "
            "off. Set only one."
        )
    if not isinstance(config.lead_time, Integral) or config.lead_time < 0:
        raise InputError(f"ordering.lead_time must be a whole number of periods, 0 or more, not {config.lead_time!r}.")
    if config.service_level is not None and not 0 < config.service_level < 1:
        raise InputError(
            f"ordering.service_level must be above 0 and below 1, not {config.service_level}: 95% is 0.95."
        )


def leftover_costs(config: OrderingConfig, cover: int) -> Floats:
    """Of a unit on the shelf at the end of each of the periods that an order covers."""
    if config.holding_cost is not None:
        return np.full(cover, float(config.holding_cost))
    return np.append(np.zeros(cover - 1), config.excess_cost)


def draws_needed(config: OrderingConfig, rows: int) -> int:
    met = config.service_level or config.shortage_cost / (config.shortage_cost + leftover_costs(config, 1)[0])
    tail = max(min(met, 1 - met), TAIL_DRAWS / MAX_DRAWS)
    return round(max(np.clip(VALUES_A_SERIES // rows, *DRAWS), TAIL_DRAWS / tail))


def later_periods(config: OrderingConfig, cover: int) -> int:
    """How many periods beyond those that an order covers bear on it."""
    if config.holding_cost is None or config.service_level is not None:
        return 0
    return cover * min(LATER_ORDERS, MAX_LATER_PERIODS // cover)


def best_order(demand: Floats, config: OrderingConfig, stock: Floats | float = 0.0, later: int = 0) -> Order:
    """Over these draws of demand (draw x period): the lead time, the periods to cover, and `later_periods`.

    `stock` is what is there now, or what comes at the start of each of the first periods. It alone serves the lead
    time. What it cannot meet then is lost, so the order does not make up for it.
    """
    lead, end, pack = config.lead_time, demand.shape[1] - later, config.pack_size
    due = np.zeros(demand.shape[1])
    due[: np.size(stock)] = stock
    shelf = _Shelf(np.ascontiguousarray(demand.T), due, config, end - lead)
    opening: Floats = np.zeros(len(demand))
    missed: Floats = np.zeros(len(demand))
    for period in range(lead):
        opening, lost = serve(opening + due[period], shelf.demand[period])
        missed = missed + lost
    free = max(shelf.newsvendor(opening, lead), 0)
    around = np.round((math.floor(free / pack) + np.arange(2)) * pack, 9)
    if config.service_level is not None:
        quantity = around[int(around[0] < free)]
    else:  # cost is convex, so the best order is one of the two around its free minimum
        quantity = around[shelf.cycle(opening + around[:, None], lead).cost.round(9).argmin()]
    if later and quantity > 0:
        quantity = shelf.best_with_later_orders(opening, quantity)
    outcome = shelf.cycle(opening + quantity, lead)
    means = (outcome.cost, outcome.lost == 0, shelf.demand[:end].sum(axis=0), missed)
    return Order(float(quantity), *(float(np.mean(each)) for each in means))


def serve(stock: Any, demand: Any) -> tuple[Floats, Floats]:
    """The units left at the end of a period, and the units lost in it."""
    balance = stock - demand
    left = np.maximum(balance, 0)
    return left, left - balance


def left_after(stock: Any, deliveries: Any, demand: Any) -> Any:
    """The stock at the end of some periods, each of which starts with its delivery."""
    for delivered, wanted in zip(deliveries, demand, strict=True):
        stock = np.maximum(stock + delivered - wanted, 0)
    return stock


class _Cycle(NamedTuple):
    """The periods from one order's arrival to the next's."""

    cost: Floats  # the mean over draws
    lost: Floats  # this and the next: in each draw
    left: Floats


@dataclass(frozen=True)
class _Shelf:
    """One series' stock in every draw of its demand. Draws lie along the last axis, and quantities to try before it."""

    demand: Floats  # period x draw
    due: Floats  # at the start of each period, from earlier orders
    config: OrderingConfig
    cover: int  # periods between orders

    def cycle(self, stock: Any, first: int) -> _Cycle:
        """From the stock at the start of period `first`, the order's included."""
        cost: Any = 0.0
        lost: Any = 0.0
        for period, rate in enumerate(leftover_costs(self.config, self.cover), first):
            stock, missed = serve(stock + self.due[period], self.demand[period])
            cost = cost + rate * stock.mean(axis=-1)
            lost = lost + missed
        return _Cycle(cost + self.config.shortage_cost * lost.mean(axis=-1), lost, stock)

    def newsvendor(self, opening: Any, first: int) -> float:
        """The quantity, free of packs and perhaps negative, that is best for the cycle from `first` by itself."""
        periods, config = slice(first, first + self.cover), self.config
        # By the end of each period, the least that avoids a lost sale.
        needed = np.maximum.accumulate(np.cumsum(self.demand[periods] - self.due[periods, None], axis=0)) - opening
        weights, wanted = np.eye(self.cover)[-1], config.service_level
        if wanted is None:  # one more unit is held wherever it is not needed yet, and saves a sale wherever it is
            weights, wanted = leftover_costs(config, self.cover) + config.shortage_cost * weights, config.shortage_cost
        needed, weights = needed[weights > 0].ravel(), np.repeat(weights[weights > 0], needed.shape[1])
        order = np.argsort(needed)
        reached = np.cumsum(weights[order]) / self.demand.shape[1]
        return float(needed[order[np.searchsorted(reached, wanted * (1 - 1e-9))]])

    def best_with_later_orders(self, opening: Floats, most: float) -> float:
        """Search the whole packs up to the newsvendor's order, on ever finer grids."""
        pack, levels = self.config.pack_size, list[float]()
        self._rollout(opening, np.array([most]), levels)
        low, high = 0, round(most / pack)
        while True:
            packs = np.unique(np.linspace(low, high, GRID).round())
            best = int(self._rollout(opening, packs * pack, levels).argmin())
            if high - low < GRID:
                return round(float(packs[best] * pack), 9)
            low, high = packs[max(best - 1, 0)], packs[min(best + 1, len(packs) - 1)]

    def _rollout(self, opening: Floats, quantities: Floats, levels: list[float]) -> Floats:
        """The expected cost of each quantity, with the later orders. `opening` is what the lead time leaves.

        A later order sees only the stock and the orders of its day. It brings the stock that mean demand would leave
        at its arrival up to a level. An empty list of `levels` is filled with the newsvendor's.
        """
        lead, pack, mean = self.config.lead_time, self.config.pack_size, self.demand.mean(axis=1)
        due: list[Any] = list(self.due)
        due[lead] = due[lead] + quantities[:, None]
        stock: Any = 0.0  # on the day of an order
        arriving = self.cycle(opening + quantities[:, None], lead)
        cost = arriving.cost
        for at, first in enumerate(range(lead + self.cover, len(due), self.cover)):
            passed, waiting = slice(first - lead - self.cover, first - lead), slice(first - lead, first)
            stock = left_after(stock, due[passed], self.demand[passed])
            projected = left_after(stock, due[waiting], mean[waiting])
            if at == len(levels):
                levels.append(self.newsvendor((arriving.left - projected)[0], first))
            ordered = pack * np.round(np.maximum(levels[at] - projected, 0) / pack)
            due[first] = due[first] + ordered
            arriving = self.cycle(arriving.left + ordered, first)
            cost = cost + arriving.cost
        return cost
