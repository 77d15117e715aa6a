"""Which products' prices a test really moved, and so which elasticities it can tell."""

from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.price_tests.comparison import Comparison
from trainer.price_tests.layout import SERIES, Layout, members

FALSE_ALARMS = 0.01  # the chance that any product is taken to have moved, where none did
LEAST_COMPLIANCE = 0.1  # a smaller share of the assigned change is no move, however well it is measured
MOST_UNMOVED = 0.25  # of a group's sales, for it to have moved as a whole


@dataclass(frozen=True)
class Tested:
    """A group whose prices moved together, or a product that moved against its rivals."""

    columns: list[str]  # that name it
    series: Indices
    scope: str


def find_tested(layout: Layout, assigned: Floats, listed: Mask, start: int, stop: int) -> tuple[list[Tested], Indices]:
    """What was tested, and all series of the same groups in the test's units. Only prices decide, never sales."""
    inside = np.flatnonzero(~np.isnan(assigned[layout.unit]) if layout.product_columns else listed)
    moved, unmoved = _moves(layout, assigned, np.flatnonzero(listed), start, stop)
    unmoved |= ~np.isin(np.arange(len(moved)), layout.product[listed])
    sold, tested, with_rivals = layout.sales.panel.facts.total_units, [], []
    for group in members(layout.group, inside):
        product = layout.product[group]
        if sold[group] @ unmoved[product] <= MOST_UNMOVED * sold[group].sum() and listed[group].any():
            tested.append(Tested(layout.group_columns, group, layout.scope))
        elif len(changed := group[moved[product]]):
            tested += [Tested(layout.product_columns, each, SERIES) for each in members(layout.product, changed)]
        else:
            continue
        with_rivals.append(group)
    return tested, np.concatenate(with_rivals)


def _moves(layout: Layout, assigned: Floats, listed: Indices, start: int, stop: int) -> tuple[Mask, Mask]:
    """The products whose prices credibly followed the assignment, and those that credibly went under half as far."""
    count = int(layout.product.max()) + 1
    compliance, upper, p_value = np.zeros(count), np.full(count, np.inf), np.ones(count)
    products = members(layout.product, listed)
    for series in products if count > 1 else []:
        comparison = Comparison.of(layout.totals(series, start, stop), layout.stratum, start, stop - start, False)
        if comparison and (contrast := comparison.contrast(assigned)):
            product, change = layout.product[series[0]], comparison.price_change(assigned)
            slope = contrast.slope(change)
            compliance[product], upper[product], p_value[product] = slope.value, slope.upper, contrast.p_value(change)
    moved = (p_value < FALSE_ALARMS / len(products)) & (compliance > LEAST_COMPLIANCE)
    if not moved.any():
        return np.isin(np.arange(count), layout.product[listed]), moved
    unmoved = upper < np.median(compliance[moved]) / 2
    return moved & ~unmoved, unmoved
