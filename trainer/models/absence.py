"""Zeros that are not demand: the shop was closed, or the product was not yet, or no longer, on the shelf.

A zero's surprise is minus the log of its probability as demand. Rows are left out of the fit when their surprises add
up to more than chance explains: over a group in one period, over a series' weekday, or along a run of zeros.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from trainer.array_types import Floats, Indices, Mask, Records
from trainer.data.panel import Rows

Numbers = Floats | Indices
SURPRISE = 10.0  # demand alone gives such zeros once in 22,000 tries
SIZE = 2.0  # of the negative binomial that judges a zero; real sales are seldom noisier, so absence is not overcalled
NEIGHBOURS = 13  # rows on each side of a run, whose lower mean is taken for the rate within it
STEEP_ELASTICITY = 3.0  # zeros at a raised price are demand if an elasticity this steep explains them
PRIOR_SALES = 20  # a series with fewer sales than this is judged more by its rate than by its own record of zeros
CLOSED_SHARE = 0.85  # of the weeks: a closed weekday may have a few special openings
# A row may be missing because its data are late, so a week without rows is no more surprising than this.
MISSING_WEEK = 2.5
WEEK = 7
RECENT = 26

FACTS = np.dtype(
    [
        ("closed_days", "u1"),  # bit d: it does not sell in slots that leave d when divided by 7
        ("launched", "?"),
        ("present", "<f4"),  # rows that were fitted
        ("absences", "<f4"),  # runs after its first sale that were left out
        ("returns", "<f4"),  # those that ended
        ("exposure", "<f4"),  # the sum over them of log(length / the length at which they showed)
        ("shown_after", "<f4"),  # and of the latter
        ("silent_for", "<f4"),  # periods since its last sale, if they are zeros
        ("silence", "<f4"),  # their surprise
        ("recent", "<f4"),  # rows that were no absence, among those of its last RECENT periods
        ("more_sales", "<f4"),  # if fitted given a sale: by what share it sold more often in them than the fit implies
    ]
)


class Sales(NamedTuple):
    """Rows sorted by series and slot."""

    counts: Indices
    slot: Indices
    units: Floats
    log_price: Floats | None
    exposure: Floats  # how much of the row could have sold: its availability, and 0 where it was sold out

    @property
    def member(self) -> Indices:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def of(self, rows: Mask) -> "Sales":
        counts = np.bincount(self.member[rows], minlength=len(self.counts))
        return Sales(counts, *(None if field is None else field[rows] for field in self[1:]))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Absence:
    rows: Mask
    facts: Records  # FACTS, for each series


def surprise_of(rate: Floats) -> Floats:
    return SIZE * np.log1p(rate / SIZE)


def exposure_of(rows: Rows) -> Floats:
    exposure = np.ones_like(rows.units) if rows.availability is None else np.minimum(rows.availability, 1)
    return exposure if rows.stockout is None else exposure * ~rows.stockout


def surprise_of_gap(missing: Numbers, rows: Numbers, periods: Numbers, days: float | None) -> Floats:
    """Of so many periods in a row without one, in a series that has `rows` in `periods`.

    Its chance of a row has Jeffreys' prior, so that a few rows say little of it. The first is no evidence.
    """
    hits, misses = rows - 0.5, np.maximum(periods - rows, 0) + 0.5
    surprise = betaln(hits, misses) - betaln(hits, misses + missing)
    return np.minimum(surprise, missing * MISSING_WEEK * min(days or WEEK, WEEK) / WEEK)


def is_recent(counts: Indices, slot: Indices, last_slot: Indices) -> Mask:
    return slot > np.repeat(last_slot, counts) - RECENT


def closures(sold: Floats, surprise: Floats) -> Mask:
    """Group x slot, from the sums over its series' rows. Small groups are closed when the whole table is."""
    return (sold == 0) & ((surprise > SURPRISE) | ((sold.sum(axis=0) == 0) & (surprise.sum(axis=0) > SURPRISE)))


def find_absence(sales: Sales, closed: Mask, everywhere: Mask, shut: Mask, weekly: bool) -> Absence:
    """`closed` marks the rows in a closure, and `everywhere` those in one of all groups. `weekly`: periods may be days.

    Rows that are `shut`, by a flag or by the season, are left out and say nothing of the others.
    """
    facts, member = np.zeros(len(sales.counts), FACTS), sales.member
    absent = shut | closed
    if not sales.units.all() or absent.any():
        rest = ~shut if shut.any() else slice(None)
        absent[rest] |= _unexplained(
            sales.of(~shut) if shut.any() else sales, closed[rest], everywhere[rest], weekly, facts
        )
        absent &= (np.bincount(member, ~absent) > 0)[member]  # every series keeps a row
    facts["present"] = sales.counts - np.bincount(member[absent], minlength=len(facts))
    facts["recent"] = np.bincount(
        member, ~absent & is_recent(sales.counts, sales.slot, sales.slot[np.cumsum(sales.counts) - 1]), len(facts)
    )
    return Absence(absent, facts)


