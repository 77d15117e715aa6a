"""Statistics of the whole table, gathered as its rows stream past and independent of their order."""

import math
from collections.abc import Sequence
from copy import copy
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from trainer.data.arrow import from_texts, spread
from trainer.data.growing import with_room
from trainer.data.hashing import Hashes, hash_columns, hash_ids
from trainer.data.ingest.record_buffer import Records, field_names
from trainer.data.ingest.zero_statistics import ZeroStatistics
from trainer.data.schema import Covariate
from trainer.data.team import Team

# Weights have zeros because few customers come. That also makes their sales uneven, and it pauses them at random.
UNEVEN_SALES = 0.35  # sd of log units; the number of customers alone gives over 0.45 if one period in 100 has none
CHANCE_PAUSES = 0.01  # for each period with a sale
SMALL_SALES = 0.01  # share of rows with 1 to 3 units; below it, hardly a period would have sold nothing


class TableStatistics:
    """`rows` and `hashes` are indexed by provisional series code, and may be longer than there are series.

    With `periods` 0, zeros are not studied.
    """

    def __init__(self, covariates: Sequence[Covariate], periods: int) -> None:
        self._periods, self._zeros = periods, ZeroStatistics(periods)
        self.rows, self.hashes = np.zeros(0, np.int64), np.zeros(0, np.uint64)
        self._sold = np.zeros(0, np.bool_)
        self.first_slot, self.last_slot = 2**31, -(2**31)
        self._covariates = [_CovariateStatistics(covariate) for covariate in covariates]
        self._log_price = self._log_units = 0.0
        self._positive = self._small = self._divisor = 0
        self._whole, self._least, self._most = True, math.inf, 0.0

    def add(self, records: Records, slot_hashes: NDArray[Any]) -> None:
        """`slot_hashes` identify each row's period or customer."""
        series, units, names = records["series"].astype(np.intp), records["units"].copy(), field_names(records)
        self._make_room(int(series.max()) + 1)
        np.add.at(self.rows, series, 1)
        self.first_slot = min(self.first_slot, int(records["slot"].min()))
        self.last_slot = max(self.last_slot, int(records["slot"].max()))
        sold = units > 0
        self._sold[series[sold]] = True
        self._add_sales(units[sold])
        if self._periods:
            self._zeros.add(series, records["slot"], units)

        content = [slot_hashes, units, *(records[name] for name in ("stockout", "availability") if name in names)]
        if "price" in names:
            content.append(records["price"].astype(np.float32))
            self._log_price += float(np.log(records["price"]).sum())
        if "regular_price" in names:
            content.append(np.nan_to_num(records["regular_price"]).astype(np.float32))
        if "instruments" in names:
            content += [np.where(np.isnan(values), np.inf, values + 0) for values in records["instruments"].T]
        content += [
            statistics.add(records["covariates"][:, column]) for column, statistics in enumerate(self._covariates)
        ]
        np.add.at(self.hashes, series, hash_columns(content))

    def include_others(self, team: Team, series: int) -> None:
        """Each process has added the rows of its own series: every so many of the `series` codes."""
        self._make_room(series)
        process, processes = team.share
        for values in (self.rows, self.hashes, self._sold):
            for other, theirs in enumerate(team.gather(values[process:series:processes].copy())):
                values[other:series:processes] = theirs
        merges = {"first_slot": min, "last_slot": max, "_least": min, "_most": max, "_whole": all}
        merges |= {"_divisor": np.gcd.reduce} | dict.fromkeys(("_log_price", "_log_units", "_positive", "_small"), sum)
        parts = team.gather(({name: getattr(self, name) for name in merges}, self._covariates))
        for name, merge in merges.items():
            setattr(self, name, merge([numbers[name] for numbers, _ in parts]))  # type: ignore[operator]
        self._covariates = [
            reduce(_CovariateStatistics.merged, same) for same in zip(*(p[1] for p in parts), strict=True)
        ]
        self._zeros.include_others(team)

    def _make_room(self, series: int) -> None:
        self.rows, self.hashes, self._sold = (with_room(own, series) for own in (self.rows, self.hashes, self._sold))

    def _add_sales(self, units: NDArray[np.float32]) -> None:
        if len(units) == 0:
            return
        self._positive += len(units)
        self._small += int(np.count_nonzero(units <= 3))
        self._log_units += float(np.log(units, dtype=np.float64).sum())
        self._least, self._most = min(self._least, float(units.min())), max(self._most, float(units.max()))
        self._whole = self._whole and bool((units == np.rint(units)).all())
        exact = units[units <= 2**24] if self._whole and self._divisor != 1 else units[:0]  # beyond, float32 is even
        for piece in (exact[:1000], exact[1000:]):
            if self._divisor != 1:
                self._divisor = int(np.gcd.reduce(piece.astype(np.int64), initial=self._divisor))

    @property
    def rows_by_period(self) -> NDArray[np.int64]:
        return self._zeros.rows_in

    @property
    def zero_rows(self) -> int:
        return int(self.rows.sum()) - self._positive

    @property
    def lacks_zeros(self) -> bool:
        """Whether periods without a sale seem left out. Closed days leave gaps too, but not among slow sellers."""
        slow = self._small >= max(10, SMALL_SALES * self._positive) and self._least == 1 < self._most
        return slow and not self.zero_rows and self.counts and self._zeros.periods_without_sale > 0

    @property
    def counts(self) -> bool:
        """Whether units count items. Whole numbers do not if they are weights in a small unit, such as grams."""
        if not self._whole or self._most <= self._least:
            return self._whole
        if self._divisor > 1 and self._positive >= 20:
            return False
        zeros = int(self.rows[self._sold].sum()) - self._positive
        if self._small >= 0.05 * zeros or self._zeros.spread_of_sales < UNEVEN_SALES:
            return True
        pauses, sales = self._zeros.chance_pauses()
        return pauses < max(10, CHANCE_PAUSES * sales)

    @property
    def typical_units(self) -> float:
        return _settle(math.exp(self._log_units / max(self._positive, 1)))

    @property
    def typical_price(self) -> float:
        return _settle(math.exp(self._log_price / int(self.rows.sum())))

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return tuple(statistics.coding() for statistics in self._covariates)


