"""The time column as integers or as seconds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trainer.data.arrays import factorize, is_text, matches, spread, take, to_numpy, trim
from trainer.data.dates import WEEKS, counts_weeks, needs_order, parse_day, possible_orders
from trainer.data.table import Batch, InputTable
from trainer.errors import InputError

DAY = 86_400
_INTEGER = r"^-?\d{1,18}(\.0*)?$"
_STAMP = (
    r"(?i)^(?P<date>.*?)(?:(?:T|,? +)(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?"
    r"[ \x{202f}]?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|(?P<zone_hour>[+-]\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Times:
    """Plain integers or, if `dated`, seconds since 1970."""

    dated: bool
    local: NDArray[np.int64]  # as the clock on the wall showed
    universal: NDArray[np.int64]  # the same where no time zone is known
    valid: NDArray[np.bool_]
    timezone: str | None = None


def parse_times(values: pa.Array, order: Callable[[], str | None]) -> Times:
    """`order` is asked for the order of day and month only if a value needs it."""
    valid = to_numpy(values.is_valid())
    if pa.types.is_date(values.type):
        seconds = to_numpy(values.cast(pa.date32(), safe=False)).astype(np.int64) * DAY
        return Times(True, seconds, seconds, valid)
    if pa.types.is_timestamp(values.type):
        ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[values.type.unit]
        local = pc.local_timestamp(values) if values.type.tz else values
        return Times(True, to_numpy(local) // ticks, to_numpy(values) // ticks, valid, values.type.tz)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        numbers = to_numpy(values)
        valid = valid & (np.abs(numbers) < 2**62) & (numbers == np.floor(numbers))
        integers = np.where(valid, numbers, 0).astype(np.int64)
        return Times(False, integers, integers, valid)
    texts = trim(values.cast(pa.string()))
    whole_numbers = matches(texts, _INTEGER)
    if not whole_numbers.all():
        dated = _parse_stamps(texts, order)
        if (dated.valid & ~whole_numbers).sum() > (whole_numbers & ~dated.valid).sum():
            return dated
    integers = _integers(take(texts, np.where(whole_numbers, np.arange(len(texts)), -1)))
    return Times(False, integers, integers, whole_numbers)


class TimeReader:
    """Reads one column of times. `usual_order` settles day and month where the column itself does not."""

    def __init__(self, table: InputTable, name: str, usual_order: str | None = None) -> None:
        self.table, self.name = table, name
        self.order = table.options.date_order
        self._usual_order = usual_order

    def read(self, batch: Batch) -> tuple[Times, NDArray[np.signedinteger]]:
        """The batch's distinct times, and each row's index among them."""
        dictionary, indices = factorize(batch.columns[self.name])
        return parse_times(dictionary, lambda: self._settle_order(batch)), indices

    def _settle_order(self, batch: Batch) -> str:
        if self.order is None and (self._usual_order == WEEKS or counts_weeks(self._all_dates)):
            self.order = WEEKS
        if self.order is None:
            orders = possible_orders(self._all_dates)
            if len(orders) > 1 and self._usual_order not in orders:
                dictionary, indices = factorize(batch.columns[self.name])
                dates = _split(trim(dictionary)).field("date").to_pylist()
                unclear = np.array([len({parse_day(text or "", order) for order in orders}) > 1 for text in dates])
                problem = f"has no clear order of day and month. Set data.date_order to {' or '.join(orders)}."
                batch.refuse(spread(unclear, indices, False), self.name, problem)
                raise InputError(f"{self.table.label}, column {self.name!r} {problem}")
            self.order = self._usual_order if self._usual_order in orders else orders[0]
        assert self.order is not None
        return self.order

    @cached_property
    def _all_dates(self) -> set[str]:
        texts = (trim(values) for values in self.table.distinct(self.name) if is_text(values.type))
        return {text for values in texts for text in _split(values).field("date").unique().to_pylist() if text}


def _split(texts: pa.Array) -> pa.StructArray:
    return pc.extract_regex(texts, _STAMP)


def _parse_stamps(texts: pa.Array, order: Callable[[], str | None]) -> Times:
    fields = _split(texts)
    dates, indices = factorize(fields.field("date"))
    spelt = dates.to_pylist()
    settled = order() if any(map(needs_order, spelt)) else None
    parsed = [parse_day(text, settled) for text in spelt]
    days = spread(np.array([_NEVER if day is None else day for day in parsed], np.int64), indices, _NEVER)
    valid = (days != _NEVER) & to_numpy(fields.is_valid())
    hour, minute, second, zone_hour, zone_minute = (
        _integers(fields.field(name)) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = fields.field("half")
    hour = np.where(matches(half, "."), hour % 12 + 12 * matches(half, "(?i)p"), hour)
    local = np.where(valid, days, 0) * DAY + hour * 3600 + minute * 60 + second
    offset = zone_hour * 3600 + np.where(zone_hour < 0, -60, 60) * zone_minute
    return Times(True, local, local - offset, valid, "UTC" if matches(fields.field("zone"), ".").any() else None)


def _integers(texts: pa.Array) -> NDArray[np.int64]:
    """Zero where empty."""
    digits = pc.replace_substring_regex(texts, r"^\+|\.0*$", "")
    return to_numpy(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))
