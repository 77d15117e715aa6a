"""Telling a promotion's cut from a lasting change of price."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from trainer.array_types import Floats, Indices
from trainer.data.calendar import Calendar

LONGEST_CUT_DAYS = 49  # a price that stays down for seven weeks has become the regular one
LEAST_CUT = -np.log(0.95)  # smaller dips are rounding, or a changing mix of shops and packs
DIP_DAYS = 7  # shoppers who stocked up stay away for about a week
LOPSIDED = 2.0  # dips over bumps, from which a table has promotions
FEWEST_CUTS, RAREST_CUTS = 30, 0.01  # rows, and their share: fewer may be chance, and hardly move an elasticity
DEEPEST = 0.5  # in logs: a mistyped price counts for no more than a deep cut


class Cuts(NamedTuple):
    """Log price less log regular price, so never above 0."""

    now: Floats
    before: Floats  # its mean over the periods whose dip this one feels


def window_of(calendar: Calendar) -> int:
    """Rows. Integer periods count as weeks."""
    return max(3, round(LONGEST_CUT_DAYS / (calendar.days or 7.0))) | 1


def dip_periods(calendar: Calendar) -> int:
    return max(1, round(DIP_DAYS / max(calendar.days or 7.0, 1.0)))


def regular_prices(series: Indices, log_price: Floats, given: Floats | None, window: int) -> Floats:
    """For rows sorted by series and slot. Where none is given, it is the price with its short dips filled in.

    A row is in a dip if every window that holds it has a higher price. Nobody knows when in a dip the regular price
    changed, so it runs straight between the prices on either side: either of them alone would bias the lasting
    elasticity. A price above the regular one is no promotion, so it is its own regular price.
    """
    if given is not None and not np.isnan(given).any():
        return np.maximum(given, log_price)
    member = np.cumsum(np.diff(series, prepend=series[:1]) != 0)
    place = np.arange(len(series)) + member + 1
    line = np.full(len(series) + member.max(initial=0) + 2, np.inf, log_price.dtype)  # no window spans two series
    line[place] = log_price
    filled = minimum_filter1d(maximum_filter1d(line, window), window)[place]
    if (short := np.isinf(filled)).any():
        filled[short] = np.maximum.reduceat(log_price, np.flatnonzero(np.diff(member, prepend=-1)))[member[short]]
    known = np.where(filled - log_price >= LEAST_CUT, np.nan, log_price)
    known = known if given is None else np.where(np.isnan(given), known, given)
    return np.maximum(_interpolated(known, member, filled), log_price)


def _interpolated(values: Floats, member: Indices, otherwise: Floats) -> Floats:
    """Each NaN on the line between its series' values on either side, or level with the only one."""
    gaps, known = np.flatnonzero(np.isnan(values)), np.flatnonzero(~np.isnan(values))
    if not len(gaps) or not len(known):
        return np.where(np.isnan(values), otherwise, values)
    at = np.searchsorted(known, gaps)
    before, after = known[np.maximum(at - 1, 0)], known[np.minimum(at, len(known) - 1)]
    before, after = (
        np.where(member[before] == member[gaps], before, after),
        np.where(member[after] == member[gaps], after, before),
    )
    line = values[before] + (values[after] - values[before]) * (gaps - before) / np.maximum(after - before, 1)
    values = values.copy()
    values[gaps] = np.where(member[before] == member[gaps], line, otherwise[gaps])
    return values


def cuts_of(series: Indices, slot: Indices, cut: Floats, periods: int) -> Cuts:
    """For rows sorted by series and slot. A period without a row had no cut."""
    keys = (np.cumsum(np.diff(series, prepend=series[:1]) != 0) << 33) + slot.astype(np.int64)
    total = np.concatenate([[0], np.cumsum(cut, dtype=np.float64)])
    return Cuts(cut, ((total[:-1] - total[np.searchsorted(keys, keys - periods)]) / periods).astype(cut.dtype))


def dips_and_bumps(series: Indices, log_price: Floats, window: int) -> Floats:
    """For rows sorted by series and slot: the squares of prices below their running median, and of those above it.

    Then come the number of rows below it, and of all rows.
    """
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    counts = np.diff(starts, append=len(series))
    centred = log_price - np.repeat(np.add.reduceat(log_price, starts, dtype=np.float64) / counts, counts)
    distance = np.clip(centred - median_filter(centred, 2 * window - 1), -DEEPEST, DEEPEST)
    dips, bumps = distance[distance <= -LEAST_CUT], distance[distance >= LEAST_CUT]
    return np.array([dips @ dips, bumps @ bumps, len(dips), len(series)])


def shows_cuts(sums: Floats) -> bool:
    """From `dips_and_bumps`. Prices that only wander go as far above their median as below it; promotions do not."""
    dips, bumps, count, rows = sums
    return bool(dips > LOPSIDED * bumps and count >= max(FEWEST_CUTS, RAREST_CUTS * rows))
