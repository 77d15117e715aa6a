"""The series that a forecast can be about, in one numbering: the run's, the cold-started, then one an anchor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from trainer.data.keys import KeyIndex
from trainer.inference.result import Floats
from trainer.posterior.fitted import Fitted
from trainer.posterior.forecasts.newcomers import Anchors, ColdStarted
from trainer.posterior.predictor import Coefficients, Indices, Predictor

FACTS = ("mean_log_price", "last_price", "dispersion_mean", "dispersion_sd")
BASES = ("fitted", "cold_start", "unseen_series", "unseen_group", "unseen_customer")


@dataclass(frozen=True)
class Members:
    fitted: Fitted
    cold: ColdStarted | None = None

    @cached_property
    def anchors(self) -> Anchors:
        return Anchors(self.fitted)

    @property
    def with_data(self) -> int:
        """How many members are single series; the rest each stand for any new series under an anchor."""
        return self.fitted.series.num_rows + (self.cold.keys.num_rows if self.cold else 0)

    def match(self, keys: pa.Table) -> Indices:
        member = self._fitted_index.match(keys).astype(np.int64)
        if self._cold_index is not None:
            cold = self._cold_index.match(keys)
            member = np.where((member < 0) & (cold >= 0), self.fitted.series.num_rows + cold, member)
        return (
            member if (member >= 0).all() else np.where(member < 0, self.with_data + self.anchors.match(keys), member)
        )

    def basis(self, member: Indices) -> Indices:
        """What each forecast rests on, as a position in BASES."""
        unseen = member >= self.with_data
        no_group = unseen & (self.anchors.group(member - self.with_data) < 0)
        return np.sum([member >= self.fitted.series.num_rows, unseen, no_group], axis=0)

    def facts(self, member: Indices) -> dict[str, Floats]:
        """FACTS. An unseen series has the run's typical price."""
        distinct, at = np.unique(member, return_inverse=True)
        own, cold, unseen = self._split(distinct)
        records, price = self.fitted.records(own, list(FACTS)), self.fitted.schema.typical_price
        facts = {}
        for name, default in zip(FACTS, (np.log(price), price, *self.anchors.dispersion()), strict=True):
            started = self.cold.facts[name][cold] if self.cold else np.zeros(0)
            facts[name] = np.concatenate([records[name], started, np.full(len(unseen), default)])[at]
        return facts

    def coefficients(self, member: Indices) -> Coefficients:
        """For members in ascending order."""
        own, cold, unseen = self._split(member)
        parts = [Predictor(self.fitted).coefficients(own)]
        if self.cold is not None:
            parts.append(Coefficients._make(field[cold] for field in self.cold.coefficients))
        if len(unseen):
            parts.append(self.anchors.coefficients(unseen))
        return Coefficients._make(np.concatenate(fields) for fields in zip(*parts, strict=True))

    def _split(self, member: Indices) -> tuple[Indices, Indices, Indices]:
        known = self.fitted.series.num_rows
        own, cold, unseen = np.split(member, np.searchsorted(member, [known, self.with_data]))
        return own, cold - known, unseen - self.with_data

    @cached_property
    def _fitted_index(self) -> KeyIndex:
        return KeyIndex(self.fitted.series, self.fitted.schema.columns.series)

    @cached_property
    def _cold_index(self) -> KeyIndex | None:
        return None if self.cold is None else KeyIndex(self.cold.keys, self.fitted.schema.columns.series)
