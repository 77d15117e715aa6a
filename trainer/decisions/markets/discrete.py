"""Picking each price from a few, to meet endings or a limit on the number of changes.

An option is valued by what its markets would gain if it alone were taken. The limits are linear in the options, so
where the best of each breaks one, the cluster is a small integer program for HiGHS.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array

from trainer.array_types import Floats, Indices, Mask
from trainer.decisions.ladders import Ladders, is_empty
from trainer.decisions.markets.demand import TINY
from trainer.decisions.markets.problem import Problem
from trainer.decisions.price_limits import SLACK, inward, round_down, round_up, tightest

OPTIONS = {"node_limit": 200, "mip_rel_gap": 0.01, "presolve": False}  # a limit of time would not be repeatable
IN_THOUSANDTHS = 1e3  # HiGHS's tolerances are absolute, and near ours


@dataclass(frozen=True)
class _Cells:
    """For each pair of a choice and a market that it touches."""

    choice: Indices
    market: Indices
    uses: Floats  # 3 x cell x option: of the market's index, of its appeal (both against now), and of its changes


def best_discrete(problem: Problem, around: Floats, wanted: Floats, rounded: bool) -> tuple[Floats, Mask]:
    """Every item's price, and the clusters whose limits no options meet.

    Options are valued at the prices `around`, and lie near those `wanted`, at the bounds, and in between.
    """
    options = _options(problem, around, wanted, rounded)
    value, cells = _appraise(problem, around, options)
    low, high = _ranges(problem)
    picked = _greedy(problem, value, cells)
    taken = cells.uses[:, np.arange(len(cells.choice)), picked[cells.choice]]
    used = np.stack([np.bincount(cells.market, use, len(problem.cluster)) for use in taken])
    failed = problem.any_in_cluster(((used < low - SLACK) | (used > high + SLACK)).any(axis=0))
    if len(problem.ladders):
        failed |= problem.missed(problem.prices(options[np.arange(len(picked)), picked]))
    for cluster in np.flatnonzero(failed):
        own = np.flatnonzero(problem.cluster[cells.market] == cluster)
        choices, ladders = np.unique(cells.choice[own]), problem.ladders
        steps = ladders.steps(problem.item_cluster[ladders.cap] == cluster)
        clashes = _clashes(steps, np.searchsorted(choices, problem.choice), options[choices])
        if len(own) and (found := _program(value, cells, own, low, high, clashes)) is not None:
            picked[choices], failed[cluster] = found, False
    price = problem.prices(options[np.arange(len(picked)), picked])
    return price, failed | problem.missed(price)


def _options(problem: Problem, around: Floats, wanted: Floats, rounded: bool) -> Floats:
    """Choice x option; NaN for none. The first is the current price, which need not have an ending to be kept."""
    endings, low, high = problem.config.endings, problem.low, problem.high
    now, around, wanted = (price[problem.first] for price in (problem.shelves.price, around, wanted))
    may_keep = (now >= low * (1 - SLACK)) & (now <= high * (1 + SLACK)) & (problem.config.max_changes is not None)
    if rounded:
        below, above = round_down(around, endings), round_up(around, endings)
        further = round_down(below - 1e-6, endings), round_up(above + 1e-6, endings)
        others = [below, above, *further, *(way(at, endings) for way in (round_down, round_up) for at in (now, wanted))]
        low, high = round_up(low, endings), round_down(high, endings)
    else:
        others = [around, wanted, (now + wanted) / 2, low, high]
    if len(problem.ladders):
        # The first two are whole lists that meet the ladders. The third suits a price whose neighbours stay.
        room = tightest(*problem.ladders.room(problem.shelves.price, problem.shelves.price), problem.choice + 1)
        beside_now = inward(room[0][problem.first], room[1][problem.first], endings if rounded else ())
        others += [*problem.on_ladders(around, rounded), np.clip(wanted, *beside_now)]
    options = np.column_stack([np.where(may_keep, now, np.nan), *(np.clip(price, low, high) for price in others)])
    repeated = np.tril(options[:, :, None] == options[:, None], -1).any(axis=2)
    return np.where(repeated, np.nan, options)


def _appraise(problem: Problem, around: Floats, options: Floats) -> tuple[Floats, _Cells]:
    """Each option's gain over `around`, as a share of its cluster's revenue."""
    shelves, free, markets = problem.shelves, problem.free, len(problem.cluster)
    pairs, cell = np.unique(problem.choice[free].astype(np.int64) * markets + shelves.market[free], return_inverse=True)
    choice, market = np.divmod(pairs, markets)
    appeal = shelves.appeal.at(around) + TINY
    earned = (around - shelves.cost) * appeal
    total, all_earned = shelves.total(appeal)[market], shelves.total(earned)[market]
    before = shelves.earnings(around)[market]

    def by_cell(values: Floats) -> Floats:
        return np.bincount(cell, values[free], len(pairs)).astype(np.float64)

    value, uses = np.zeros(options.shape), np.zeros((3, len(pairs), options.shape[1]))
    for at, option in enumerate(options.T):
        price = problem.prices(np.where(np.isnan(option), problem.low, option))
        new = shelves.appeal.at(price) + TINY
        growth = np.log(np.maximum(total + by_cell(new - appeal), TINY) / shelves.market_units[market])
        after = (all_earned + by_cell((price - shelves.cost) * new - earned)) * shelves.kept(growth, market)
        value[:, at] = np.bincount(choice, (after - before) / problem.cluster_revenue[market], len(options))
        uses[0, :, at] = by_cell(shelves.units_now * (price - shelves.price)) / shelves.market_revenue[market]
        uses[1, :, at] = by_cell(new - shelves.units_now) / shelves.market_units[market]
        uses[2, :, at] = by_cell(1.0 * (price != shelves.price))
    return np.where(np.isnan(options), -np.inf, value), _Cells(choice, market, uses)


def _ranges(problem: Problem) -> tuple[Floats, Floats]:
    """3 x market: the least and the most of each use."""
    config = problem.config
    low, high = np.full((3, len(problem.cluster)), -np.inf), np.full((3, len(problem.cluster)), np.inf)
    if problem.index_limit is not None:
        low[0], high[0] = -problem.index_limit, problem.index_limit
    if config.min_units:
        low[1] = np.expm1(np.minimum(np.log(config.min_units) / np.maximum(1 - problem.shelves.diversion, 1e-6), 20))
    if config.max_changes is not None:
        high[2] = config.max_changes
    return low, high


def _greedy(problem: Problem, value: Floats, cells: _Cells) -> Indices:
    """The best option of each choice, but for those that gain too little to be among a market's few changes."""
    picked, most = value.argmax(axis=1), problem.config.max_changes
    if most is None or len(cells.choice) != len(problem.free) or len(cells.choice) != len(picked):
        return picked
    order = np.lexsort((value[:, 0] - value.max(axis=1), cells.market))
    rank = np.arange(len(order)) - np.searchsorted(cells.market[order], cells.market[order])
    beyond = order[rank >= most]
    picked[beyond[np.isfinite(value[beyond, 0])]] = 0
    return picked


