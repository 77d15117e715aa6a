"""The rival price index of rows to forecast, from the prices of those same rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from trainer.array_types import Floats, Indices
from trainer.data.ids import KeyIndex, match
from trainer.data.limits import MAX_PERIODS
from trainer.posterior.fitted import Fitted

RECENT_PERIODS = 8


@dataclass(frozen=True)
class Markets:
    """The run's markets, and what their series charged."""

    fitted: Fitted

    def match(self, keys: pa.Table) -> Indices:
        """-1 for a market that the run has not seen, or that `keys` does not name."""
        assert self.fitted.rivals is not None
        if not set(self.fitted.schema.columns.market) <= set(keys.column_names):
            return np.full(keys.num_rows, -1)
        series = self._index.match(keys)
        return np.where(series >= 0, self.fitted.rivals.market[series], -1)

    def extend(self, keys: pa.Table) -> Indices:
        """The markets of some new series. Those that the run has not seen are numbered after its own."""
        market, names = self.match(keys), self.fitted.schema.columns.market
        return np.where(market >= 0, market, len(self._recent[0]) + match(keys, keys, names))

    def background(self, market: Indices, slot: Indices) -> tuple[Floats, Floats]:
        """How many series were on sale, and their mean centred log price: in that period, or else lately."""
        rivals, (recent_count, recent_price) = self.fitted.rivals, self._recent
        assert rivals is not None
        seen = (market >= 0) & (market < len(recent_count))
        market = np.where(seen, market, 0)
        here = (market, np.clip(slot, 0, rivals.count.shape[1] - 1))
        recorded = here[1] == slot
        count = np.where(recorded, rivals.count[here], recent_count[market]) * seen
        return count, np.where(recorded, rivals.total[here] / np.maximum(count, 1), recent_price[market])

    @cached_property
    def _recent(self) -> tuple[Floats, Floats]:
        assert self.fitted.rivals is not None
        total, count = self.fitted.rivals.total, self.fitted.rivals.count
        recent = (count > 0) & (np.cumsum(count[:, ::-1] > 0, axis=1)[:, ::-1] <= RECENT_PERIODS)
        rows = (count * recent).sum(axis=1)
        return np.round(rows / recent.sum(axis=1)), (total * recent).sum(axis=1) / rows

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.fitted.series, self.fitted.schema.columns.market)


@dataclass(frozen=True)
class Sums:
    """Totals and counts of values, by an index and a slot."""

    cells: Indices
    total: Floats
    count: Floats

    @classmethod
    def of(cls, index: Indices, slot: Indices, values: Floats) -> Self:
        cells, at = np.unique(_cell(index, slot), return_inverse=True)
        total, count = (np.append(np.bincount(at, weights), 0.0) for weights in (values, None))
        return cls(np.append(cells, np.iinfo(np.int64).max), total, count)

    def at(self, index: Indices, slot: Indices) -> tuple[Floats, Floats]:
        cell = _cell(index, slot)
        place = np.searchsorted(self.cells, cell)
        place[self.cells[place] != cell] = -1
        return self.total[place], self.count[place]


@dataclass(frozen=True)
class AskedPrices:
    """Centred log prices. A series with several rows in a period counts once, at their mean."""

    markets: Markets
    by_member: Sums
    by_market: Sums

    @classmethod
    def of(cls, markets: Markets, member: Indices, market: Indices, slot: Indices, centred: Floats) -> Self:
        by_member = Sums.of(member, slot, centred)
        first = first_of_each(member, slot)
        means = by_member.total[:-1] / by_member.count[:-1]
        return cls(markets, by_member, Sums.of(market[first], slot[first], means))

    def index(self, member: Indices, market: Indices, slot: Indices) -> Floats:
        """A rival without a row stands at its market's background price."""
        (own, rows), (total, asked) = self.by_member.at(member, slot), self.by_market.at(market, slot)
        on_sale, background = self.markets.background(market, slot)
        absent = np.maximum(on_sale - asked, 0)
        rivals = asked + absent - (rows > 0)
        return (rivals > 0) * (total - own / np.maximum(rows, 1) + absent * background) / np.maximum(rivals, 1)


def first_of_each(index: Indices, slot: Indices) -> Indices:
    """A row of each index and slot, in the order of their `Sums`."""
    return np.unique(_cell(index, slot), return_index=True)[1]


def _cell(index: Indices, slot: Indices) -> Indices:
    return index.astype(np.int64) * 4 * MAX_PERIODS + slot + MAX_PERIODS
