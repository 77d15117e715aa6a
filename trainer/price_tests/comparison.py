"""Each unit's sales in some periods, against what its own past and the other units lead one to expect."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.price_tests.regression import ROUNDING, Adjustment, Contrast, Estimate
from trainer.price_tests.sales import Totals, ratio

SHORTEST_HALF_LIFE = 8  # of a baseline, in periods; a longer test has a baseline as long as itself
TIME_SCALES = 4  # recent sales are those of a quarter of that time, and history reaches back four times as far
UNITS_A_COVARIATE, MOST_COVARIATES = 5, 10
FEWEST_UNITS = 4
NEWTON_STEPS = 50
SURGE = 2  # sales beyond this multiple of the baseline count by their logarithm


def damped(growth: Floats) -> Floats:
    """One product that sells a hundred times its baseline, as in its season, must not decide a test."""
    return np.minimum(growth, SURGE) + SURGE * np.log(np.maximum(growth / SURGE, 1))


@dataclass(frozen=True)
class Comparison:
    """All that is adjusted for is known before the window, so the prices in it cannot have touched it."""

    usable: Mask  # the units that sold lately and have sales in the window; all other arrays are of those
    totals: Totals
    window: slice
    exposure: Floats  # units x periods: what is common to all units in the period, or 0 where sales are not known
    memory: Floats  # each earlier period's weight in a baseline
    adjustment: Adjustment

    @classmethod
    def of(cls, totals: Totals, stratum: Indices, start: int, periods: int, adjust: bool = True) -> Self | None:
        """The window may lie beyond the totals, for a test that is yet to come. None if too few units are usable."""
        half_life, window = max(periods, SHORTEST_HALF_LIFE), slice(start, start + periods)
        # A period in which nothing sold, as in a gap of the table, does not age those before it.
        sold = (totals.open * totals.quantity)[:, :start] > 0
        age = (sold.any(0).sum() - sold.any(0).cumsum()) / half_life
        lately = sold[:, age < 1].any(1)
        usable = lately & (totals.open[:, window].any(1) | (start >= totals.open.shape[1]))
        if usable.sum() < FEWEST_UNITS:
            return None
        totals, stratum = totals.of(usable), stratum[usable]
        size = totals.quantity[:, :start].sum(1) / totals.open[:, :start].sum(1)
        exposure = totals.open * ratio(totals.quantity.sum(0), size @ totals.open)
        quantity, past = totals.quantity[:, :start], exposure[:, :start]
        memory, recent, history = (0.5 ** (age * speed) for speed in (1, TIME_SCALES, 1 / TIME_SCALES))
        baseline = (quantity @ memory) / (past @ memory)

        # A unit counts for less the more its sales have strayed, and the fewer periods its baseline rests on.
        strays = np.where(past > 0, ratio(quantity, past) / baseline[:, None] - 1, 0)
        variance = (strays**2 @ history) / ((past > 0) @ history)
        weight = ((past > 0) @ memory) / (variance + np.median(variance) + ROUNDING)
        weight /= weight.mean()
        plain = Adjustment.of(weight, stratum, np.zeros((len(weight), 0)))
        count = min((plain.freedom + 1) // UNITS_A_COVARIATE, MOST_COVARIATES) if adjust else 0
        if count == 0:
            return cls(usable, totals, window, exposure, memory, plain)

        # The principal components of past sales tell which units move together, as those of one town do.
        paths = (past > 0) * (strays - ((strays @ history) / ((past > 0) @ history))[:, None]) * np.sqrt(history)
        left, sizes, _ = np.linalg.svd(plain.residuals(paths), full_matrices=False)
        components = (left * sizes)[:, :count] / np.sqrt(weight)[:, None]
        momentum = (quantity @ recent) / (past @ recent) / baseline
        covariates = np.column_stack([momentum, np.log(baseline), components])[:, :count]
        return cls(usable, totals, window, exposure, memory, Adjustment.of(weight, stratum, covariates))

    def contrast(self, assigned: Floats) -> Contrast | None:
        """`assigned` has a value for every unit, usable or not."""
        return Contrast.of(self.adjustment, assigned[self.usable])

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.adjustment.weight))

    def before(self, values: Floats) -> Floats:
        """Each unit's baseline of these totals, for an exposure of 1."""
        start = self.window.start
        return (values[:, :start] @ self.memory) / (self.exposure[:, :start] @ self.memory)

    def during(self, values: Floats) -> Floats:
        return ratio(values[:, self.window].sum(1), self.exposure[:, self.window].sum(1))

    @property
    def growth(self) -> Floats:
        """The quantity sold as a multiple of the baseline."""
        return self.during(self.totals.quantity) / self.before(self.totals.quantity)

    @property
    def usual_price(self) -> Floats:
        start = self.window.start
        return ratio(self.totals.price[:, :start] @ self.memory, self.totals.basket[:, :start] @ self.memory)

    def price_change(self, assigned: Floats) -> Floats:
        """In logs. A unit that shows no price in the window, as it sold nothing, is taken to be like its arm."""
        basket = self.totals.basket[:, self.window].sum(1)
        change = ratio(self.totals.price[:, self.window].sum(1), basket) - self.usual_price
        arm, known = np.unique(assigned[self.usable], return_inverse=True)[1], basket > 0
        return np.where(known, change, ratio(np.bincount(arm, change * known), np.bincount(arm, known))[arm])

    def elasticity(self, assigned: Floats) -> Estimate | None:
        """The elasticity that, once undone at the prices charged, leaves the arms alike. None if there is none."""
        contrast, growth, price = self.contrast(assigned), self.growth, self.price_change(assigned)
        if contrast is None or contrast.slope(price).lower < ROUNDING:
            return None
        price, elasticity = price - self.mean(price), 0.0
        for _ in range(NEWTON_STEPS):
            undone = growth * np.exp(-elasticity * price)
            if (step := contrast.quotient(damped(undone), price * np.minimum(undone, SURGE))) is None:
                return None
            if abs(step.value) < ROUNDING:
                return step.times(1, plus=elasticity)
            longest = 1 / np.abs(price).max()
            elasticity += float(np.clip(step.value, -longest, longest))
        return None
