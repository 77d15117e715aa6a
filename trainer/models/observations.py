"""A panel as a model sees it: what the engine and the NumPyro program are both fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trainer.data.hierarchy import Tree
from trainer.data.panel import Panel
from trainer.models.evidence import Evidence
from trainer.models.model import Model
from trainer.models.rivals import RivalPrices
from trainer.models.terms.base import Inputs, Matrix

VALUES_AT_ONCE = 1 << 21  # rows x columns: enough to amortise a read, too few to matter to a memory budget


@dataclass(frozen=True)
class ModelRows:
    """The rows of some series, one series after another."""

    counts: NDArray[np.integer]  # rows a series
    slot: NDArray[np.integer]
    units: NDArray[np.floating]  # in the model's unit
    log_price: NDArray[np.floating] | None
    columns: Matrix  # of the terms by row
    offset: NDArray[np.floating] | None
    censored: NDArray[np.bool_] | None


@dataclass(frozen=True)
class Observations:
    model: Model
    panel: Panel
    tree: Tree
    rivals: RivalPrices | None = None
    evidence: Evidence | None = None
    all_price_totals: Matrix | None = None  # `price_totals` summed over processes, when there are several

    @property
    def slots(self) -> int:
        calendar, customers = self.panel.schema.calendar, self.panel.customers
        return calendar.length if calendar is not None else len(customers)  # type: ignore[arg-type]

    @cached_property
    def row_width(self) -> int:
        return sum(len(term.columns) for term in self.model.terms if term.by_row)

    def of(self, series: NDArray[np.integer]) -> ModelRows:
        """The rows of series that this process owns."""
        facts, rows = self.panel.facts, self.panel.rows.take(series)
        own = np.searchsorted(facts.index, series)
        counts = facts.n_obs[own]
        centre = np.repeat(facts.mean_log_price[own].astype(np.float32), counts)
        rival_index = None
        if self.rivals is not None and rows.log_price is not None:
            rival_index = self.rivals.index(rows.series, rows.slot, rows.log_price - centre)
        return ModelRows(
            counts=counts,
            slot=rows.slot,
            units=rows.units / np.float32(self.model.unit),
            log_price=rows.log_price,
            columns=self.model.row_columns(Inputs(rows.slot, rows.log_price, centre, rows.covariates, rival_index)),
            offset=None if rows.availability is None else np.log(rows.availability),
            censored=rows.stockout,
        )

    @cached_property
    def price_totals(self) -> Matrix:
        """For each group, the number of this process's series and the sum of their mean log prices."""
        facts, group = self.panel.facts, self.tree.group
        return np.stack([np.bincount(group[facts.index], of, group.max() + 1) for of in (None, facts.mean_log_price)])

    def price_level(self, series: NDArray[np.integer]) -> NDArray[np.floating]:
        """How dear each series is for its group, in log price."""
        facts, totals = self.panel.facts, self.price_totals if self.all_price_totals is None else self.all_price_totals
        count, total = totals[:, self.tree.group[series]]
        return facts.mean_log_price[np.searchsorted(facts.index, series)] - total / count

    def evidence_on(self, members: NDArray[np.integer], level: int = -1) -> tuple[Matrix, Matrix]:
        """The precision and value of a direct observation of each coefficient; zero precision where there is none.

        Level 0 is the top of the hierarchy, and -1 the series.
        """
        precision, value = np.zeros((2, len(members), len(self.model.columns)))
        if self.evidence is not None:
            precision[:, self.model.elasticity] = self.evidence.precision[level][members]
            value[:, self.model.elasticity] = self.evidence.value[level][members]
        return precision, value

    def own_chunks(self) -> Iterator[NDArray[np.int32]]:
        """This process's series, in runs whose rows are few enough to hold at once."""
        facts = self.panel.facts
        chunk = np.cumsum(facts.n_obs, dtype=np.int64) * (1 + self.row_width) // VALUES_AT_ONCE
        yield from (part for part in np.split(facts.index, np.flatnonzero(np.diff(chunk)) + 1) if len(part))
