"""Rows whose units cannot be a quantity, such as a barcode in the wrong cell.

The model's spikes take in sales of some hundred times the usual, and real ones go that far. A row is an outlier only if
it is one of a few that a much wider gap parts from all the other sales of its series.
"""

from dataclasses import dataclass, field

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.ingest.record_buffer import run_starts
from trainer.data.team import Team

GAP, LEAST_UNITS = 1000, 10_000  # fewer units than this may be a slow seller's first wholesale order
BARCODE_GAP, BARCODE_UNITS = 100, 10_000_000  # the shortest barcodes have eight digits
FEW_ROWS, FEW_SHARE = 3, 0.1  # more large rows than both of these are a change in the series, not slips
ENOUGH_SALES = 3  # a series with fewer is compared with the largest sales of the other series


@dataclass(frozen=True)
class Outliers:
    series: Indices = field(default_factory=lambda: np.zeros(0, np.int32))  # by provisional code; one entry a row
    units: Floats = field(default_factory=lambda: np.zeros(0, np.float32))  # without their sign

    def among(self, series: Indices, units: Floats) -> Mask:
        """Which of these rows are outliers."""
        least = np.full(max(series.max(), self.series.max()) + 1, np.inf)
        np.minimum.at(least, self.series, self.units)
        return np.abs(units).astype(np.float32) >= least[series]


class OutlierSearch:
    def __init__(self) -> None:
        self._found = [Outliers()]
        self._tops = [(Outliers().series, Outliers().units, np.zeros(0, np.int8))]

    def add(self, series: Indices, units: Floats) -> None:
        """The rows of whole series, one series after another. A return counts by its size."""
        sold = units != 0
        if not sold.any():
            return
        series, units = series[sold], np.abs(units[sold]).astype(np.float32)
        starts = run_starts(series)
        counts, top = np.diff(starts, append=len(series)), np.maximum.reduceat(units, starts)
        self._tops.append((series[starts], top, np.minimum(counts, ENOUGH_SALES).astype(np.int8)))
        if (wide := _is_gap(np.minimum.reduceat(units, starts), top)).any():
            rows = np.repeat(wide, counts)
            self._found.append(_above_gaps(series[rows], units[rows]))

    def result(self, team: Team) -> Outliers:
        """Each of the team has added other series."""
        found = [each for part in team.gather(self._found) for each in part]
        tops = [each for part in team.gather(self._tops) for each in part]
        series, top, counts = map(np.concatenate, zip(*tops, strict=True))
        if (short := counts < ENOUGH_SALES).any():
            # One series' outlier must not hide another's.
            pool = np.repeat(top, np.where(np.isin(series, _joined(found).series), 0, counts))
            odd = short & np.isin(top, _above_gaps(np.zeros(len(pool), np.int32), pool).units)
            found.append(Outliers(series[odd], top[odd]))
        return _joined(found)


def _joined(found: list[Outliers]) -> Outliers:
    return Outliers(np.concatenate([each.series for each in found]), np.concatenate([each.units for each in found]))


def _is_gap(below: Floats, above: Floats) -> Mask:
    return (above >= np.maximum(GAP * below, LEAST_UNITS)) | (above >= np.maximum(BARCODE_GAP * below, BARCODE_UNITS))


def _above_gaps(series: Indices, units: Floats) -> Outliers:
    order = np.lexsort((units, series))
    series, units = series[order], units[order]
    starts = run_starts(series)
    counts = np.diff(starts, append=len(series))
    first, count, position = np.repeat(starts, counts), np.repeat(counts, counts), np.arange(len(series))
    below = position - first
    few = (count - below <= np.maximum(FEW_ROWS, FEW_SHARE * count)) & (count - below < below)
    opens = few & _is_gap(np.roll(units, 1), units)
    odd = np.maximum.accumulate(np.where(opens, position, -1)) >= first
    return Outliers(series[odd], units[odd])