class _CovariateStatistics:
    def __init__(self, covariate: Covariate) -> None:
        self._covariate = covariate
        self._level_hashes = hash_ids(from_texts(covariate.levels or ()))
        self._seen = np.zeros(len(self._level_hashes) + 1, np.bool_)
        self._count, self._origin, self._mean, self._squares, self._is_flag = 0, 0.0, 0.0, 0.0, True

    def add(self, values: NDArray[np.float64]) -> Hashes | NDArray[np.float64]:
        """Returns what stands for each value in the fingerprint."""
        if self._covariate.levels is not None:
            codes = values.astype(np.intp)
            self._seen[codes] = True
            return spread(self._level_hashes, codes, 0)
        if self._count == 0:
            self._origin = float(values[0])
        self._is_flag = self._is_flag and bool(((values == 0) | (values == 1)).all())
        offsets = values - self._origin
        mean = float(offsets.mean())
        self._include(len(values), mean, float(np.square(offsets - mean).sum()))
        # Forty bits tell apart values near a million, and forgive a last digit lost in a round trip through text.
        return ((values + 0.0).view(np.uint64) + np.uint64(1 << 11)) >> np.uint64(12)

    def merged(self, other: Self) -> Self:
        both = copy(self if self._count else other)
        both._seen, both._is_flag = self._seen | other._seen, self._is_flag and other._is_flag
        if self._count and other._count:
            both._include(other._count, other._origin - self._origin + other._mean, other._squares)
        return both

    def _include(self, count: int, mean: float, squares: float) -> None:
        shift, total = mean - self._mean, self._count + count
        self._squares += squares + shift**2 * self._count * count / total
        self._mean += shift * count / total
        self._count = total

    def coding(self) -> Covariate:
        name, levels = self._covariate.name, self._covariate.levels
        if levels is not None:
            return Covariate(name, tuple(level for level, seen in zip(levels, self._seen, strict=False) if seen))
        if self._is_flag:
            return Covariate(name)
        scale = _settle(math.sqrt(self._squares / self._count))
        if scale == 0:
            return Covariate(name, centre=self._origin, scale=abs(self._origin))
        quantum = 2.0 ** (math.frexp(scale)[1] - 20)
        centre = round((self._origin + self._mean) / quantum) * quantum
        # A column that is already standardised must not pass for a flag.
        return Covariate(name, centre=centre, scale=scale + quantum if (centre, scale) == (0, 1) else scale)


def _settle(value: float) -> float:
    """Round away the last digits of a sum, which depend on the order of its terms."""
    fraction, exponent = math.frexp(value)
    return math.ldexp(round(fraction * 2**26), exponent - 26)
