"""Where a table's zeros and gaps fall, which tells weights from counts and a scanner export from a full panel."""

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Indices
from trainer.data.growing import with_room
from trainer.data.team import Team

MAX_ZEROS_KEPT = 1 << 21  # the latest ones stand for the rest, which bounds memory whatever the order of the rows
WEEK = 7
CLOSED_WEEKS = 0.9  # a weekday without a sale in this share of weeks is closed, but for a few special openings


class ZeroStatistics:
    """Arrays by series are indexed by provisional code, and may be longer than there are series."""

    def __init__(self, periods: int) -> None:
        self._periods = periods
        self._first_sale, self._last_sale = np.zeros(0, np.int32), np.zeros(0, np.int32)
        self._sales, self._logs, self._squares = np.zeros(0), np.zeros(0), np.zeros(0)
        self.rows_in, self._zeros_in = np.zeros(periods, np.int64), np.zeros(periods, np.int64)
        self._zeros = [np.zeros(0, np.int64)]  # series * periods + slot
        self._kept_from, self._team = 0, Team()

    def add(self, series: Indices, slot: NDArray[np.int32], units: NDArray[np.float32]) -> None:
        size, sold = int(series.max()) + 1, units > 0
        self._first_sale, self._last_sale = (
            with_room(self._first_sale, size, self._periods),
            with_room(self._last_sale, size),
        )
        self._sales, self._logs, self._squares = (
            with_room(sums, size) for sums in (self._sales, self._logs, self._squares)
        )
        np.add.at(self.rows_in, slot, 1)
        if not sold.all():
            self._add_zeros(series[~sold], slot[~sold])
            series, slot, units = series[sold], slot[sold], units[sold]
        logs = np.log(units).astype(np.float64)
        np.minimum.at(self._first_sale, series, slot)
        np.maximum.at(self._last_sale, series, slot)
        for sums, values in ((self._sales, 1.0), (self._logs, logs), (self._squares, logs**2)):
            np.add.at(sums, series, values)

    def include_others(self, team: Team) -> None:
        """Each process has added the rows of its own series. From now on all must ask the same questions."""
        self.rows_in, self._zeros_in, self._team = team.total(self.rows_in), team.total(self._zeros_in), team

    def _add_zeros(self, series: Indices, slot: NDArray[np.int32]) -> None:
        np.add.at(self._zeros_in, slot, 1)
        kept = slot >= self._kept_from
        self._zeros.append(series[kept].astype(np.int64) * self._periods + slot[kept])
        if sum(map(len, self._zeros)) > 2 * MAX_ZEROS_KEPT:
            self._forget_early_zeros()

    def _forget_early_zeros(self) -> NDArray[np.int64]:
        self._kept_from = int(np.count_nonzero(np.cumsum(self._zeros_in[::-1]) > MAX_ZEROS_KEPT))
        zeros = np.concatenate(self._zeros)
        self._zeros = [zeros[zeros % self._periods >= self._kept_from]]
        return self._zeros[0]

    @property
    def periods_without_sale(self) -> int:
        """Summed over the series, between each one's first sale and its last; they may or may not have rows."""
        return int(self._team.total((self._last_sale - self._first_sale + 1 - self._sales)[self._sales > 0].sum()))

    @property
    def spread_of_sales(self) -> float:
        """The standard deviation of the log of positive units around each series' own mean."""
        squares = self._squares - self._logs**2 / np.maximum(self._sales, 1)
        total, free = self._team.total(np.array([squares.sum(), self._sales.sum() - np.count_nonzero(self._sales)]))
        return float(np.sqrt(max(total, 0) / max(free, 1)))

    def chance_pauses(self) -> tuple[int, int]:
        """How many runs of zeros look like chance, and the number of sales in the periods that were examined.

        A run does not if it opens or ends its series, starts when most series sell nothing, or recurs every week.
        """
        zeros = np.sort(self._forget_early_zeros())
        series, slot = np.divmod(zeros, self._periods)
        share = self._zeros_in / np.maximum(self.rows_in, 1)
        usual = self._zeros_in.sum() / self.rows_in.sum()
        closed = (share > (1 + usual) / 2) & (self.rows_in > 2)
        starts = np.diff(zeros, prepend=-2) > 1
        inside = (slot > self._first_sale[series]) & (slot < self._last_sale[series])
        weekday = series * WEEK + slot % WEEK
        periods = (self._last_sale - np.maximum(self._first_sale, self._kept_from) + 1)[series]
        weekly = np.bincount(weekday, inside)[weekday] >= np.maximum(CLOSED_WEEKS * (periods // WEEK), 2)
        sales = (self.rows_in - self._zeros_in)[self._kept_from :].sum()
        return int(self._team.total(np.count_nonzero(starts & inside & ~closed[slot] & ~weekly))), int(sales)
