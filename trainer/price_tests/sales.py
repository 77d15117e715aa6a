"""A table of sales, summed to the units that a test assigns: stores, zones or products."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Floats, Indices, Mask
from trainer.config import Columns, ReadOptions
from trainer.data.calendar import Calendar
from trainer.data.formats.input_table import InputTable
from trainer.data.formats.sources import Source
from trainer.data.ingest.read_panel import read_panel
from trainer.data.panel import Panel, Rows
from trainer.data.parsing.column_roles import price_column, roles

BLOCK_ROWS = 1 << 22
SLOW_SELLER = 10  # with fewer units than this in the periods that it sells, a period without a sale is no surprise


def id_columns(columns: Columns) -> list[str]:
    return list(dict.fromkeys([*columns.series, *columns.hierarchy, *columns.market]))


def open_sales(source: Source, columns: Columns, options: ReadOptions) -> InputTable:
    return InputTable(source, [name for _, name in roles(columns, False)], options, columns=columns)


@dataclass(frozen=True)
class Totals:
    """Arrays of units by periods."""

    quantity: Floats
    revenue: Floats
    profit: Floats | None  # None without costs
    open: Mask  # false where a unit's sales are not known, which is not the same as none
    basket: Floats  # the weight of the series whose price is known
    price: Floats  # their log prices less the usual ones, summed with those weights

    def of(self, units: Mask) -> Self:
        return replace(self, **{name: values[units] for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True)
class Sales:
    """A panel whose only instrument, if it has one, is the unit cost."""

    panel: Panel
    calendar: Calendar
    columns: Columns  # as the user's fit has them, whatever the panel adds to tell its units apart
    omits_zeros: bool

    @classmethod
    def read(cls, source: Source, keys: Sequence[str], columns: Columns, options: ReadOptions) -> Self:
        """`keys` are further columns that the series must carry."""
        series = [*columns.series, *(name for name in keys if name not in id_columns(columns))]
        wanted = replace(columns, series=series, covariates=[], attributes=[], instruments=[], regular_price=None)
        if price_column(columns):
            table = open_sales(source, replace(wanted, instruments=[columns.cost]), options)
            if table.has(columns.cost) or columns.cost != Columns().cost:
                table.require(columns.cost, "data.columns.cost")
                wanted = replace(wanted, instruments=[columns.cost])
        panel = read_panel(source, wanted, options)
        schema = panel.schema
        assert schema.calendar is not None
        omits_zeros = schema.counts and (schema.zeros_omitted or options.aggregate is not None)
        return cls(panel, schema.calendar, replace(columns, hierarchy=schema.columns.hierarchy), omits_zeros)

    @property
    def has_costs(self) -> bool:
        return bool(self.panel.schema.columns.instruments)

    def totals(self, series: Indices, unit: Indices, product: Indices, start: int, stop: int) -> Totals:
        """Sum these series over the periods before `stop`. `unit` and `product` have a code for every series.

        A price weighs as much as its series sold before `start`, times the period's lift of its product over all
        units. So a promotion that all arms share counts for what it sold, and no arm's response sets its own weights.
        """
        products, own_product = np.unique(product[series], return_inverse=True)
        quantity, revenue, profit, count, basket, price = np.zeros((6, int(unit.max()) + 1, stop))
        sold, usually_sold = np.zeros((2, len(products), stop))
        size, usual_price = np.zeros((2, len(series)))

        def add(total: Floats, row: Indices, period: Indices, values: Floats | float) -> None:
            np.add.at(total.reshape(-1), row.astype(np.intp) * stop + period, values)

        for block, member, rows in self._blocks(series, stop):
            cell, earlier, at = (unit[rows.series], rows.slot), rows.slot < start, block[member]
            units, log_price = rows.units.astype(np.float64), _log_price(rows)
            size[block] = _means(units, member, earlier, len(block))
            usual_price[block] = _means(log_price, member, earlier, len(block))
            add(count, *cell, 1.0)
            add(quantity, *cell, units)
            add(revenue, *cell, units * np.exp(log_price))
            if self.has_costs:
                add(profit, *cell, units * _margins(rows, member, len(block)))
            add(sold, own_product[at], rows.slot, units * (size[at] > 0))
            add(usually_sold, own_product[at], rows.slot, size[at])
        lift = ratio(sold, usually_sold)
        for block, member, rows in self._blocks(series, stop):
            cell, at = (unit[rows.series], rows.slot), block[member]
            weight = size[at] * lift[own_product[at], rows.slot]
            if rows.carried is not None:
                weight[rows.carried] = 0
            add(basket, *cell, weight)
            add(price, *cell, weight * (_log_price(rows) - usual_price[at]))
        known = count > 0
        if self.omits_zeros:
            slow = ratio(quantity[:, :start].sum(1), (quantity[:, :start] > 0).sum(1)) < SLOW_SELLER
            known |= slow[:, None] & np.logical_or.accumulate(known, axis=1) & known.any(0)
        return Totals(quantity, revenue, profit if self.has_costs else None, known, basket, price)

    def without_costs(self) -> int:
        """How many series have a cost in none of their rows."""
        blocks = self._blocks(np.arange(self.panel.series.num_rows), self.calendar.length)
        costed = sum(len(np.unique(member[~np.isnan(rows.instruments[:, 0])])) for _, member, rows in blocks)
        return self.panel.series.num_rows - costed

    def _blocks(self, series: Indices, stop: int) -> Iterator[tuple[Indices, Indices, Rows]]:
        """Positions in `series`, each row's place among those positions, and the rows."""
        step = max(1, BLOCK_ROWS // self.calendar.length)
        for first in range(0, len(series), step):
            block = np.arange(first, min(first + step, len(series)))
            rows = self.panel.rows.take(series[block])
            member, kept = np.repeat(block - first, self.panel.facts.n_obs[series[block]]), rows.slot < stop
            yield (block, member, rows) if kept.all() else (block, member[kept], rows.of(kept))


def ratio(top: NDArray[np.number], bottom: NDArray[np.number]) -> Floats:
    """Zero where there is nothing to divide by."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


def _log_price(rows: Rows) -> Floats:
    return np.zeros(len(rows.units)) if rows.log_price is None else rows.log_price.astype(np.float64)


def _means(values: Floats, member: Indices, counted: Mask, size: int) -> Floats:
    return ratio(np.bincount(member[counted], values[counted], size), np.bincount(member[counted], minlength=size))


def _margins(rows: Rows, member: Indices, size: int) -> Floats:
    """An empty cost is its series' mean cost. A series that has none earns nothing."""
    cost = rows.instruments[:, 0].astype(np.float64)
    known = ~np.isnan(cost)
    cost = np.where(known, cost, _means(cost, member, known, size)[member])
    return np.where(np.bincount(member[known], minlength=size)[member] > 0, np.exp(_log_price(rows)) - cost, 0.0)
