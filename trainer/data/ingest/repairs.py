"""Faults that show only once whole series have been read. The table is then read again, and they are put right."""

from collections import Counter
from dataclasses import dataclass, field

from trainer.data.ingest.quantity_discounts import shows_discounts
from trainer.data.ingest.units_outliers import Outliers, OutlierSearch
from trainer.data.team import Team


@dataclass(frozen=True)
class Repairs:
    outliers: Outliers = field(default_factory=Outliers)
    repeated_slots: tuple[int, ...] = ()  # periods that came twice because the clocks went back
    discounts: Counter[str] | None = None  # the counts that show quantity discounts

    def __bool__(self) -> bool:
        return bool(len(self.outliers.series) or self.repeated_slots or self.discounts)


@dataclass
class Findings:
    """What a first reading gathers."""

    outliers: OutlierSearch = field(default_factory=OutlierSearch)
    repeated_slots: set[int] = field(default_factory=set)
    orders: Counter[str] = field(default_factory=Counter)

    def repairs(self, team: Team) -> Repairs:
        """Each of the team has looked at other series."""
        orders, slots = team.total(self.orders.copy()), set[int]().union(*team.gather(self.repeated_slots))
        return Repairs(self.outliers.result(team), tuple(sorted(slots)), orders if shows_discounts(orders) else None)
