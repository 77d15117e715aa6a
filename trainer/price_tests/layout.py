"""How a test's units lie among the products and their groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from trainer.array_types import Indices
from trainer.data.arrow import from_numpy
from trainer.data.hierarchy import build_tree
from trainer.errors import InputError
from trainer.price_tests.sales import Sales, Totals, id_columns

MARKET, SERIES = "market", "series"
SMALLEST_STRATUM = 4


def codes(table: pa.Table, names: Sequence[str]) -> Indices:
    """Number the distinct combinations of these columns from 0."""
    return build_tree(table, list(names)).group


def determines(cause: Indices, effect: Indices) -> bool:
    """Whether the entries that agree in `cause` all agree in `effect`."""
    last = np.zeros(cause.max(initial=0) + 1, effect.dtype)
    last[cause] = effect
    return bool((last[cause] == effect).all())


def members(code: Indices, among: Indices) -> list[Indices]:
    """`among`, split by their codes."""
    ordered = among[np.argsort(code[among], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(code[ordered])) + 1)


@dataclass(frozen=True)
class Layout:
    """Units are places, such as stores or zones, that each sell the same products; or else they are products."""

    sales: Sales
    name: str  # the units' column
    keys: pa.Table  # that column, with a row for each unit
    unit: Indices  # series -> unit
    stratum: Indices  # unit -> the group that it is compared within, such as its region
    product_columns: list[str]  # what tells a place's products apart; none where the units are products
    product: Indices  # series -> product
    group_columns: list[str]  # what names a set of products that can be read out by itself, such as a category
    group: Indices  # series -> group
    scope: str  # what moves when all prices of a unit do: whole markets, or series against their rivals

    @classmethod
    def of(cls, sales: Sales, name: str) -> Self:
        table, columns = sales.panel.series, sales.columns
        if table[name].null_count:
            raise InputError(f"{table[name].null_count:,} series have an empty {name!r}. Give each its {name}.")
        unit = codes(table, [name])
        first = np.unique(unit, return_index=True)[1]
        others = {other: codes(table, [other]) for other in id_columns(columns) if other != name}
        above = [other for other, code in others.items() if determines(unit, code)]
        crossed = [other for other, code in others.items() if other not in above and not determines(code, unit)]
        groups = [other for other in others if other not in columns.series]
        if crossed and not _sets_price_levels(sales, unit):
            products = [other for other, code in others.items() if other in crossed or code.max() == 0]
            groups, scope = [other for other in groups if other in products], MARKET
        else:
            markets = [other for other in columns.market or columns.hierarchy if other not in crossed]
            markets = [other for other in markets if columns.market or other not in columns.series]
            scope = MARKET if markets and determines(codes(table, markets), unit) else SERIES
            products, groups = [], [other for other in groups if other in above]
        stratum = codes(table, above)[first]
        stratum = np.where(np.bincount(stratum)[stratum] < SMALLEST_STRATUM, 0, stratum + 1)
        keys = table.select([name]).take(from_numpy(first))
        return cls(
            sales, name, keys, unit, stratum, products, codes(table, products), groups, codes(table, groups), scope
        )

    def totals(self, series: Indices, start: int, stop: int) -> Totals:
        return self.sales.totals(series, self.unit, self.product, start, stop)


def _sets_price_levels(sales: Sales, unit: Indices) -> bool:
    """Prices differ more between products than between places, which tells the two apart whatever they are called."""
    level = sales.panel.facts.mean_log_price
    within = level - (np.bincount(unit, level) / np.bincount(unit))[unit]
    return bool(2 * (within @ within) < level.var() * (len(level) - unit.max() - 1))
