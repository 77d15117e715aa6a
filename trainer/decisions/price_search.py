"""Maximising many one-dimensional objectives at once, each within its limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Mask
from trainer.decisions.price_limits import SLACK, Limits, Texts, round_down, round_up

Objective = Callable[[Floats], Floats]
INFEASIBLE, UNBOUNDED, ENDINGS = "infeasible", "unbounded", "endings"
NO_BEST = "no price is best: set a limit in the direction that gains"
REACH = 1e4  # a limit further than this factor from the usual price is as good as none
GRID = 33
REFINEMENTS = 28
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Choice:
    price: Floats  # NaN where there is none
    binding: Texts
    note: Texts


def best_prices(objective: Objective, limits: Limits, usual: Floats, endings: Sequence[float]) -> Choice:
    """Where one side has no limit, the best local maximum.

    A Gaussian posterior leaves any elasticity possible, so that far enough out an expectation always rises again.
    """
    usual = np.clip(usual, limits.low, np.maximum(limits.high, limits.low))
    low, high = np.maximum(limits.low, usual / REACH), np.minimum(limits.high, usual * REACH)
    conflict = conflicts(limits, low, high, endings)
    crossed, high = low > high * (1 + SLACK), np.maximum(high, low)
    has_low, has_high = low == limits.low, crossed | (high >= limits.high)
    price, found = _peak(objective, low, high, has_low, has_high)
    binding = np.select([price == high, price == low], [limits.high_name, limits.low_name], "")

    if endings:
        first, last = round_up(low, endings), round_down(high, endings)
        last = np.maximum(first, last)
        nearest = round_down(price, endings), round_up(price, endings)
        ends = np.where(has_low, first, nearest[0]), np.where(has_high, last, nearest[1])
        price = _best(objective, [np.clip(candidate, first, last) for candidate in (*nearest, *ends)])
        binding = np.where((binding == "") | (price < nearest[0]) | (price > nearest[1]), ENDINGS, binding)

    failures = [conflict != "", ~found]
    outcomes = [np.array(outcome, object) for outcome in (INFEASIBLE, UNBOUNDED)]
    price, notes = np.where(np.any(failures, axis=0), np.nan, price), [conflict, np.array(NO_BEST, object)]
    return Choice(price, np.select(failures, outcomes, binding), np.select(failures, notes, ""))


def conflicts(limits: Limits, low: Floats, high: Floats, endings: Sequence[float]) -> Texts:
    """Why no price lies between these bounds, or an empty text."""
    crossed = np.where(
        limits.low_name == limits.high_name,
        "the group's prices are too far apart to meet within " + limits.low_name,
        limits.low_name + " needs a higher price than " + limits.high_name + " allows",
    )
    no_ending = round_up(low, endings) > round_down(high, endings) if endings else np.zeros(len(low), bool)
    between = np.where(no_ending, "no allowed ending lies between " + limits.low_name + " and " + limits.high_name, "")
    return np.where(low > high * (1 + SLACK), crossed, between)


def _peak(objective: Objective, low: Floats, high: Floats, has_low: Mask, has_high: Mask) -> tuple[Floats, Mask]:
    """The highest peak of a grid in log price, refined by golden section, and whether there is one."""
    grid, each = np.geomspace(low, high, GRID).clip(low, high), np.arange(len(low))
    values = np.stack([objective(prices) for prices in grid])
    edges = [np.where(closed, -np.inf, np.inf) for closed in (has_low, has_high)]
    around = np.vstack([edges[0], values, edges[1]])
    peaks = (values >= around[:-2]) & (values >= around[2:])
    at = np.where(peaks, values, -np.inf).argmax(axis=0)

    start, end = grid[np.maximum(at - 1, 0), each], grid[np.minimum(at + 1, GRID - 1), each]
    inner = start + _GOLDEN * (end - start)
    best = objective(inner)
    for _ in range(REFINEMENTS):  # `inner` stays nearer to `end`, which may be on either side
        probe = end + _GOLDEN * (start - end)
        value = objective(probe)
        better = value > best
        start, end = np.where(better, start, end), np.where(better, inner, probe)
        inner, best = np.where(better, probe, inner), np.maximum(value, best)
    gained = best - values[at, each] > SLACK * np.abs(best)
    return np.where(gained, inner, grid[at, each]), peaks[at, each]


def _best(objective: Objective, candidates: list[Floats]) -> Floats:
    return np.choose(np.argmax([objective(candidate) for candidate in candidates], axis=0), candidates)
