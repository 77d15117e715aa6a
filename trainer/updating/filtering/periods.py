"""The filter's loop over the new periods. Series go through it in parts, which wait on disk if they are many."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.ingest.record_buffer import RecordBuffer, records_of
from trainer.inference.result import SharedPosterior
from trainer.models.observations import ModelRows, Observations
from trainer.models.prior import build_prior
from trainer.models.terms.level import LEVEL
from trainer.parallel import in_order
from trainer.updating.filtering import groups, series
from trainer.updating.filtering.level_shifts import Errors, watch
from trainer.updating.filtering.propagation import Settled, Sold, propagate
from trainer.updating.filtering.series import Beliefs, Change, Predicted


@dataclass
class Part:
    """Some series, and their new rows."""

    index: Indices
    scales: Floats
    scale_sd: Floats
    pooled: Mask
    monitor: Floats  # see `level_shifts.watch`
    rows: ModelRows  # those to learn from
    # Filled in as the rows are seen:
    eta: Floats = field(init=False)  # its mean, without the offset
    eta_sd: Floats = field(init=False)
    states: Floats = field(init=False)

    @cached_property
    def member(self) -> Indices:
        """Each row's place among the series."""
        return np.repeat(np.arange(len(self.index), dtype=np.int32), self.rows.counts)

    def offset(self, rows: Indices) -> Floats | float:
        return 0.0 if self.rows.offset is None else self.rows.offset[rows]


@dataclass
class Filter:
    """`total` sums an array over the processes, each of which has its own series."""

    observations: Observations
    shared: SharedPosterior
    slot: int  # the next period to be seen
    buffer: RecordBuffer
    total: Callable[[Any], Any] = lambda own: own
    parts: list[Part] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._model, self._prior = self.observations.model, build_prior(self.observations.model)
        self._starts, self._lock = [0], threading.Lock()

    def add(self, part: Part, beliefs: Beliefs) -> None:
        """The beliefs' states must be those of the period before the first new one."""
        count = len(part.rows.slot)
        part.eta, part.eta_sd = np.zeros((2, count), np.float32)
        part.states = np.zeros((count, len(self._model.dynamics.states)), np.float32)
        self.parts.append(part)
        self.buffer.append(records_of(vars(beliefs)))
        self._starts.append(self.buffer.length)

    def beliefs(self, at: int) -> Beliefs:
        """Of a part's series, as of the last period seen."""
        with self._lock:
            records = self.buffer.read(np.array(self._starts[at : at + 1]), np.array(self._starts[at + 1 : at + 2]))
        return Beliefs(**{name: np.ascontiguousarray(records[name]) for name in records.dtype.names or ()})

    def run(self) -> Iterator[int]:
        """See each new period in turn, and yield its slot."""
        while self.slot < self.observations.slots:
            self._step()
            yield self.slot
            self.slot += 1

    def _step(self) -> None:
        tree, effect = self.observations.tree, self._model.effect
        if effect is not None and self._prior.effect is not None:
            self.shared = groups.with_next_period(self.shared, effect, *self._prior.effect.at(self.shared.hyper_mean))
        places = range(len(self.parts))
        of_parts = list(in_order(self._predict, places))
        bounds = np.cumsum([0, *(len(sold.units) for sold, _ in of_parts)])
        sold, predicted = _joined(of_parts)
        del of_parts
        settled = propagate(self._model, sold, predicted, len(self.shared.group_factor), self.total)
        self.shared, change = groups.condition(self.shared, tree.parents, settled.precision, settled.score)

        def condition(at: int) -> Beliefs:
            return self._condition(at, slice(bounds[at], bounds[at + 1]), predicted, settled, change)

        for at, beliefs in enumerate(in_order(condition, places)):
            records = records_of(vars(beliefs))
            with self._lock:
                self.buffer.overwrite(self._starts[at], records)

    def _ahead(self, at: int) -> tuple[Beliefs, Indices, Floats]:
        """A part's beliefs one period on, which of its rows are in that period, and their design."""
        part, dynamics = self.parts[at], self._model.dynamics
        variance = dynamics.variances(part.scales, part.scale_sd)
        beliefs = series.predict_states(self.beliefs(at), dynamics, variance, np.ones_like(part.index))
        rows = np.flatnonzero(part.rows.slot == self.slot)
        design = self._model.design(part.rows.slot[rows], part.rows.columns[rows])
        return beliefs, rows, np.pad(design, ((0, 0), (0, len(dynamics.states))), constant_values=1)

    def _predict(self, at: int) -> tuple[Sold, Predicted]:
        part = self.parts[at]
        beliefs, rows, design = self._ahead(at)
        member, censored = part.member[rows], None if part.rows.censored is None else part.rows.censored[rows]
        eta = series.predict_eta(beliefs, member, design)
        eta = eta._replace(mean=eta.mean + part.offset(rows))
        if (effects := self.shared.effects) is not None:
            loading = np.insert(eta.loading, eta.loading.shape[1] - self.shared.group_factor.shape[-1], 0, axis=1)
            loading += effects.factor[eta.group, -1]
            eta = eta._replace(mean=eta.mean + effects.mean[eta.group, -1], loading=loading)
        return Sold(part.rows.units[rows], censored, part.scales[member], part.pooled[member]), eta

    def _condition(self, at: int, own: slice, predicted: Predicted, settled: Settled, change: Change) -> Beliefs:
        """`own` is where the part's rows stand among the period's."""
        part = self.parts[at]
        beliefs, rows, design = self._ahead(at)
        member, observed = part.member[rows], jax.tree.map(lambda values: values[own], settled.observed)
        beliefs = series.condition(beliefs, member, design, predicted.loading[own], observed, change)
        part.eta[rows] = settled.eta.mean[own] - part.offset(rows)
        part.eta_sd[rows] = np.sqrt(settled.eta.variance[own])
        if self._model.dynamics.states and self._model.dynamics.states[0].name == LEVEL:
            self._shift_levels(part, beliefs, rows, jax.tree.map(lambda values: values[own], settled.errors))
        part.states[rows] = beliefs.mean[member, len(self._model.columns) :]
        return beliefs

    def _shift_levels(self, part: Part, beliefs: Beliefs, rows: Indices, errors: Errors) -> None:
        """Zeros are left to the rules of absence, and a row that sold out does not show its demand."""
        calendar, level = self.observations.panel.schema.calendar, len(self._model.columns)
        assert calendar is not None
        shown = (part.rows.units[rows] > 0) & (True if part.rows.censored is None else ~part.rows.censored[rows])
        member, errors = part.member[rows[shown]], Errors(errors.size[shown], errors.variance[shown])
        part.monitor[member], shifts = watch(part.monitor[member], errors, calendar.days)
        beliefs.mean[member, level] += shifts.mean
        beliefs.own[member, level, level] += shifts.variance


def _joined(parts: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
