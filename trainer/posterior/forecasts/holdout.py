"""Forecasting the rows that a fit was not shown, beside what was sold in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from trainer.data.arrays import from_numpy
from trainer.data.panel import Panel, Rows
from trainer.data.requests import Requests
from trainer.posterior.forecasts.forecaster import Forecaster, beside
from trainer.posterior.forecasts.scores import BASELINES, LEVELS, REPORTED, Scores, baselines
from trainer.posterior.predictor import Indices

HOLDOUT_COLUMNS = ("fold", "horizon", "actual", "censored", *BASELINES)
ROWS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Holdout:
    panel: Panel  # the whole table, coded as the fit's was
    fold: int
    origin: int  # the first slot held out
    horizon: int
    season: int

    def tables(self, forecaster: Forecaster, scores: Scores) -> Iterator[pa.Table]:
        """The fold's rows. Those whose sales were not cut short by a lack of stock are added to `scores`."""
        for asked, (rows, held) in zip(forecaster.encode(self._requests), self._chunks(), strict=True):
            mean, quantiles = forecaster.summarise(asked, LEVELS)
            simple = baselines(rows, held, self.origin, self.season, self.panel.schema.typical_units)
            actual = rows.units[held].astype(np.float64)
            censored = np.zeros(len(held), np.bool_) if rows.stockout is None else rows.stockout[held]
            if rows.availability is not None:
                censored = censored | (rows.availability[held] < 1)
            scores.add(actual[~censored], quantiles[~censored], {name: simple[name][~censored] for name in simple})
            columns = (np.full(len(held), self.fold), asked.slot - self.origin + 1, actual, censored, *simple.values())
            table = forecaster.table(asked, mean, quantiles[:, REPORTED])
            yield beside(table, dict(zip(HOLDOUT_COLUMNS, map(from_numpy, columns), strict=True)))

    def _requests(self) -> Iterator[Requests]:
        """Only what a planner knows beforehand: ids, times, prices and covariates."""
        schema = self.panel.schema
        assert schema.calendar is not None
        for rows, held in self._chunks():
            ids = {name: self.panel.series[name].take(from_numpy(rows.series[held])) for name in self._key_names}
            times = schema.calendar.times(rows.slot[held])
            yield Requests(
                keys=pa.Table.from_arrays([*ids.values(), times], [*ids, schema.columns.time]),
                slot=rows.slot[held],
                log_price=None if rows.log_price is None else rows.log_price[held],
                covariates=rows.covariates[held],
                availability=None,
                place=str,
            )

    @property
    def _key_names(self) -> list[str]:
        return self.panel.series.column_names

    def _chunks(self) -> Iterator[tuple[Rows, Indices]]:
        facts = self.panel.facts
        chunk = np.cumsum(facts.n_obs + 8 * np.minimum(facts.n_obs, self.horizon), dtype=np.int64) // ROWS_AT_ONCE
        for series in np.split(facts.index, np.flatnonzero(np.diff(chunk)) + 1):
            rows = self.panel.rows.take(series)
            if len(held := np.flatnonzero((rows.slot >= self.origin) & (rows.slot < self.origin + self.horizon))):
                yield rows, held
