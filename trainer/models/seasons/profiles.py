"""The seasons that a fit found, as they are stored and looked up."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from trainer.array_types import Floats, Indices, Mask
from trainer.data.calendar import Calendar
from trainer.data.ids import match
from trainer.data.schema import Schema
from trainer.models.seasons.cycle import Cycle


def season_keys(schema: Schema) -> list[list[str]]:
    """The columns whose values may share a season: none, each level, each column that crosses them, and the ids."""
    levels = [schema.levels[:depth] for depth in range(len(schema.levels) + 1)]
    return [*levels, *([name] for name in (schema.survey.crossed if schema.survey else ())), schema.columns.series]


@dataclass(frozen=True)
class Seasons:
    """Row 0 of both tables is all zeros, and stands for no season.

    The methods take the calendar that their slots count in, which may start or end elsewhere than the fit's.
    """

    extent: Indices  # the start and length of the fit's calendar
    profile_row: Indices  # series x key, for `season_keys`
    profiles: Floats  # row x (cell, then phase): in log units, what other years say of a cell and all say of a phase
    off_row: Indices  # for each series
    off_shares: Floats  # row x phase: the share of years in which the series was not on sale

    @property
    def has_profiles(self) -> bool:
        return len(self.profiles) > 1

    def column(self, calendar: Calendar, series: Indices, slot: Indices) -> Floats:
        """Each row's seasonal profile."""
        column = np.zeros(len(slot), np.float32)
        if not self.has_profiles:
            return column
        cycle, slot = self._in_fit(calendar, slot)
        cell = cycle.cell(slot)
        place = np.where((slot >= 0) & (slot < cycle.calendar.length), cell, cycle.cells + cell % cycle.length)
        for of_series in self.profile_row.T:
            if (rows := of_series[series]).any():
                column += self.profiles.take(rows.astype(np.int64) * self.profiles.shape[1] + place)
        return column

    def off_share(self, calendar: Calendar, series: Indices, slot: Indices) -> Floats:
        """The chance that each row is out of its series' season."""
        if not (row := self.off_row[series]).any():
            return np.zeros(len(slot))
        cycle, slot = self._in_fit(calendar, slot)
        return self.off_shares[row, cycle.cell(slot) % cycle.length].astype(np.float64)

    def may_be_off(self, calendar: Calendar, series: Indices, slot: Indices) -> Mask:
        """The rows in an off season of any year, or within a cell of one: a season may end in the middle of a week."""
        reach, off = Cycle(calendar).periods_a_cell - 1, self.have_off_season(series)
        shares = [self.off_share(calendar, series[off], slot[off] + shift) for shift in {-reach, 0, reach}]
        off[off] = np.any(shares, axis=0)
        return off

    def periods_in_season(self, calendar: Calendar, series: Indices, first: Indices, end: Indices) -> Floats:
        """For each series, among the calendar's slots from `first` to before `end`."""
        cycle, slots = self._in_fit(calendar, np.arange(calendar.length))
        rows, at = np.unique(self.off_row[series], return_inverse=True)
        on_sale = 1 - self.off_shares[rows][:, cycle.cell(slots) % cycle.length]
        total = np.pad(np.cumsum(on_sale, axis=1, dtype=np.float32), ((0, 0), (1, 0)))
        return total[at, np.clip(end, 0, len(slots))] - total[at, np.clip(first, 0, len(slots))]

    def have_off_season(self, series: Indices) -> Mask:
        return self.off_row[series] > 0

    def of_others(self, others: pa.Table, series: pa.Table, schema: Schema) -> Self:
        """For other series than the fit's `series`. Each has the seasons of the values that it shares with those."""
        rows = np.zeros((others.num_rows, self.profile_row.shape[1]), np.int32)
        same = np.full(others.num_rows, -1)
        for at, names in enumerate(season_keys(schema)):
            given = set(names) <= set(others.column_names)
            same = match(others, series, names) if given else np.full(others.num_rows, -1)
            rows[:, at] = self.profile_row[same, at] * (same >= 0)
        return replace(self, profile_row=rows, off_row=self.off_row[same] * (same >= 0))

    def _in_fit(self, calendar: Calendar, slot: Indices) -> tuple[Cycle, Indices]:
        start, length = self.extent.tolist()
        return Cycle(replace(calendar, start=start, length=length)), slot + (calendar.start - start) // calendar.step
