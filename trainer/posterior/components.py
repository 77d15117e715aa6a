"""A series' log demand split into its terms. For an observed period, the components' means add up to it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.data.arrays import take
from trainer.data.schema import Schema
from trainer.inference.result import EffectPosterior, Floats
from trainer.models.model import Model
from trainer.models.observations import Observations
from trainer.posterior import tables
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import HALF_WIDTH
from trainer.posterior.records import Records

NAMES = {"elasticity": "price", "cross_elasticity": "rival_prices", "yearly": "year"}
VALUES_AT_ONCE = 1 << 24  # series x periods x columns
Piece = tuple[str, NDArray[np.integer], NDArray[np.integer], Floats, Floats]  # name, record, slot, mean, variance


def wanted_by_default(model: Model) -> bool:
    """Period effects take most of what a level would show, and come with many series."""
    return model.effect is None and any(term.steps_beyond for term in model.terms)


def component_tables(
    observations: Observations, effects: EffectPosterior | None, records: Records
) -> Iterator[pa.Table]:
    """In parts, at least one, for series that this process owns."""
    panel = observations.panel
    splitter = _Splitter(observations.model, panel.schema, panel.series, observations.tree.group, effects)
    stride = max(1, VALUES_AT_ONCE // (observations.slots * len(observations.model.columns)))
    for first in range(0, max(len(records), 1), stride):
        part = records[first : first + stride]
        rows = observations.of(part["index"])
        yield splitter.table(part, np.repeat(np.arange(len(part)), rows.counts), rows.slot, rows.columns)


def components_of(fitted: Fitted, series: NDArray[np.integer]) -> pa.Table:
    """The rows of `tables/components` for a few series, whether or not the run wrote that table.

    Price and covariates need the data, so they come only for the rows of `fitted.digest.sample`.
    """
    series, sample = np.unique(series), fitted.digest.sample
    kept = np.isin(sample.series, series)
    splitter = _Splitter(fitted.model, fitted.schema, fitted.series, fitted.tree.group, fitted.shared.effects)
    owner = np.searchsorted(series, sample.series[kept])
    return splitter.table(fitted.records(series), owner, sample.slot[kept], sample.columns[kept])


@dataclass(frozen=True)
class _Splitter:
    model: Model
    schema: Schema
    series: pa.Table
    group: NDArray[np.integer]
    effects: EffectPosterior | None

    def table(
        self, records: Records, owner: NDArray[np.integer], slot: NDArray[np.integer], columns: Floats
    ) -> pa.Table:
        """`owner`, `slot` and `columns` describe observed rows: their record, period and columns by row."""
        calendar = self.schema.calendar
        assert calendar is not None
        names, *fields = zip(
            *self._by_slot(records, calendar.length), *self._by_row(records, owner, slot, columns), strict=True
        )
        component = np.repeat(np.arange(len(names)), [len(piece) for piece in fields[0]])
        order = np.argsort(np.concatenate(fields[0]), kind="stable")
        record, period, mean, variance = (np.concatenate(field)[order] for field in fields)
        sd = np.sqrt(np.maximum(variance, 0))
        keys = tables.keys_of(self.series, self.schema.columns.series, records["index"][record])
        keys[self.schema.columns.time] = take(calendar.times(np.arange(calendar.length)), period)
        estimates = {"mean": mean, "sd": sd, "lower": mean - HALF_WIDTH * sd, "upper": mean + HALF_WIDTH * sd}
        return tables.build(keys | {"component": tables.labelled(names, component[order])} | estimates)

    def _by_slot(self, records: Records, periods: int) -> Iterator[Piece]:
        """Every period from a series' first to its last. The level includes the baseline."""
        slots = np.arange(periods)
        record, slot = np.nonzero((records["first_slot"][:, None] <= slots) & (slots <= records["last_slot"][:, None]))
        designs: dict[str, tuple[NDArray[np.integer], Floats]] = {
            "level": (np.zeros(1, np.int64), np.ones((periods, 1)))
        }
        for term, span in zip(self.model.terms, self.model.spans, strict=True):
            if term.by_slot is not None:
                name, at, design = self._name(term.name), np.arange(span.start, span.stop), term.by_slot(slots)
                if term.steps_beyond is not None:
                    at, design = np.append(0, at), np.hstack([designs["level"][1], design])
                designs[name] = at, design
        for name, (at, design) in designs.items():
            design = design.astype(np.float32)
            mean = records["mean"][:, at] @ design.T + (np.log(self.model.unit) if name == "level" else 0)
            variance = np.einsum("itc,tc->it", design @ records["covariance"][:, at[:, None], at], design)
            yield name, record, slot, mean[record, slot], variance[record, slot]
        if self.effects is not None:
            groups, group = np.unique(self.group[records["index"]], return_inverse=True)
            own = EffectPosterior(self.effects.mean[groups], self.effects.variance[groups], self.effects.factor[groups])
            yield "period", record, slot, own.mean[group[record], slot], own.sd[group[record], slot] ** 2

    def _by_row(
        self, records: Records, owner: NDArray[np.integer], slot: NDArray[np.integer], columns: Floats
    ) -> Iterator[Piece]:
        bounds = np.searchsorted(owner, np.arange(len(records) + 1))
        for term, span in zip(self.model.terms, self.model.spans, strict=True):
            if term.by_row is not None:
                design, variance = columns[:, span.start - 1 : span.stop - 1], np.zeros(len(owner))
                for at, covariance in enumerate(records["covariance"][:, span, span]):
                    own = slice(bounds[at], bounds[at + 1])
                    variance[own] = ((design[own] @ covariance) * design[own]).sum(axis=1)
                yield self._name(term.name), owner, slot, (design * records["mean"][owner, span]).sum(axis=1), variance

    def _name(self, term: str) -> str:
        """A covariate may have taken the short name."""
        name = NAMES.get(term, term)
        return term if any(other.name == name for other in self.model.terms) else name
