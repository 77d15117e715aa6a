"""What a fit learned about its table's layout: all that is needed to encode further rows the same way."""

from dataclasses import dataclass

from trainer.config import Columns
from trainer.data.calendar import Calendar


@dataclass(frozen=True)
class Covariate:
    """A number or flag, held as `(value - centre) / scale`, or text, held as an index into `levels`.

    A column of zeros and ones has centre 0 and scale 1. Levels are sorted; -1 stands for one the fit never saw.
    """

    name: str
    levels: tuple[str, ...] | None = None
    centre: float = 0.0
    scale: float = 1.0

    @property
    def is_flag(self) -> bool:
        return self.levels is None and (self.centre, self.scale) == (0.0, 1.0)


@dataclass(frozen=True)
class Schema:
    """Facts about the whole table, equal on every process and independent of the order of its rows."""

    columns: Columns  # as configured, less a default hierarchy that the table lacks
    calendar: Calendar | None  # None for offers
    covariates: tuple[Covariate, ...]
    has_price: bool
    counts: bool  # units are counts of items, not weights or volumes
    typical_units: float  # geometric mean of the positive units
    typical_price: float  # geometric mean; 1 without prices
