"""The best prices of whole markets within all limits, and what stopped each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from trainer.array_types import Floats, Indices, Mask
from trainer.config import PricingConfig
from trainer.decisions.ladders import Ladders
from trainer.decisions.markets.continuous import best_continuous, hopeless_markets
from trainer.decisions.markets.demand import Shelves
from trainer.decisions.markets.discrete import best_discrete
from trainer.decisions.markets.problem import TOLERANCE, Problem
from trainer.decisions.price_limits import (
    CHANGES,
    INDEX,
    LADDERS,
    SHARED,
    SLACK,
    UNITS,
    Limits,
    Texts,
    market_limits,
    off_ending,
)
from trainer.decisions.price_search import ENDINGS, INFEASIBLE, NO_BEST, UNBOUNDED, conflicts
from trainer.parallel import shared_map

ITEMS_AT_ONCE = 2_000
REACH = 20.0  # a price that would move further than this factor has no best value
NEARLY = 1e-4  # a market's limit binds when it is this near
SELECTIONS = 2  # which prices to change is settled at the current ones, and again at the result


@dataclass(frozen=True)
class Found:
    """For each item, and then for each market."""

    price: Floats
    binding: Texts
    note: Texts
    market_binding: Texts
    market_note: Texts

    @classmethod
    def keeping(cls, price: Floats, markets: int) -> "Found":
        return cls(price.copy(), *(np.full(count, "", object) for count in (len(price), len(price), markets, markets)))


def clusters(market: Indices, group: Indices) -> Indices:
    """For each market. Markets are tied by items of one `group`, which is -1 for an item that keeps its price."""
    free, count = group >= 0, market.max() + 1
    links = coo_array((np.ones(free.sum()), (market[free], count + group[free])), (count + group.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][:count], return_inverse=True)[1]


def search(
    shelves: Shelves,
    group: Indices,
    limits: Limits,
    ladders: Ladders,
    config: PricingConfig,
    advance: Callable[[int], object],
) -> Found:
    """Items of one `group` get one price, and those of group -1 keep theirs. `advance` is told of items done."""
    ladders = ladders.among(group >= 0)
    cluster = clusters(shelves.market, ladders.ties(group))
    size = np.bincount(cluster[shelves.market])
    batch = ((np.cumsum(size) - size) // ITEMS_AT_ONCE)[cluster[shelves.market]]
    order = np.argsort(batch, kind="stable")
    found = Found.keeping(shelves.price, len(cluster))
    batches = np.split(order, np.flatnonzero(np.diff(batch[order])) + 1)

    def solve(items: Indices) -> Found | None:
        if (group[items] >= 0).any() or market_limits(config):
            return _batch(shelves.of(items), group[items], limits.of(items), ladders.of(items), config)
        return None

    # SciPy's solvers hold the interpreter's lock, so only processes help.
    for items, part in zip(batches, shared_map(solve, batches, threads=1), strict=True):
        if part is not None:
            found.price[items], found.binding[items], found.note[items] = part.price, part.binding, part.note
            markets = np.unique(shelves.market[items])
            found.market_binding[markets], found.market_note[markets] = part.market_binding, part.market_note
        advance(len(items))
    return found


def _batch(shelves: Shelves, group: Indices, limits: Limits, ladders: Ladders, config: PricingConfig) -> Found:
    choice = np.unique(np.append(group, -1), return_inverse=True)[1][:-1] - 1
    free = choice >= 0
    shared = limits.shared(choice + 1).of(np.arange(1, choice.max() + 2))
    usual = np.bincount(choice[free], np.maximum(shelves.price, shelves.cost)[free]) / np.bincount(choice[free])
    usual = np.clip(usual, shared.low, np.maximum(shared.high, shared.low))
    low, high = np.maximum(shared.low, usual / REACH), np.minimum(shared.high, usual * REACH)
    tie = ladders.ties(choice)
    problem = Problem(shelves, config, choice, low, np.maximum(low, high), clusters(shelves.market, tie), ladders)
    least, most = problem.ranges(problem.low, problem.high)
    problem = replace(problem, low=np.minimum(least, most), high=most)

    def of_items(values: NDArray, other: object) -> NDArray:
        return np.append(values, np.array([other], values.dtype))[choice]

    note = of_items(conflicts(shared, low, high, config.endings), "")
    binding = np.where(note != "", INFEASIBLE, "").astype(object)
    reach = np.where([low == shared.low, high == shared.high], np.nan, [low, high])
    ends = [of_items(end, np.nan) for end in reach]
    while True:
        left = replace(problem.holding(binding != ""), ladders=ladders.among(binding == ""))
        wanted, failed = best_continuous(left, shelves.price)
        if not (endless := np.isclose(wanted, ends, NEARLY, 0).any(axis=0) & (binding == "")).any():
            break
        endless = np.isin(tie, tie[endless]) & (binding == "")
        binding[endless], note[endless] = UNBOUNDED, NO_BEST
    price, ideal, unmet = _make_discrete(left, wanted, failed)

    market, moving = shelves.market, left.choice >= 0
    excess = left.excess(ideal)
    allowed = np.inf if config.max_changes is None else config.max_changes
    on_step = left.ladders.steps(left.ladders.excess(ideal) > -NEARLY).ends(len(price))
    binds = {
        CHANGES: (left.changes(price) >= allowed) & (left.changes(wanted) > allowed),
        INDEX: excess[:2].max(axis=0) > -NEARLY,
        UNITS: excess[2] > -NEARLY,
        LADDERS: shelves.total(1.0 * on_step) > 0,
    }
    names = of_items(shared.low_name, ""), of_items(shared.high_name, "")
    reasons = [
        (CHANGES, binds[CHANGES][market] & (price == shelves.price)),
        (names[1], ideal >= of_items(high, np.inf)),
        (names[0], ideal <= of_items(low, 0)),
        (LADDERS, np.isin(choice, choice[on_step])),
        (INDEX, binds[INDEX][market]),
        (UNITS, binds[UNITS][market]),
        (ENDINGS, bool(config.endings)),
    ]
    for label, holds in reversed(reasons):  # the first that holds is named
        binding = np.where(moving & holds, label, binding)
    market_binding = np.array([", ".join(compress(binds, own)) for own in zip(*binds.values(), strict=True)], object)
    market_note = np.full(len(market_binding), "", object)

    forcing = np.where(moving, limits.broken_by(shelves.price), "")
    for cluster in np.flatnonzero(unmet):
        items, markets = np.flatnonzero(left.item_cluster == cluster), left.cluster == cluster
        own = items[moving[items]]
        if failed[cluster]:
            missed = left.excess(wanted)[:, markets].max(axis=1)
            keys = [key for key, gap in ((INDEX, missed[:2].max()), (UNITS, missed[2])) if gap > -NEARLY]
            if missed[2] > TOLERANCE or missed[0] > TOLERANCE:
                keys += sorted(set(forcing[own]) - {""} or set(names[0][own]))
            if missed[1] > TOLERANCE:
                keys += sorted(set(forcing[own]) - {""})
        else:
            keys = [*market_limits(config), *sorted(set(forcing[own]) - {""}), *[ENDINGS] * bool(config.endings)]
        keys += [LADDERS] * bool(len(left.ladders.of(items)))
        keys += [SHARED] * bool(len(np.unique(choice[own])) < len(own)) + ["the prices kept"] * (len(own) < len(items))
        text = f"no prices meet all of: {', '.join(dict.fromkeys(keys))}"
        price[items], binding[own], note[own] = shelves.price[items], INFEASIBLE, text
        market_binding[markets], market_note[markets] = INFEASIBLE, text
    if (at_fault := _at_fault(left, wanted, failed)).any():
        on_ladder = ladders.ties(np.arange(len(price)))
        held = np.isin(on_ladder, on_ladder[at_fault[market]])
        others = _batch(shelves, np.where(held, -1, group), limits, ladders.among(~held), config)
        others.binding[held], others.note[held] = binding[held], note[held]
        others.market_binding[at_fault], others.market_note[at_fault] = INFEASIBLE, market_note[at_fault]
        return others
    return Found(price, binding, note, market_binding, market_note)


def _at_fault(problem: Problem, wanted: Floats, failed: Mask) -> Mask:
    """The markets that stop their cluster. If they keep their prices, the others may still be priced."""
    hopeless, cluster = hopeless_markets(problem), problem.cluster
    over = (problem.excess(wanted) > TOLERANCE).any(axis=0) & failed[cluster]
    at_fault = np.where(problem.any_in_cluster(hopeless)[cluster], hopeless, over)
    return at_fault & problem.any_in_cluster(~at_fault)[cluster]


def _make_discrete(problem: Problem, wanted: Floats, failed: Mask) -> tuple[Floats, Floats, Mask]:
    """The prices, what they were before rounding, and the clusters whose limits cannot be met."""
    price, ideal, unmet = wanted.copy(), wanted.copy(), failed.copy()
    config, items = problem.config, np.flatnonzero(~failed[problem.item_cluster])
    if not len(items) or not (config.endings or config.max_changes is not None):
        return price, ideal, unmet
    problem, wanted = problem.of(items), wanted[items]
    shelves, now = problem.shelves, problem.shelves.price

    def better(first: tuple[Floats, Mask], second: tuple[Floats, Mask]) -> tuple[Floats, Mask]:
        gain = np.bincount(problem.cluster, shelves.earnings(second[0]) - shelves.earnings(first[0]))
        swap = ~second[1] & (first[1] | (gain > 0))
        return np.where(swap[problem.item_cluster], second[0], first[0]), first[1] & second[1]

    best = wanted, np.zeros(problem.cluster.max() + 1, bool)
    if config.max_changes is not None:
        best = now, _not_allowed(problem)
        for _ in range(SELECTIONS):
            picked, missed = best_discrete(problem, best[0], wanted, rounded=False)
            tuned, _ = best_continuous(problem.holding(picked == now), picked)
            missed_after = missed | problem.missed(tuned)
            best = better(better(best, (picked, missed)), (tuned, missed_after))
    ideal[items] = best[0]
    if config.endings:
        best = better((now, _not_allowed(problem)), best_discrete(problem, best[0], wanted, rounded=True))
    price[items], unmet[~failed] = best
    return price, ideal, unmet


def _not_allowed(problem: Problem) -> Mask:
    """The clusters whose current prices break a limit."""
    now, config = problem.shelves.price, problem.config
    low, high, one = (problem.prices(values) for values in (problem.low, problem.high, now[problem.first]))
    broken = (now < low * (1 - SLACK)) | (now > high * (1 + SLACK)) | (now != one)
    broken |= off_ending(now, config.endings) & (problem.choice >= 0) & (config.max_changes is None)
    return problem.any_in_cluster(problem.shelves.total(1.0 * broken) > 0) | problem.missed(now)
