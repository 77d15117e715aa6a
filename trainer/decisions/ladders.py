"""Price ladders: limits on the ratio of two prices.

In logs they are a system of difference constraints (Cormen et al., Introduction to Algorithms, section 24.4). If any
prices meet them, so do the lowest prices that each item can take, and so do the highest. That holds with endings too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from trainer.array_types import Floats, Indices, Mask
from trainer.decisions.price_limits import inward, tightest

ROUNDING = 1e-9  # as a share of a price: a ladder that is missed by less is met
MOST_PASSES = 1_000  # each carries a bound one step along a ladder, or on to the next ending


@dataclass(frozen=True)
class Ladders:
    """For each step, `price[capped] <= ratio * price[cap]`. A least ratio is a step the other way round."""

    capped: Indices
    cap: Indices
    ratio: Floats
    words: np.ndarray  # each step as the user gave it

    @classmethod
    def none(cls) -> "Ladders":
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0, object))

    def __len__(self) -> int:
        return len(self.ratio)

    def steps(self, steps: Mask | Indices) -> "Ladders":
        return Ladders(self.capped[steps], self.cap[steps], self.ratio[steps], self.words[steps])

    def among(self, items: Mask) -> "Ladders":
        """The steps with both ends among these items."""
        return self.steps(items[self.capped] & items[self.cap])

    def of(self, items: Indices) -> "Ladders":
        """The same for items in ascending order, which are numbered afresh."""
        own = self.steps(np.isin(self.capped, items) & np.isin(self.cap, items))
        return Ladders(np.searchsorted(items, own.capped), np.searchsorted(items, own.cap), own.ratio, own.words)

    def ends(self, count: int) -> Mask:
        """Which of `count` items are on a step."""
        return np.bincount(np.append(self.capped, self.cap), minlength=count) > 0

    def excess(self, price: Floats) -> Floats:
        """The log of the factor by which each step is broken."""
        return np.log(price[self.capped] / (self.ratio * price[self.cap]))

    def broken(self, price: Floats) -> Mask:
        """The items on a step that these prices break."""
        return self.steps(self.excess(price) > ROUNDING).ends(len(price))

    def ties(self, group: Indices) -> Indices:
        """Numbers the sets of items that a shared price or a ladder joins. It is -1 where `group` is."""
        own, count = self.among(group >= 0), max(group.max(), 0) + 1
        links = coo_array((np.ones(len(own)), (group[own.capped], group[own.cap])), (count, count))
        return np.where(group >= 0, connected_components(links, directed=False)[1][group], -1)

    def room(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Each item's least and greatest price, if its neighbours' lie in these ranges."""
        least, most = np.zeros(len(low)), np.full(len(low), np.inf)
        np.maximum.at(least, self.cap, low[self.capped] / self.ratio)
        np.minimum.at(most, self.capped, high[self.cap] * self.ratio)
        return least, most

    def narrow(self, low: Floats, high: Floats, group: Indices, endings: Sequence[float] = ()) -> tuple[Floats, Floats]:
        """The part of each range that the ladders leave, where items of one `group` get one price.

        Where no prices meet the ladders, some range ends up empty.
        """
        for _ in range(MOST_PASSES if len(self) else 0):
            least, most = self.among(~is_empty(low, high)).room(low, high)
            rises, falls = least > low * (1 + ROUNDING), most < high * (1 - ROUNDING)
            if not (rises | falls).any():
                break
            least, most = inward(least, most, endings)
            low, high = tightest(np.where(rises, least, low), np.where(falls, most, high), group)
        return low, high

    def contradictions(self, count: int) -> Iterator[tuple[Indices, "Ladders"]]:
        """Each set of joined items whose ladders no prices can meet, with a circle of steps that shows it.

        This is Bellman and Ford's search for a negative cycle.
        """
        tie = self.ties(np.arange(count))
        level, last_step, falling = np.zeros(count), np.full(count, -1), np.zeros(0, np.intp)
        for _ in range(passes := np.bincount(tie).max()):
            allowed = level[self.cap] + np.log(self.ratio)
            steps = np.flatnonzero(allowed < level[self.capped] - ROUNDING)
            steps = steps[np.argsort(allowed[steps], kind="stable")]
            falling, lowest = np.unique(self.capped[steps], return_index=True)
            if not len(falling):
                return
            level[falling], last_step[falling] = allowed[steps[lowest]], steps[lowest]
        for item in falling[np.unique(tie[falling], return_index=True)[1]]:
            walk = [last_step[item]]
            for _ in range(2 * passes):  # The first half of the walk leads into the circle, and the second round it.
                walk.append(last_step[self.cap[walk[-1]]])
            yield np.flatnonzero(tie == tie[item]), self.steps(np.unique(walk[passes:]))


def is_empty(low: Floats, high: Floats) -> Mask:
    return low > high * (1 + ROUNDING)