def count_gaps(sales: Sales, days: float | None, counted: Mask, facts: Records) -> None:
    """Add the long runs of missing rows to the absences that ended, in the series that are `counted`.

    They show how long an absence lasts, but not how often a series leaves: rows are often missing for other reasons.
    """
    ends, missing = np.cumsum(sales.counts), np.diff(sales.slot) - 1
    missing[ends[:-1] - 1] = 0
    if not len(gaps := np.flatnonzero(missing > 0)):
        return
    owner, length = np.searchsorted(ends, gaps, "right"), missing[gaps]
    periods = sales.slot[ends - 1] - sales.slot[ends - sales.counts] + 1
    surprise = surprise_of_gap(length, sales.counts[owner], periods[owner], days)
    absent = counted[owner] & (surprise > SURPRISE)
    facts["returns"] += np.bincount(owner, absent, len(facts))
    facts["exposure"] += np.bincount(owner, absent * np.log((1 + 0.5 / length) * surprise / SURPRISE), len(facts))


def _unexplained(sales: Sales, closed: Mask, everywhere: Mask, weekly: bool, facts: Records) -> Mask:
    member = sales.member
    shut = everywhere | (_closed_weekdays(sales, member, closed, facts) if weekly else False)
    if (closed & ~shut).any():  # a group that goes on selling nothing is more likely a product that has gone
        rest = np.flatnonzero(~shut)
        pairs = (sales.units[rest[1:]] + sales.units[rest[:-1]] == 0) & (np.diff(member[rest]) == 0)
        shut[rest] = closed[rest] & ~np.append(pairs, False) & ~np.append(False, pairs)
    if not shut.any():
        return _runs(sales, facts)
    shut[~shut] = _runs(sales.of(~shut), facts)
    return shut


def _closed_weekdays(sales: Sales, member: Indices, closed: Mask, facts: Records) -> Mask:
    day = member * WEEK + sales.slot % WEEK
    rows, zeros, closings, units = (
        np.bincount(day, values, len(facts) * WEEK).reshape(-1, WEEK)
        for values in (None, sales.units == 0, closed, sales.units)
    )
    quiet = (zeros >= CLOSED_SHARE * rows) & (rows > 1)
    other_rows = np.maximum((rows * ~quiet).sum(axis=1), 1)
    # If it often sells nothing on other days too, zeros are less surprising than its rate suggests.
    often = -np.log(((zeros * ~quiet).sum(axis=1) + 0.5) / (other_rows + 1))
    each = np.minimum(surprise_of((units * ~quiet).sum(axis=1) / other_rows), often)[:, None]
    evidence = zeros * each - (rows - zeros) * np.log(np.maximum(rows, 1))
    shut = quiet & ((evidence > SURPRISE) | (closings >= CLOSED_SHARE * rows))
    facts["closed_days"] = shut @ (1 << np.arange(WEEK))
    return shut.ravel()[day] & (sales.units == 0)


def _runs(sales: Sales, facts: Records) -> Mask:
    member, zero, ends = sales.member, sales.units == 0, np.cumsum(sales.counts)
    rows = np.flatnonzero(zero)
    opens = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | (np.diff(member[rows], prepend=-1) > 0))
    if not len(opens):
        return zero
    first, length = rows[opens], np.diff(opens, append=len(rows))
    owner, after = member[first], first + length
    leading, trailing = first == (ends - sales.counts)[owner], after == ends[owner]
    windows = (
        (np.maximum(first - NEIGHBOURS, (ends - sales.counts)[owner]), first),
        (after, np.minimum(after + NEIGHBOURS, ends[owner])),
    )

    def beside(values: Floats) -> Floats:
        """The mean before and after each run; NaN where the series ends."""
        total = np.concatenate([[0], np.cumsum(values, dtype=np.float64)])
        return np.array([(total[b] - total[a]) / np.where(b > a, b - a, np.nan) for a, b in windows])

    rate = np.repeat(np.nan_to_num(np.fmin(*beside(sales.units))), length) * sales.exposure[rows]
    if sales.log_price is not None:
        usual = np.repeat(np.nan_to_num(np.fmax(*beside(sales.log_price))), length)
        rate *= np.exp(-STEEP_ELASTICITY * np.maximum(sales.log_price[rows] - usual, 0))
    sold = (sales.counts - np.bincount(owner, length, len(facts)))[owner]
    by_rate, absent = surprise_of(rate), leading
    # A few sales say little of a rate: a run is no more surprising than that all of them fell outside it.
    by_total = np.bincount(member, sales.units)[owner] * np.log1p(length / np.maximum(sales.counts[owner] - length, 1))
    # A series that often stops selling, as a wholesaler's lumpy one does, is less surprising when it stops again. The
    # second pass does not count the stops that the first found to be absences.
    for _ in range(2):
        stops = np.bincount(owner, ~absent, len(facts))[owner] - ~absent
        chance = (np.repeat(stops, length) + PRIOR_SALES * np.exp(-by_rate)) / np.repeat(sold + PRIOR_SALES, length)
        surprise = np.minimum(np.add.reduceat(np.minimum(by_rate, -np.log(chance + 1e-30)), opens), by_total)
        absent = leading | (surprise > SURPRISE)

    absent, span = surprise > SURPRISE, sales.slot[after - 1] - sales.slot[first] + 1
    counted, shown_after = absent & ~leading, np.maximum(span * SURPRISE / np.maximum(surprise, SURPRISE), 1.0)
    for name, values in {
        "launched": absent & leading,
        "absences": counted,
        "returns": counted & ~trailing,
        "exposure": counted * np.log((span + 0.5) / shown_after),
        "shown_after": counted * shown_after,
        "silent_for": trailing * span,
        "silence": trailing * surprise,
    }.items():
        facts[name] = np.bincount(owner, values, len(facts))
    zero[rows] = np.repeat(absent, length)
    return zero
