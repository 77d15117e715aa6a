"""The regular grid of periods that a table's times fall on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Calendar:
    """Period `k` is at `start + k * step`, counted in `unit`s; `k` may lie outside `range(length)`.

    `unit` is `integer`, or the NumPy datetime unit `s`, `D` or `M`, counted from 1970. Weekly dates are `D` with step 7.
    """

    unit: str
    start: int
    step: int
    length: int

    def dates(self, periods: NDArray[np.integer]) -> NDArray[np.datetime64]:
        """When each period begins. Not for an integer calendar."""
        return (self.start + periods.astype(np.int64) * self.step).astype(f"datetime64[{self.unit}]")

    @property
    def days(self) -> float | None:
        """A period's length in days, or None when times are plain integers."""
        return None if self.unit == "integer" else self.step * {"s": 1 / 86400, "D": 1.0, "M": 365.25 / 12}[self.unit]
