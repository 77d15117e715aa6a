"""Drawing balanced arms, and the precision that they will give."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from trainer.array_types import Floats, Indices
from trainer.price_tests.comparison import SURGE, Comparison, damped
from trainer.price_tests.regression import noise
from trainer.price_tests.sales import Totals

MOST_DRAWS, MOST_CELLS = 1000, 10**7
FEWEST_ACCEPTED = 20  # assignments as good as the one chosen, so that a small test is still left to chance
REHEARSALS = 12


def draw_arms(comparison: Comparison, stratum: Indices, sizes: Indices, rng: np.random.Generator) -> Indices:
    """An arm for every unit, with `sizes[arm]` in each.

    Units are sorted by stratum and sales, and dealt out at random within blocks of neighbours. Of many such deals the
    one is kept whose arms are closest in all that the readout adjusts for, which is known as rerandomisation.
    """
    usable, adjustment, count = comparison.usable, comparison.adjustment, int(sizes.sum())
    sold = np.zeros(count)
    sold[usable] = comparison.before(comparison.totals.quantity)
    order = np.lexsort((rng.random(count), sold, np.where(usable, stratum, -1)))
    turns = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    pattern = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(turns, kind="stable")]
    block = np.arange(count) // (2 * round(count / sizes.min()))
    log_ways = gammaln(np.bincount(block) + 1).sum() - gammaln(np.bincount(block * len(sizes) + pattern) + 1).sum()
    draws = min(np.exp(min(log_ways - np.log(FEWEST_ACCEPTED), np.log(MOST_DRAWS))), MOST_CELLS / count)
    loadings = adjustment.basis * np.sqrt(adjustment.weight)[:, None]

    def deal() -> Indices:
        arm = np.empty(count, np.intp)
        arm[order[np.argsort(block + rng.random(count))]] = np.roll(pattern, rng.integers(count))
        return arm

    def imbalance(arm: Indices) -> float:
        return sum(float((loadings[arm[usable] == each].sum(0) ** 2).sum()) / size for each, size in enumerate(sizes))

    return min((deal() for _ in range(max(int(draws), 1))), key=imbalance)


def longest_rehearsal(totals: Totals) -> int:
    return totals.open.shape[1] // 2


def sales_outcome(past: Comparison) -> Floats:
    """In units of log sales."""
    return damped(past.growth) / past.mean(np.minimum(past.growth, SURGE))


def price_outcome(past: Comparison) -> Floats:
    return past.price_change(np.zeros(len(past.usable)))


def expected_error(
    totals: Totals,
    stratum: Indices,
    assigned: Floats,
    periods: int,
    outcome: Callable[[Comparison], Floats] = sales_outcome,
) -> float | None:
    """The standard error of an outcome's slope, from tests rehearsed on the later half of the totals.

    `assigned` is each unit's change of log price, so for sales the slope is the elasticity if every unit complies.
    None if the units that sell are too few.
    """
    length = totals.open.shape[1]
    coming = Comparison.of(totals, stratum, length, periods)
    if coming is None or (contrast := coming.contrast(assigned)) is None:
        return None
    periods, variances = min(periods, longest_rehearsal(totals)), []
    still_selling = replace(totals, open=totals.open & coming.usable[:, None])
    for start in np.unique(np.linspace(length // 2, length - periods, REHEARSALS).astype(int)):
        past = Comparison.of(still_selling, stratum, int(start), periods)
        if past is not None and past.adjustment.freedom > 0 and past.growth.any():
            variances.append(noise(past.adjustment, outcome(past)) * past.usable.sum())
    # The influences hold the number of units, the sizes of their changes, and whatever imbalance is left.
    return float(np.sqrt(np.mean(variances) * (contrast.influence @ contrast.influence))) if variances else None