def _clashes(ladders: Ladders, choice: Indices, options: Floats) -> coo_array:
    """Sets of options of which at most one may be taken (set x offered option).

    A step has one for each option of its capped price: the options from that one up, and those of its cap that are too
    low for them.
    """
    steps = np.unique(np.stack([choice[ladders.capped], choice[ladders.cap], ladders.ratio]), axis=1)
    (capped, cap), ratio, offered = steps[:2].astype(np.intp), steps[2], ~np.isnan(options)
    column, level = np.cumsum(offered).reshape(offered.shape) - 1, options[capped][:, :, None]
    sides = options[capped][:, None] >= level, is_empty(level, (ratio[:, None] * options[cap])[:, None])
    rows, columns = [], []
    for end, side in zip((capped, cap), sides, strict=True):
        step, at, option = np.nonzero(side)
        rows.append(step * options.shape[1] + at)
        columns.append(column[end[step], option])
    entries = np.concatenate(rows), np.concatenate(columns)
    return coo_array((np.ones(len(entries[0])), entries), (len(ratio) * options.shape[1], offered.sum()))


def _program(
    value: Floats, cells: _Cells, own: Indices, low: Floats, high: Floats, clashes: coo_array
) -> Indices | None:
    """The options of one cluster's choices, in their order."""
    choices, choice = np.unique(cells.choice[own], return_inverse=True)
    markets, market = np.unique(cells.market[own], return_inverse=True)
    value, kinds = value[choices], np.flatnonzero(np.isfinite(low[:, 0]) | np.isfinite(high[:, 0]))
    offered = np.isfinite(value)
    column = np.cumsum(offered).reshape(offered.shape) - 1
    (owner, option), (cell, cell_option) = np.nonzero(offered), np.nonzero(offered[choice])
    rows = [owner, *(len(choices) + at * len(markets) + market[cell] for at in range(len(kinds)))]
    columns = [np.arange(len(owner)), *[column[choice[cell], cell_option]] * len(kinds)]
    entries = [np.ones(len(owner)), *(IN_THOUSANDTHS * cells.uses[kind, own[cell], cell_option] for kind in kinds)]
    limits = (np.append(np.ones(len(choices)), IN_THOUSANDTHS * end[kinds][:, markets]) for end in (low, high))
    matrix = coo_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))))
    gain = IN_THOUSANDTHS * (value - np.where(offered[:, :1], value[:, :1], 0))[offered]
    constraints = [LinearConstraint(matrix, *limits), LinearConstraint(clashes, ub=1)]
    found = milp(-gain, integrality=1, bounds=(0, 1), constraints=constraints, options=dict(OPTIONS))
    return None if found.x is None else option[found.x > 0.5]
