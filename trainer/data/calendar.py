"""The regular grid of periods that a table's times fall on."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trainer.data.arrays import from_numpy, to_numpy
from trainer.data.times import DAY, Times


@dataclass(frozen=True)
class Calendar:
    """Period `k` is at `start + k * step`, counted in `unit`s; `k` may lie outside `range(length)`.

    `unit` is `integer`, or the NumPy datetime unit `s`, `D` or `M`, counted from 1970. Weeks are `D` with step 7.
    """

    unit: str
    start: int
    step: int
    length: int
    lead: int | None = None  # a period takes in times from this many units before it; None: only its own time
    day_start: int = 0  # seconds from midnight to where one date ends and the next begins
    # How the table spelt its times, which does not change the grid:
    spelling: str = field(default="plain", compare=False)  # or timestamp, yyyymmdd, yyyyww, yyyymm
    month_day: int = field(default=1, compare=False)  # the day that names a month; 31 for its last
    timezone: str | None = field(default=None, compare=False)  # with one, seconds are counted in UTC

    def dates(self, periods: NDArray[np.integer]) -> NDArray[np.datetime64]:
        """When each period begins, in local time. Not for an integer calendar."""
        if self.unit == "s" and self.timezone:
            return to_numpy(pc.local_timestamp(self.times(periods))).astype("datetime64[us]").astype("datetime64[s]")
        return self._ticks(periods).astype(f"datetime64[{self.unit}]")

    @property
    def days(self) -> float | None:
        """A period's length in days, or None when times are plain integers."""
        return None if self.unit == "integer" else self.step * {"s": 1 / 86400, "D": 1.0, "M": 365.25 / 12}[self.unit]

    def times(self, periods: NDArray[np.integer]) -> pa.Array:
        """Each period's time as the table gave it: an integer, a date or a timestamp."""
        ticks = self._ticks(periods)
        if self.unit == "integer":
            return from_numpy(ticks)
        if self.unit == "s":
            return from_numpy(ticks * 10**6).view(pa.timestamp("us", self.timezone))
        if self.unit == "M":
            ticks = np.minimum(first_days(ticks) + self.month_day, first_days(ticks + 1)) - 1
        dates = from_numpy(ticks.astype(np.int32)).view(pa.date32())
        if self.spelling == "plain":
            return dates
        if self.spelling == "timestamp":
            stamps = dates.cast(pa.timestamp("us"))
            if self.timezone is None:
                return stamps
            return pc.assume_timezone(stamps, self.timezone, ambiguous="earliest", nonexistent="latest")
        if self.spelling == "yyyyww":
            return from_numpy(to_numpy(pc.iso_year(dates)) * 100 + to_numpy(pc.iso_week(dates)))
        months = to_numpy(pc.year(dates)) * 100 + to_numpy(pc.month(dates))
        return from_numpy(months if self.spelling == "yyyymm" else months * 100 + to_numpy(pc.day(dates)))

    def periods(self, times: Times) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """The period that each time falls in or follows, and whether it belongs to that period."""
        if self.unit != "integer" and not times.dated:
            times = decode_integers(times, self.spelling if self.spelling.startswith("yyyy") else "yyyymmdd")
        ticks = times.local
        if self.unit == "s" and self.timezone:
            ticks = times.universal if times.timezone else self._universal(times.local)
        elif self.unit in ("D", "M"):
            ticks = (ticks - self.day_start) // DAY
            ticks = months_of(ticks) if self.unit == "M" else ticks
        periods, remainder = np.divmod(ticks - self.start + (self.lead or 0), self.step)
        on_grid = (remainder == 0) | (self.lead is not None)
        return periods, times.valid & on_grid & (times.dated == (self.unit != "integer"))

    def describe(self) -> str:
        """The grid in words, for messages."""
        unit = {"integer": "", "s": " second(s)", "D": " day(s)", "M": " month(s)"}[self.unit]
        return f"every {self.step}{unit} from {self.times(np.zeros(1, np.int64)).cast(pa.string())[0]}"

    def _ticks(self, periods: NDArray[np.integer]) -> NDArray[np.int64]:
        return self.start + np.asarray(periods).astype(np.int64) * self.step

    def _universal(self, local: NDArray[np.int64]) -> NDArray[np.int64]:
        stamps = from_numpy(local).view(pa.timestamp("s"))
        return to_numpy(pc.assume_timezone(stamps, self.timezone, ambiguous="earliest", nonexistent="latest"))


def months_of(days: NDArray[np.int64]) -> NDArray[np.int64]:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def first_days(months: NDArray[np.int64]) -> NDArray[np.int64]:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def monday_of(days: NDArray[np.int64]) -> NDArray[np.int64]:
    return days - (days + 3) % 7


def decode_integers(times: Times, spelling: str) -> Times:
    """Integers such as 20240131, 202405 (a month) or 202452 (an ISO week) as dates."""
    numbers, day = np.divmod(times.local, 100) if spelling == "yyyymmdd" else (times.local, np.ones_like(times.local))
    year, number = np.divmod(numbers, 100)
    valid = times.valid & (year >= 1900) & (year < 2200) & (number >= 1)
    january = np.where(valid, year - 1970, 0) * 12
    if spelling == "yyyyww":
        days = monday_of(first_days(january) + 3) + 7 * (number - 1)
        valid &= days + 3 < first_days(january + 12)
    else:
        days = first_days(january + number - 1) + day - 1
        valid &= (number <= 12) & (months_of(days) == january + number - 1)
    return Times(True, days * DAY, days * DAY, valid)
