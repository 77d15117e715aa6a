"""What new prices would gain, for each row, each market and in all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.decisions.markets.demand import ListedMarkets
from trainer.decisions.prices import GAINS, share_of
from trainer.models.quadrature import DRAWS
from trainer.parallel import shared_map
from trainer.posterior.intervals import median_and_interval

ITEMS_AT_ONCE = 512
SALES = ("units", "units_change", "units_from_rivals")
TOTALS = (*(f"{kind}_gain{end}" for kind in ("expected", "relative") for end in ("", "_lower", "_upper")), "p_gain")


@dataclass(frozen=True)
class Gains:
    items: dict[str, Floats]
    markets: dict[str, Floats]
    whole: dict[str, float]
    market_draws: Floats
    group_p_gain: Floats  # for each item


def score(
    listed: ListedMarkets, price: Floats, felt: Floats, group: Indices, seed: int, advance: Callable[[int], object]
) -> Gains:
    """A relative gain is over what the listed rows earn now.

    Demand answers to the price that is `felt`, and `group` numbers the items that share a price.
    """
    market, count, is_listed = listed.market, len(listed.run_market), listed.row >= 0
    margins = listed.price - listed.cost, price - listed.cost
    (lower, upper, p_gain), (gained, earned) = np.zeros((3, len(price))), np.zeros((2, count, DRAWS))
    shared = (group >= 0) & (np.bincount(group + 1)[group + 1] > 1)
    groups, group = np.unique(np.where(shared, group, -1), return_inverse=True)
    of_groups = np.zeros((len(groups), DRAWS), np.float32)

    opens = np.flatnonzero(np.diff(market, prepend=-1))
    batches = np.split(np.arange(len(price)), opens[np.flatnonzero(np.diff(opens // ITEMS_AT_ONCE)) + 1])
    drawn = shared_map(lambda items: listed.draws(items, felt[items], seed), batches)
    for items, (before, after) in zip(batches, drawn, strict=True):
        before, after = margins[0][items, None] * before, margins[1][items, None] * after
        gain, (markets, starts) = after - before, np.unique(market[items], return_index=True)
        _, lower[items], upper[items] = median_and_interval(gain)
        p_gain[items] = (gain > 0).mean(axis=1)
        gained[markets] = np.add.reduceat(gain, starts)
        earned[markets] = np.add.reduceat(before * is_listed[items, None], starts)
        np.add.at(of_groups, group[items[shared[items]]], np.clip(gain[shared[items]], -1e30, 1e30))
        advance(len(items))

    def total(values: Floats) -> Floats:
        return np.bincount(market, values).astype(np.float64)

    units = listed.units(listed.price), listed.units(felt)
    now = margins[0] * units[0]
    expected, revenue = margins[1] * units[1] - now, total(listed.price * units[0])
    items_gains = dict(zip(GAINS, (expected, lower, upper, share_of(expected, now), p_gain), strict=True))
    items_gains["units"], items_gains["units_change"] = units[0], share_of(units[1] - units[0], units[0])
    taken = np.zeros(count) if listed.shelves is None else np.clip(listed.shelves.diversion, 0, 1)
    at_old_share = units[0] * (1 + np.nan_to_num(share_of(total(units[1] - units[0]), total(units[0]))))[market]
    items_gains["units_from_rivals"] = taken[market] * (units[1] - at_old_share) + 0.0
    markets_gains = _totals(total(expected), total(now * is_listed), gained, earned) | {
        "units_change": share_of(total(units[1] - units[0]), total(units[0])),
        "revenue_change": share_of(total(price * units[1]) - revenue, revenue),
        "index_change": share_of(total((price - listed.price) * units[0]), revenue),
        "unlisted_gain": total(expected * ~is_listed),
    }
    sums = (values.sum(axis=0)[None] for values in (expected, now * is_listed, gained, earned))
    whole = {name: float(values[0]) for name, values in _totals(*sums).items()}
    whole["units_change"] = float(share_of((units[1] - units[0]).sum()[None], units[0].sum()[None])[0])
    whole["revenue_change"] = float(share_of((price @ units[1] - revenue.sum())[None], revenue.sum()[None])[0])
    group_p_gain = np.where(shared, (of_groups > 0).mean(axis=1)[group], p_gain)
    return Gains(items_gains, markets_gains, whole, gained, group_p_gain)


def gain_if_closed(listed: ListedMarkets, price: Floats, closed: Mask) -> tuple[float, float]:
    """The expected and the relative gain, if these markets sold the same units whatever their prices."""
    before, after = listed.units(listed.price), listed.units(price)
    kept = np.bincount(listed.market, before) / np.maximum(np.bincount(listed.market, after), 1e-300)
    now = (listed.price - listed.cost) * before
    gain = ((price - listed.cost) * after * np.where(closed, kept, 1)[listed.market] - now).sum()
    return float(gain), float(share_of(gain[None], now[listed.row >= 0].sum()[None])[0])


def _totals(expected: Floats, now: Floats, gained: Floats, earned: Floats) -> dict[str, Floats]:
    absolute, relative = median_and_interval(gained)[1:], median_and_interval(share_of(gained, earned))[1:]
    values = expected, *absolute, share_of(expected, now), *relative, (gained > 0).mean(axis=1)
    return dict(zip(TOTALS, values, strict=True))
