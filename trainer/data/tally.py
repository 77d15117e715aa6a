"""Statistics of the whole table, gathered as its rows stream past and independent of their order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trainer.data.arrays import from_texts, spread
from trainer.data.hashing import Hashes, hash_columns, hash_ids
from trainer.data.schema import Covariate
from trainer.data.tape import Records, field_names

CARRIED_SHARE = 0.1  # of rows: beyond it, carried prices bias elasticities noticeably
ONES_SHARE = 0.05  # of rows: where so many sell one unit, many periods sell none


class Tally:
    """`rows` and `hashes` are indexed by provisional series code."""

    def __init__(self, covariates: Sequence[Covariate]) -> None:
        self.rows, self.hashes = np.zeros(0, np.int64), np.zeros(0, np.uint64)
        self._sold = np.zeros(0, np.bool_)
        self.first_slot, self.last_slot = 2**31, -(2**31)
        self._covariates = [_CovariateTally(covariate) for covariate in covariates]
        self._log_price = self._log_units = 0.0
        self._positive = self._small = self._ones = self._carried = self._divisor = 0
        self._whole, self._least, self._most = True, math.inf, 0.0

    def add(self, records: Records, slot_hashes: NDArray[Any]) -> None:
        """`slot_hashes` identify each row's period or customer."""
        series, units, names = records["series"].astype(np.intp), records["units"].copy(), field_names(records)
        if (more := int(series.max()) + 1 - len(self.rows)) > 0:
            self.rows, self.hashes = np.pad(self.rows, (0, more)), np.pad(self.hashes, (0, more))
            self._sold = np.pad(self._sold, (0, more))
        self.rows += np.bincount(series, minlength=len(self.rows))
        self.first_slot = min(self.first_slot, int(records["slot"].min()))
        self.last_slot = max(self.last_slot, int(records["slot"].max()))
        sold = units > 0
        self._sold[series[sold]] = True
        self._add_sales(units[sold])
        self._carried += int(np.count_nonzero(records["carried"])) if "carried" in names else 0

        content = [slot_hashes, units, *(records[name] for name in ("stockout", "availability") if name in names)]
        if "price" in names:
            content.append(records["price"].astype(np.float32))
            self._log_price += float(np.log(records["price"]).sum())
        content += [tally.add(records["covariates"][:, column]) for column, tally in enumerate(self._covariates)]
        np.add.at(self.hashes, series, hash_columns(content))

    def _add_sales(self, units: NDArray[np.float32]) -> None:
        if len(units) == 0:
            return
        self._positive += len(units)
        self._small += int(np.count_nonzero(units <= 3))
        self._ones += int(np.count_nonzero(units == 1))
        self._log_units += float(np.log(units, dtype=np.float64).sum())
        self._least, self._most = min(self._least, float(units.min())), max(self._most, float(units.max()))
        self._whole = self._whole and bool((units == np.rint(units)).all())
        exact = units[units <= 2**24] if self._whole and self._divisor != 1 else units[:0]  # beyond, float32 is even
        for piece in (exact[:1000], exact[1000:]):
            if self._divisor != 1:
                self._divisor = int(np.gcd.reduce(piece.astype(np.int64), initial=self._divisor))

    def gap_warnings(self, summed: bool) -> list[str]:
        """Where periods without a sale lack their rows or their prices."""
        rows, warnings = int(self.rows.sum()), []
        if self._carried > CARRIED_SHARE * rows:
            warnings.append(
                f"{self._carried / rows:.0%} of periods have no sale, so their price was carried over from another. "
                "That pulls elasticities towards zero. If you can, give the shelf price of every period."
            )
        has_gaps = rows < np.count_nonzero(self.rows) * (self.last_slot - self.first_slot + 1)
        if has_gaps and not summed and self._positive == rows and max(20, ONES_SHARE * rows) < self._ones < rows:
            warnings.append(
                f"No row has zero units, though {self._ones / rows:.0%} have one. If periods without a sale were left "
                "out, elasticities are too near zero and forecasts too high. Add those rows, or set data.aggregate."
            )
        return warnings

    @property
    def counts(self) -> bool:
        """Whether units count items. Whole numbers do not if they are weights in a small unit, such as grams."""
        in_steps = self._divisor > 1 and self._most > self._least and self._positive >= 20
        zeros = int(self.rows[self._sold].sum()) - self._positive
        spike = zeros >= max(10, 0.01 * self._positive) and self._small < 0.05 * zeros and self._most > self._least
        return self._whole and not in_steps and not spike

    @property
    def typical_units(self) -> float:
        return _settle(math.exp(self._log_units / max(self._positive, 1)))

    @property
    def typical_price(self) -> float:
        return _settle(math.exp(self._log_price / int(self.rows.sum())))

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return tuple(tally.coding() for tally in self._covariates)


class _CovariateTally:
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
        mean, count = float(offsets.mean()), self._count + len(values)
        shift = mean - self._mean
        self._squares += float(np.square(offsets - mean).sum()) + shift**2 * self._count * len(values) / count
        self._mean += shift * len(values) / count
        self._count = count
        # Forty bits tell apart values near a million, and forgive a last digit lost in a round trip through text.
        return ((values + 0.0).view(np.uint64) + np.uint64(1 << 11)) >> np.uint64(12)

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
