"""What rows to forecast sell when the other series of their market change price too.

Beyond the calendar, a series that competes answers to regular prices as `posterior.markets.rivalry` says, in place of
its fitted line, its cross elasticity and its group's response to common moves. A promotion keeps its fitted terms.
Inside the calendar the period effects already hold what its market did.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.forecasting.periods.effects import Effects
from trainer.forecasting.rival_prices import Sums
from trainer.posterior.fitted import Fitted
from trainer.posterior.markets.rivalry import WEAKEST_RESPONSE, Rivalry


class Shift(NamedTuple):
    """What to add to eta's mean and variance in each row."""

    mean: Floats
    variance: Floats  # negative where knowing the rivals' prices removes a doubt
    price_index: Floats  # the market's, which its elasticity multiplies


@dataclass(frozen=True)
class MarketResponse:
    fitted: Fitted
    rivalry: Rivalry
    effects: Effects | None
    by_series: Sums  # of share x appeal, less that at the series' recent price
    by_market: Sums

    @classmethod
    def of(cls, fitted: Fitted, effects: Effects | None, member: Indices, slot: Indices, centred: Floats) -> Self:
        """From the centred regular prices of all rows asked about."""
        rivalry = fitted.rivalry
        assert rivalry is not None
        known = member < len(rivalry.market)
        series, slot = member[known], slot[known]
        moved = _moved(rivalry, series, centred[known])
        return cls(fitted, rivalry, effects, *Sums.of_means(series, rivalry.market[series], slot, moved))

    def shift(self, member: Indices, slot: Indices, row_columns: Floats) -> Shift:
        """A rival without a row stands at its recent price."""
        rivalry, model, calendar = self.rivalry, self.fitted.model, self.fitted.schema.calendar
        assert calendar is not None and model.elasticity is not None
        shift, known = Shift(*np.zeros((3, len(member)))), member < len(rivalry.market)
        rows = np.flatnonzero(known & rivalry.competes[rivalry.market[member * known]] & (slot >= calendar.length))
        if not len(rows):
            return shift
        series, slot, row_columns = member[rows], slot[rows], row_columns[rows].astype(np.float64)
        columns, prices = model.lasting_prices(row_columns)
        market, price, group = rivalry.market[series], prices[:, 0].copy(), self.fitted.tree.group
        own, count = self.by_series.at(series, slot)
        others = self._recent[market] + self.by_market.at(market, slot)[0] - own / np.maximum(count, 1)
        growth = np.log(np.maximum(others + _moved(rivalry, series, price), 1e-12)) - rivalry.usual_growth[market]
        index = growth / np.minimum(rivalry.mean_relative[market], WEAKEST_RESPONSE)

        # The market's growth is measured from its mean, and so must the prices be whose part it takes over.
        row_columns[:, columns] = prices - self._usual[group[series]]
        prices[:, 1:] = row_columns[:, columns[1:]]
        distinct, at = np.unique(series, return_inverse=True)
        line = self.fitted.records(distinct, ["mean"])["mean"][:, columns + 1][at] * prices
        mean = rivalry.log_appeal(series, price) - rivalry.diversions[market] * growth - line.sum(axis=1)
        variance = (rivalry.elasticity_sd[market] * index) ** 2
        if self.effects is not None and not model.config.chain:
            # A group that is a market's own has answered to that market's index. One that spans markets, as a brand
            # spans stores, keeps its response to its own price, less what a move of all prices would add up to.
            responses, absorbed = self.effects.responses, rivalry.absorbed[market]
            answer, doubt = responses.of_columns(group[series], row_columns, columns)
            in_all = np.bincount(rivalry.market, rivalry.shares * responses.slope[:, columns].sum(axis=1)[group])
            mean -= np.where(absorbed, answer, in_all[market] * index)
            variance -= absorbed * doubt
        shift.mean[rows], shift.variance[rows], shift.price_index[rows] = mean, variance, index
        return shift

    @cached_property
    def _usual(self) -> Floats:
        """For each group, how far its regular prices were above its shelf prices on average."""
        summary = self.fitted.data_summary
        means = summary.slot_totals.sum(axis=1) / np.maximum(summary.slot_count.sum(axis=1), 1)[:, None]
        columns, prices = self.fitted.model.lasting_prices(means)
        return prices - means[:, columns]

    @cached_property
    def _recent(self) -> Floats:
        """Each market's appeal at recent prices."""
        rivalry = self.rivalry
        appeal = np.exp(rivalry.log_appeal(np.arange(len(rivalry.market)), rivalry.recent_price))
        return np.bincount(rivalry.market, rivalry.shares * appeal).astype(np.float64)


def _moved(rivalry: Rivalry, series: Indices, price: Floats) -> Floats:
    asked, recent = (np.exp(rivalry.log_appeal(series, at)) for at in (price, rivalry.recent_price[series]))
    return rivalry.shares[series] * (asked - recent)
