"""A price path for each series that cannot have caused its real sales, nor been caused by them."""

import numpy as np
from numpy.random import Generator

from trainer.array_types import Floats, Indices
from trainer.data.panel import Rows

REACH = 0.3  # in log price; a wider path would thin most of the sales away
LEAST_VARIATION = 0.02  # sd of log price; a flatter path says next to nothing about an elasticity
INVENTED_CHANGES, INVENTED_SD = 12, 0.12  # over the calendar, and in log price: a list price that is reviewed at times


def usual_log_price(rows: Rows) -> Floats:
    """For each row, the median of its series' log prices; 0 in a table without them."""
    if rows.log_price is None:
        return np.zeros(len(rows.series))
    sizes = np.bincount(rows.series)
    ordered = rows.log_price[np.lexsort((rows.log_price, rows.series))].astype(np.float64)
    return ordered[(np.cumsum(sizes) - sizes + sizes // 2)[rows.series]]


def real_path(rows: Rows) -> Floats:
    """For each row, its log price less the usual one."""
    return np.zeros(len(rows.series)) if rows.log_price is None else rows.log_price - usual_log_price(rows)


def lenders(rows: Rows) -> Indices:
    """The series whose prices move enough to be borrowed."""
    path, sizes = real_path(rows).clip(-REACH, REACH), np.maximum(np.bincount(rows.series), 1)
    variance = np.bincount(rows.series, path**2) / sizes - (np.bincount(rows.series, path) / sizes) ** 2
    return np.flatnonzero(variance > LEAST_VARIATION**2)


def unrelated_path(rows: Rows, product: Indices, periods: int, rng: Generator) -> Floats:
    """For each row, a log price around 0: borrowed if any series has one to lend, and otherwise invented.

    Series with the same number in `product` get the same path.
    """
    able = lenders(rows)
    path = _borrowed(rows, product, able, periods, rng) if len(able) else _invented(rows, periods, rng)
    return path.clip(-REACH, REACH)


def _borrowed(rows: Rows, product: Indices, able: Indices, periods: int, rng: Generator) -> Floats:
    """A lender's prices, moved round the calendar by an eighth of it or more. Its last price fills its gaps."""
    count, least_shift, borrower = len(product), max(1, periods // 8), product[rows.series]
    lender = rng.choice(able, count)[borrower]
    shift = rng.integers(least_shift, periods - least_shift, count, endpoint=True)[borrower]
    cells = rows.series.astype(np.int64) * periods + rows.slot
    latest = np.searchsorted(cells, lender * periods + (rows.slot + shift) % periods, side="right") - 1
    first = np.searchsorted(rows.series, np.arange(count))[lender]
    return real_path(rows)[np.maximum(latest, first)]


def _invented(rows: Rows, periods: int, rng: Generator) -> Floats:
    changes = (rng.random(len(rows.series)) < INVENTED_CHANGES / periods) | (np.diff(rows.series, prepend=-1) > 0)
    return rng.normal(0.0, INVENTED_SD, int(changes.sum()))[np.cumsum(changes) - 1]
