"""The best prices of many markets at once, were any price allowed between the bounds.

L-BFGS-B takes the bounds, and an augmented Lagrangian ladders and the limits on a market's index and units (Nocedal
and Wright, Numerical Optimization, chapter 17). A step costs time in proportion to the number of prices.
"""

import numpy as np
from scipy.optimize import Bounds, minimize

from trainer.array_types import Floats, Mask
from trainer.decisions.markets.demand import TINY
from trainer.decisions.markets.problem import TOLERANCE, Problem

PENALTIES = (30.0, 1e2, 3e2, 1e3, 3e3, 1e4, 1e4, 1e5, 1e5, 1e6, 1e7)  # one a round, until the limits are met
LEAST_SHARE = 1e-8  # of revenue, for scaling a price that hardly matters
OPTIONS = {"maxiter": 400, "ftol": 1e-13, "gtol": 1e-7, "maxcor": 6}
SAME_PRICE = 1e-9  # as a share: nearer than this to a bound or to the current price is rounding error


def best_continuous(problem: Problem, start: Floats) -> tuple[Floats, Mask]:
    """Every item's price, searched from `start`, and the clusters whose limits no prices meet."""
    hopeless = problem.any_in_cluster(hopeless_markets(problem))
    price = _search(problem, start, ~hopeless[problem.cluster])
    missed = problem.missed(price)
    for cluster in np.flatnonzero(missed & ~hopeless) if len(missed) > 1 else ():  # a neighbour may have been at fault
        items = np.flatnonzero(problem.item_cluster == cluster)
        price[items], (missed[cluster],) = best_continuous(problem.of(items), start[items])
    if (missed & ~hopeless).any() and not missed.all():
        items = np.flatnonzero(~missed[problem.item_cluster])
        price[items] = best_continuous(problem.of(items), price[items])[0]
    return price, missed | hopeless


def hopeless_markets(problem: Problem) -> Mask:
    """The markets with a limit that is missed at both ends of the range of prices."""
    shelves, (low, high) = problem.shelves, (problem.prices(end) for end in (problem.low, problem.high))
    selling = np.where(shelves.appeal.at(low) >= shelves.appeal.at(high), low, high)
    least = np.min([problem.excess(price) for price in (low, high, selling)], axis=0)
    return (least > TOLERANCE).any(axis=0)


def _search(problem: Problem, start: Floats, limited: Mask) -> Floats:
    if not len(problem.low):
        return problem.shelves.price.copy()
    shelves, market = problem.shelves, problem.shelves.market
    # Scaled by the root of its share of revenue, every price has about the same curvature.
    item_share = shelves.units_now * shelves.price / problem.cluster_revenue[market]
    share = problem.by_choice(item_share)
    scale, origin = np.sqrt(np.maximum(share, LEAST_SHARE)), shelves.price[problem.first]
    bounds = Bounds(*(scale * np.log(end / origin) for end in (problem.low, problem.high)))
    point = np.clip(scale * np.log(start[problem.first] / origin), bounds.lb, bounds.ub)
    weight, now = shelves.market_revenue / problem.cluster_revenue, shelves.earnings(shelves.price)
    inside = np.full((3, 1), TOLERANCE)
    inside[:2] = min(TOLERANCE, problem.index_limit or 0)
    multipliers: Floats = np.zeros((3, len(weight)))
    ladders = problem.ladders
    step_weight = np.maximum(np.minimum(item_share[ladders.capped], item_share[ladders.cap]), LEAST_SHARE)
    step_multipliers: Floats = np.zeros(len(ladders))

    def step_pulls(price: Floats, penalty: float) -> Floats:
        return np.maximum(step_multipliers + penalty * ladders.excess(price), 0)

    def pulls(price: Floats, penalty: float) -> Floats:
        return np.maximum(multipliers + penalty * (problem.excess(price) + inside), 0) * limited

    def loss(point: Floats, penalty: float) -> tuple[float, Floats]:
        price = problem.prices(origin * np.exp(point / scale))
        appeal, margin = shelves.appeal.at(price) + TINY, price - shelves.cost
        response = appeal * shelves.appeal.elasticity(price)
        total, earned = shelves.total(appeal), shelves.total(margin * appeal)
        growth = np.log(total / shelves.market_units)
        kept, pull = shelves.kept(growth), pulls(price, penalty)
        value = weight * (pull**2 - multipliers**2).sum(axis=0) / (2 * penalty)
        value -= (earned * kept - now) / problem.cluster_revenue
        kept /= problem.cluster_revenue
        on_total = kept * earned * (shelves.diversion - shelves.diversion_variance * growth)
        on_total -= weight * pull[2] * (1 - shelves.diversion)
        on_index = (pull[0] - pull[1]) / problem.cluster_revenue
        slope = (on_total / total)[market] * response + on_index[market] * shelves.units_now * price
        slope -= kept[market] * (price * appeal + margin * response)
        step_pull = step_pulls(price, penalty)
        on_steps = step_weight @ (step_pull**2 - step_multipliers**2) / (2 * penalty)
        np.add.at(slope, ladders.capped, step_weight * step_pull)
        np.subtract.at(slope, ladders.cap, step_weight * step_pull)
        return value.sum() + on_steps, problem.by_choice(slope) / scale

    for penalty in PENALTIES:
        point = minimize(loss, point, (penalty,), "L-BFGS-B", jac=True, bounds=bounds, options=OPTIONS).x
        chosen = origin * np.exp(point / scale)
        before = np.append(multipliers, step_multipliers)
        multipliers = pulls(problem.prices(chosen), penalty)
        step_multipliers = step_pulls(problem.prices(chosen), penalty)
        if np.abs(np.append(multipliers, step_multipliers) - before).max() <= penalty * TOLERANCE:
            break
    for end in (problem.low, problem.high, origin):
        chosen = np.where(np.abs(chosen / end - 1) < SAME_PRICE, end, chosen)
    # The penalties leave ladders broken by a hair, and a published list must meet them exactly.
    return problem.prices(problem.on_ladders(chosen)[0] if len(ladders) else chosen)
