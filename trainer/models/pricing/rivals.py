"""The price index of a series' rivals: the mean centred log price of the others in its market."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Floats, Indices
from trainer.data.hierarchy import build_tree
from trainer.data.panel import Panel


@dataclass(frozen=True)
class RivalPrices:
    market: Indices  # of each series
    total: Floats  # market x slot: the sum of centred log prices
    count: Floats

    def index(self, series: Indices, slot: Indices, own: Floats) -> Floats:
        """For rows that are part of the totals, with centred log prices `own`. It is 0 where a series has no rival."""
        here = (self.market[series], slot)
        return np.where(self.count[here] > 1, (self.total[here] - own) / np.maximum(self.count[here] - 1, 1), 0.0)


def own_rival_prices(panel: Panel, chunks: Iterable[NDArray[np.int32]]) -> RivalPrices:
    """The totals over this process's series, which come in `chunks`."""
    assert panel.schema.calendar is not None
    market, facts = build_tree(panel.series, panel.schema.columns.market).group, panel.facts
    total, count = np.zeros((2, market.max() + 1, panel.schema.calendar.length))
    for series in chunks:
        rows, own = panel.rows.take(series), np.searchsorted(facts.index, series)
        assert rows.log_price is not None
        here = market[rows.series].astype(np.int64) * total.shape[1] + rows.slot
        np.add.at(total.ravel(), here, rows.log_price - np.repeat(facts.mean_log_price[own], facts.n_obs[own]))
        np.add.at(count.ravel(), here, 1.0)
    return RivalPrices(market, total, count)
