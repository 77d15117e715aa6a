"""Which of the prices asked about are promotions, and which periods follow one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.models.pricing.promotions import Cuts, cuts_of, dip_periods, regular_prices, window_of
from trainer.posterior.fitted import Fitted
from trainer.posterior.storage.recent import read_recent


class Plan(NamedTuple):
    """Some rows that are asked about."""

    member: Indices
    slot: Indices
    log_price: Floats
    log_regular_price: Floats  # NaN where it is not given


def planned_cuts(fitted: Fitted, parts: Iterable[Plan]) -> Cuts:
    """For all rows, in their order.

    Without a regular price, a price below the series' last regular one is a promotion, unless the plan holds it for as
    long as the fit would have called lasting. A series that the run has not seen has only the cuts that are given.
    """
    calendar, recent = fitted.schema.calendar, read_recent(fitted.folder)
    assert calendar is not None and recent is not None
    empty = Plan(*np.zeros((2, 0), np.int64), *np.zeros((2, 0), np.float32))
    plan = Plan._make(np.concatenate(fields) for fields in zip(empty, *parts, strict=True))
    now, before = np.nan_to_num(np.minimum(plan.log_price - plan.log_regular_price, 0)), np.zeros(len(plan.slot))
    if not (known := plan.member < len(recent)).any():
        return Cuts(now, before)

    # The dearest row of each series and period, after one that stands for the series' last fitted period.
    series, window = np.unique(plan.member[known]), window_of(calendar)
    last = Plan(series, fitted.records(series, ["last_slot"])["last_slot"], *[recent["log_regular_price"][series]] * 2)
    rows = Plan._make(np.concatenate([old, new[known]]) for old, new in zip(last, plan, strict=True))
    key = (rows.member.astype(np.int64) << 33) + rows.slot
    order = np.lexsort((-rows.log_price, np.arange(len(key)) >= len(series), key))
    periods, first = np.unique(key[order], return_index=True)
    place, is_last = np.searchsorted(periods, key[len(series) :]), order[first] < len(series)
    rows = Plan._make(field[order[first]] for field in rows)

    regular = regular_prices(rows.member, rows.log_price, rows.log_regular_price, window)
    ceiling = np.maximum(recent["log_regular_price"][rows.member], _held_price(rows, max(window // 2, 2)))
    inferred = np.maximum(np.minimum(regular, ceiling), rows.log_price)
    cut = rows.log_price - np.where(np.isnan(rows.log_regular_price), inferred, regular)
    own = np.minimum(plan.log_price[known] - np.minimum(regular, ceiling)[place], 0)
    now[known] = np.where(np.isnan(plan.log_regular_price[known]), own, now[known])
    cut = np.where(is_last, recent["last_cut"][rows.member], cut)
    before[known] = cuts_of(rows.member, rows.slot, cut, dip_periods(calendar)).before[place]
    return Cuts(now, before)


def _held_price(rows: Plan, periods: int) -> Floats:
    """The highest price that each row's series has, or exceeds, in so many periods. Rows are sorted by series.

    A plan may raise the regular price, but a few dear weeks do not make the others promotions.
    """
    descending = rows.log_price[np.lexsort((-rows.log_price, rows.member))]
    first, end = (np.searchsorted(rows.member, rows.member, side) for side in ("left", "right"))
    return np.where(end - first >= periods, descending[np.minimum(first + periods, end) - 1], -np.inf)
