"""Reading the cells that a fit and a prediction have in common: periods, prices, covariates, availability."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Mask
from trainer.config import Columns
from trainer.data.arrow import spread
from trainer.data.calendar import Calendar
from trainer.data.formats.input_table import Batch, InputTable
from trainer.data.limits import MAX_MAGNITUDE, MAX_PERIODS
from trainer.data.parsing.covariates import level_codes
from trainer.data.parsing.numbers import NumberReader, is_missing
from trainer.data.parsing.times import TimeReader
from trainer.data.schema import Covariate


class CellReader(NumberReader):
    """Empty cells come back as NaN or flagged. A cell that cannot be read is an error in the `needed` rows."""

    def __init__(
        self, table: InputTable, columns: Columns, covariates: Sequence[Covariate], times: TimeReader | None
    ) -> None:
        numeric = [columns.units, columns.price, columns.log_price, columns.revenue, columns.availability]
        numeric += [columns.regular_price, *columns.instruments]
        numeric += [covariate.name for covariate in covariates if covariate.levels is None]
        super().__init__(table, [name for name in numeric if name is not None and table.has(name)])
        self._covariates, self._times = covariates, times

    def slots(self, batch: Batch, calendar: Calendar, needed: Mask) -> tuple[NDArray[np.int32], Mask]:
        """Each row's period, and whether its time is empty."""
        assert self._times is not None
        name = self._times.name
        times, indices = self._times.read(batch)
        periods, on_grid = calendar.periods(times)
        near = (periods >= -MAX_PERIODS) & (periods < calendar.length + MAX_PERIODS)
        slots = spread(np.where(near, periods, 0).astype(np.int32), indices, 0)
        if (on_grid & near).all() and not batch.columns[name].null_count:
            return slots, np.zeros(batch.size, np.bool_)
        empty = is_missing(batch.columns[name])
        self._times.refuse_unreadable(batch, ~spread(times.valid, indices, True) & ~empty & needed)
        for good, problem in [
            (on_grid, f"is not one of the periods, which come {calendar.describe()}. Use a time on that grid."),
            (near, f"is over {MAX_PERIODS:,} periods from the fitted ones. Correct it."),
        ]:
            batch.refuse(~spread(good, indices, True) & ~empty & needed, name, problem)
        return slots, empty

    def days(self, batch: Batch, calendar: Calendar) -> NDArray[np.int32]:
        """Each row's local date, in days since 1970."""
        assert self._times is not None
        times, indices = self._times.read(batch)
        return spread(calendar.local_days(times).astype(np.int32), indices, 0)

    def prices(self, batch: Batch, key: str, name: str, needed: Mask) -> NDArray[np.float64]:
        """The column that `key` names, as money."""
        values = self.numbers(batch, name, needed)
        if key != "log_price":
            return values
        too_large = np.abs(values) > np.log(MAX_MAGNITUDE)
        batch.refuse(too_large & needed, name, "is too large for a log price. Name it in data.columns.price instead.")
        return np.exp(np.where(too_large, np.nan, values))

    def instruments(self, batch: Batch, names: Sequence[str], needed: Mask) -> NDArray[np.float32]:
        """Rows x instruments; all NaN for one that the table lacks."""
        values = np.full((batch.size, len(names)), np.nan, np.float32)
        for column, name in enumerate(names):
            if name in batch.columns:
                values[:, column] = np.where(needed, self.numbers(batch, name, needed), np.nan)
        return values

    def availability(self, batch: Batch, name: str, needed: Mask) -> NDArray[np.float64]:
        values = self.numbers(batch, name, needed)
        outside = (values < 0) | (values > 1 + 1e-6)
        batch.refuse(outside & needed, name, "is not a share between 0 and 1. Divide percentages by 100.")
        return np.minimum(values, 1)

    def covariates(self, batch: Batch, needed: Mask) -> NDArray[np.float64]:
        """Rows x covariates: numbers as they stand, text as indices into its levels."""
        values = np.empty((batch.size, len(self._covariates)))
        for column, covariate in enumerate(self._covariates):
            if covariate.levels is None:
                values[:, column] = self.numbers(batch, covariate.name, needed)
            else:
                values[:, column] = level_codes(batch, covariate.name, covariate.levels)
        return values
