"""Row by row, the prices that maximise the posterior expectation of profit or revenue, and what they may gain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.config import PricingConfig
from trainer.decisions.price_curves import Curves
from trainer.decisions.price_limits import Limits, PriceList, Texts
from trainer.decisions.price_search import best_prices
from trainer.models.quadrature import DRAWS
from trainer.posterior.intervals import median_and_interval

DOUBTFUL, FORCED_NOTE = "min_p_gain", "changed despite min_p_gain, to meet a limit"
GAINS = ("expected_gain", "expected_gain_lower", "expected_gain_upper", "relative_gain", "p_gain")
GROUP_P_GAIN = "group_p_gain"
ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Advice:
    """A value for each row."""

    price: Floats
    gains: dict[str, Floats]  # NaN where unknown
    binding: Texts
    note: Texts


def recommend(
    curves: Curves, rows: PriceList, group: Indices, limits: Limits, config: PricingConfig, seed: int
) -> Advice:
    """Each row as if no other series' sales changed. Rows are sorted by `group`, and those of one get one price."""
    member = np.unique(group, return_inverse=True)[1]
    stakes = _Stakes(curves, rows.price, rows.cost, member)
    usual = np.bincount(member, np.maximum(rows.price, rows.cost)) / np.bincount(member)
    choice = best_prices(stakes.of_groups, limits.shared(member), usual, config.endings)
    best = np.where(np.isnan(choice.price[member]), rows.price, choice.price[member])
    gained = stakes.gains(best)
    if config.shared_by:
        gained[GROUP_P_GAIN] = stakes.group_p_gain(best, seed)

    broken = limits.broken_by(rows.price)
    changes, forced = (np.bincount(member, rule)[member] > 0 for rule in (best != rows.price, broken != ""))
    doubtful = changes & (gained.get(GROUP_P_GAIN, gained["p_gain"]) < (config.min_p_gain or 0))
    held = doubtful & ~forced
    return Advice(
        price=np.where(held, rows.price, best),
        gains={name: np.where(held, 0.0, values) for name, values in gained.items()},
        binding=np.where(held, DOUBTFUL, choice.binding[member]),
        note=np.where(doubtful & forced, FORCED_NOTE, choice.note[member]),
    )


def share_of(change: Floats, now: Floats) -> Floats:
    """Of the size of `now`. NaN for a change from nothing."""
    return np.divide(change, np.abs(now), out=np.where(change == 0, 0.0, np.nan), where=now != 0)


@dataclass(frozen=True)
class _Stakes:
    """What rows earn at other prices. They are sorted by group."""

    curves: Curves
    current: Floats
    cost: Floats
    group: Indices

    def of_rows(self, price: Floats) -> Floats:
        return (price - self.cost) * self.curves.expected(price)

    def of_groups(self, price: Floats) -> Floats:
        return np.bincount(self.group, self.of_rows(price[self.group])).astype(np.float64)

    def gains(self, price: Floats) -> dict[str, Floats]:
        now = self.of_rows(self.current)
        expected, (lower, upper, p_gain) = self.of_rows(price) - now, np.zeros((3, len(price)))
        for rows, draws in self._gain_draws(price, None):
            _, lower[rows], upper[rows] = median_and_interval(draws)
            p_gain[rows] = (draws > 0).mean(axis=1)
        return dict(zip(GAINS, (expected, lower, upper, share_of(expected, now), p_gain), strict=True))

    def group_p_gain(self, price: Floats, seed: int) -> Floats:
        """For each row, the probability that its group gains in all."""
        p_gain, carried, last = np.zeros(self.group[-1] + 1), np.zeros(DRAWS), -1
        for rows, draws in self._gain_draws(price, seed):
            groups, starts = np.unique(self.group[rows], return_index=True)
            totals = np.add.reduceat(draws, starts)
            totals[0] += carried * (groups[0] == last)
            p_gain[groups], carried, last = (totals > 0).mean(axis=1), totals[-1], groups[-1]
        return p_gain[self.group]

    def _gain_draws(self, price: Floats, seed: int | None) -> Iterator[tuple[Indices, Floats]]:
        for rows in np.split(np.arange(len(price)), range(ROWS_AT_ONCE, len(price), ROWS_AT_ONCE)):
            after, before = (
                (at[rows] - self.cost[rows])[:, None] * self.curves.draws(rows, at[rows], seed)
                for at in (price, self.current)
            )
            yield rows, after - before
