"""Prices that maximise the posterior expectation of profit or revenue, and what they may gain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trainer.config import PricingConfig
from trainer.decisions.price_curves import Curves, Rows, demand_curves
from trainer.decisions.price_limits import SLACK, PriceList, round_down, row_limits
from trainer.decisions.price_search import ENDINGS, best_prices
from trainer.inference.result import Floats
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import DRAWS, median_and_interval
from trainer.posterior.records import Flag

UNKNOWN, CONFOUNDED, DOUBTFUL = "unknown_series", "confounded", "min_p_gain"
GAINS = ("expected_gain", "expected_gain_lower", "expected_gain_upper", "relative_gain", "p_gain")
GROUP_P_GAIN = "group_p_gain"
OUTLIER_NOTE = "its series is flagged price_outlier"
ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Advice:
    """A value for each row."""

    price: Floats
    gains: dict[str, Floats]  # NaN where unknown
    binding: NDArray[np.object_]
    note: NDArray[np.object_]


def recommend(fitted: Fitted, series: Rows, rows: PriceList, group: Rows, config: PricingConfig, seed: int) -> Advice:
    """`series` is -1 where the run lacks it. Rows of one `group` get one price, but for those that must keep theirs."""
    known = series >= 0
    facts = fitted.records(np.maximum(series, 0), ["flags", "price_min", "price_max"])
    confounded = known & (facts["flags"] & Flag.LIKELY_CONFOUNDED.value > 0)
    limits = row_limits(config, rows, facts["price_min"], facts["price_max"])
    broken = limits.broken_by(rows.price)

    names = (*GAINS, GROUP_P_GAIN) if config.shared_by else GAINS
    gains = {name: np.where(known, 0.0, np.nan) for name in names}
    price, note = rows.price.copy(), np.full(len(series), "", object)
    binding = np.where(known, CONFOUNDED, UNKNOWN).astype(object)
    if len(free := np.flatnonzero(known & ~confounded)):
        free = free[np.argsort(group[free], kind="stable")]
        member = np.unique(group[free], return_inverse=True)[1]
        cost = rows.cost[free] * (config.objective == "profit")
        stakes = _Stakes(demand_curves(fitted, series[free], price[free]), price[free], cost, member)
        usual = np.bincount(member, np.maximum(price[free], cost)) / np.bincount(member)
        choice = best_prices(stakes.of_groups, limits.of(free).shared(member), usual, config.endings)
        best = np.where(np.isnan(choice.price[member]), price[free], choice.price[member])
        gained = stakes.gains(best)
        if config.shared_by:
            gained[GROUP_P_GAIN] = stakes.group_p_gain(best, seed)

        changes, forced = (np.bincount(member, rule)[member] > 0 for rule in (best != price[free], broken[free] != ""))
        doubtful = changes & (gained.get(GROUP_P_GAIN, gained["p_gain"]) < (config.min_p_gain or 0))
        held = doubtful & ~forced
        price[free] = np.where(held, price[free], best)
        binding[free] = np.where(held, DOUBTFUL, choice.binding[member])
        note[free] = np.where(doubtful & forced, "changed despite min_p_gain, to meet a limit", choice.note[member])
        for name, values in gained.items():
            gains[name][free] = np.where(held, 0.0, values)

    if config.endings:
        off_ending = round_down(rows.price, config.endings) < rows.price * (1 - SLACK) - 1e-10
        broken = np.where((broken == "") & off_ending, ENDINGS, broken)
    unexplained = (price == rows.price) & (broken != "") & (note == "")
    note = np.where(unexplained, "the price kept breaks " + broken, note)
    has_outlier = known & (facts["flags"] & Flag.PRICE_OUTLIER.value > 0)
    return Advice(price, gains, binding, np.where(has_outlier & (note == ""), OUTLIER_NOTE, note))


@dataclass(frozen=True)
class _Stakes:
    """What rows earn at other prices. They are sorted by group."""

    curves: Curves
    current: Floats
    cost: Floats
    group: Rows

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
        relative = np.divide(expected, np.abs(now), out=np.where(expected == 0, 0.0, np.nan), where=now != 0)
        return dict(zip(GAINS, (expected, lower, upper, relative, p_gain), strict=True))

    def group_p_gain(self, price: Floats, seed: int) -> Floats:
        """For each row, the probability that its group gains in all."""
        p_gain, carried, last = np.zeros(self.group[-1] + 1), np.zeros(DRAWS), -1
        for rows, draws in self._gain_draws(price, seed):
            groups, starts = np.unique(self.group[rows], return_index=True)
            totals = np.add.reduceat(draws, starts)
            totals[0] += carried * (groups[0] == last)
            p_gain[groups], carried, last = (totals > 0).mean(axis=1), totals[-1], groups[-1]
        return p_gain[self.group]

    def _gain_draws(self, price: Floats, seed: int | None) -> Iterator[tuple[Rows, Floats]]:
        for rows in np.split(np.arange(len(price)), range(ROWS_AT_ONCE, len(price), ROWS_AT_ONCE)):
            after, before = (
                (at[rows] - self.cost[rows])[:, None] * self.curves.draws(rows, at[rows], seed)
                for at in (price, self.current)
            )
            yield rows, after - before
