"""Orders played against past sales: the shelves that a policy would have kept, and a simple policy to compare with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.config import OrderingConfig
from trainer.data.calendar import Calendar
from trainer.data.panel import Panel
from trainer.decisions.orders import leftover_costs, serve

RECENT_DAYS, RECENT_PERIODS = 91, 13  # in the benchmark's mean: 13 weeks, or that many periods without dates
WARM_UP = 4  # times the periods that the benchmark stocks for

Policy = Callable[[int, Floats], Floats]  # from a period and the `deliveries` of each series, the quantities to order


@dataclass(frozen=True)
class History:
    """Series x period, for the periods in which the table can have rows."""

    calendar: Calendar
    slots: Indices
    sales: Floats
    known: Mask  # the sales were all the demand
    first: Indices  # the period of each series' first row

    @classmethod
    def of(cls, panel: Panel, from_lines: bool) -> Self:
        """Where a table lists only sales, a series sold nothing in the later periods that lack a row."""
        calendar, count = panel.schema.calendar, panel.series.num_rows
        assert calendar is not None
        slots = np.flatnonzero(calendar.is_open(np.arange(calendar.length)))
        first = np.searchsorted(slots, panel.facts.first_slot)
        sales = np.zeros((count, len(slots)), np.float32)
        known = (np.arange(len(slots)) >= first[:, None]) & (from_lines or panel.schema.zeros_omitted)
        for rows in panel.rows_of(np.ones(count, np.bool_)):
            here = rows.series, np.searchsorted(slots, rows.slot)
            sales[here] = rows.units
            known[here] = True if rows.stockout is None else ~rows.stockout
            known[here] &= True if rows.availability is None else rows.availability >= 1
        return cls(calendar, slots, sales, known, first)

    def coming_slots(self, period: int, count: int) -> Indices:
        """Those of this period and the next, which may lie beyond the table."""
        return self.calendar.open_slots(int(self.slots[period]), count)

    def seasonal_mean(self, period: int, count: int, season: int) -> Floats:
        """Each series' demand in `count` periods from this one: its recent mean, with the season of all series."""
        known, phase = self.known[:, :period], self.slots[:period] % season
        sales, seen = self.sales[:, :period] * known, known.any(axis=0)
        typical = sales.sum(axis=0, dtype=np.float64) / np.maximum(known.sum(axis=0), 1)
        times = np.bincount(phase, seen, season)
        index = np.where(times > 0, np.bincount(phase, typical, season) / np.maximum(times, 1), typical[seen].mean())
        window = RECENT_PERIODS if self.calendar.days is None else max(round(RECENT_DAYS / self.calendar.days), 1)
        recent = np.flatnonzero((self.slots[:period] >= self.slots[period] - window) & (index[phase] > 0))
        level = (sales[:, recent] / index[phase[recent]]).sum(axis=1) / np.maximum(known[:, recent].sum(axis=1), 1)
        return np.asarray(level * index[self.coming_slots(period, count) % season].sum())


@dataclass(frozen=True)
class Shelves:
    """Series x period, from the first that is scored."""

    delivered: Floats  # at its start
    left: Floats  # at its end
    lost: Floats
    cost: Floats


@dataclass(frozen=True)
class Replay:
    """Orders every few periods, of which the first arrives in period `start` of the history."""

    history: History
    config: OrderingConfig
    start: int
    every: int
    season: int

    @property
    def order_periods(self) -> range:
        lead = self.config.lead_time
        return range(self.start - lead, len(self.history.slots) - lead, self.every)

    @property
    def scored(self) -> Mask:
        """Series x period from `start`: demand is known, and the series had a past when its order was placed."""
        placed = np.repeat(self.order_periods, self.every)[: len(self.history.slots) - self.start]
        return self.history.known[:, self.start :] & (self.history.first[:, None] < placed)

    def benchmark(self, period: int, due: Floats) -> Floats:
        """Order up to the seasonal mean of the lead time, the periods to cover, and as many again for safety."""
        wanted = self.history.seasonal_mean(period, self._stocked_periods, self.season) - due.sum(axis=1)
        return np.asarray(self.config.pack_size * np.round(np.maximum(wanted, 0) / self.config.pack_size))

    def play(self, policy: Policy) -> Shelves:
        """A policy takes over the stock and the open orders that the benchmark would have had."""
        sales, lead, taken_over = self.history.sales, self.config.lead_time, self.order_periods[0]
        begin = max(taken_over - WARM_UP * self._stocked_periods, 1)
        delivered = np.zeros((len(sales), sales.shape[1] + lead + self.every - begin))
        left, lost = np.zeros((2, len(sales), sales.shape[1] - begin))
        stock: Floats = np.zeros(len(sales))
        for at, period in enumerate(range(begin, sales.shape[1])):
            if (period - taken_over) % self.every == 0 and period + lead < sales.shape[1]:
                due = delivered[:, at : at + lead + self.every].copy()
                due[:, 0] += stock
                delivered[:, at + lead] = (self.benchmark if period < taken_over else policy)(period, due)
            stock, lost[:, at] = serve(stock + delivered[:, at], sales[:, period])
            left[:, at] = stock
        kept = slice(self.start - begin, left.shape[1])
        rates = np.resize(leftover_costs(self.config, self.every), sales.shape[1] - self.start)
        cost = rates * left[:, kept] + self.config.shortage_cost * lost[:, kept]
        return Shelves(delivered[:, kept], left[:, kept], lost[:, kept], cost)

    def scores(self, shelves: Shelves, periods: Mask) -> dict[str, Any]:
        """In some of the periods from `start`. A share that does not exist is None."""
        scored = self.scored & periods
        demand, lost = self.history.sales[:, self.start :][scored].sum(dtype=np.float64), shelves.lost * scored
        firsts = np.arange(0, scored.shape[1], self.every)
        cycles, short = (np.logical_or.reduceat(each, firsts, axis=1).sum() for each in (scored, lost > 1e-6))
        cost, shortage = float(shelves.cost[scored].sum()), float(self.config.shortage_cost * lost.sum())
        return {
            "cost": cost,
            "stock_cost": max(cost - shortage, 0.0),
            "lost_sales_cost": shortage,
            "service_level": float(1 - short / cycles) if cycles else None,
            "fill_rate": float(1 - lost.sum() / demand) if demand else None,
        }

    @property
    def _stocked_periods(self) -> int:
        return self.config.lead_time + 2 * self.every
