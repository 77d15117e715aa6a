"""The posterior of the linear predictor in any rows, inside the run's calendar or beyond it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.forecasting.periods.effects import Effect, Effects
from trainer.models.terms.price import CONTROL
from trainer.posterior.fitted import Fitted

VALUES_AT_ONCE = 1 << 21
MAX_TILE = 256  # rows that share one copy of their series' covariance


class Coefficients(NamedTuple):
    """The posterior of some series' coefficients, followed by their states at the origin."""

    group: Indices  # -1 for one that the run has not seen
    mean: Floats
    covariance: Floats
    loading: Floats  # on the group's factors
    origin: Indices  # the slot from which its level walks on; any inside the calendar stands for the calendar's ends
    state_variance: Floats  # in the long run


@dataclass(frozen=True)
class Predictor:
    fitted: Fitted

    def eta(self, series: Indices, slot: Indices, row_columns: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of eta in each row, without any offset. For offers, slot -1 is an unseen customer."""
        return self.eta_from(self.coefficients, series, slot, row_columns)

    def eta_from(
        self, coefficients: Callable[[Indices], Coefficients], series: Indices, slot: Indices, row_columns: Floats
    ) -> tuple[Floats, Floats]:
        """The same, for series that `coefficients` describes."""
        (mean, variance), dynamics = np.empty((2, len(series))), self.fitted.model.dynamics
        for rows, real in self._tiles(series):
            own, kept = coefficients(series[rows[:, 0]]), rows[real]
            design = np.zeros((*rows.shape, own.mean.shape[1]))
            ahead = slot[kept] - np.repeat(own.origin, real.sum(axis=1))
            design[real] = self.design(slot[kept], row_columns[kept], ahead)
            mean[kept] = (design @ own.mean[..., None])[real][:, 0]
            variance[kept] = ((design @ own.covariance) * design).sum(axis=-1)[real]
            walked = self.walked(slot[kept]) - np.repeat(self.walked(own.origin), real.sum(axis=1))
            state_variance = np.repeat(own.state_variance, real.sum(axis=1), axis=0)
            renewed = 1 - np.square(dynamics.fading(ahead))
            variance[kept] += np.abs(walked) + (state_variance * renewed).sum(axis=1)
            if (control := self.fitted.model.span(CONTROL)) is not None:
                # Where the control is not known, the demand that it stood for is noise.
                unknown = design[real][:, control.start] == 0
                variance[kept] += unknown * np.repeat(own.mean[:, control.start] ** 2, real.sum(axis=1))
            if self.effects is not None:
                effect = self.effect(np.repeat(own.group, real.sum(axis=1)), slot[kept], row_columns[kept])
                link = 2 * (design @ own.loading)[real] + effect.factor
                mean[kept] += effect.mean
                variance[kept] += effect.variance + (link * effect.factor).sum(axis=1)
            if dynamics.states and (past := (ahead < 0) & (series[kept] < self.fitted.series.num_rows)).any():
                at, states = kept[past], slice(len(self.fitted.model.columns), None)
                found = self.fitted.states(series[at], slot[at])
                mean[at] += found.mean.sum(axis=1) - (design[..., states] @ own.mean[:, states, None])[real][past, 0]
                # The row may be asked about at another price than it had.
                design[..., 0], design[..., 1 + row_columns.shape[1] :] = 0, 0
                variance[at] = found.eta_variance + (state_variance[past] * (1 - found.fading**2)).sum(axis=1)
                variance[at] += ((design @ own.covariance) * design).sum(axis=-1)[real][past]
        return mean, np.maximum(variance, 0)

    def design(self, slot: Indices, row_columns: Floats, ahead: Indices) -> Floats:
        """`x`, and then what is left of each state this many periods from its origin."""
        model = self.fitted.model
        return np.concatenate([model.design(slot, row_columns), model.dynamics.fading(ahead)], axis=-1)

    def coefficients(self, series: Indices) -> Coefficients:
        fitted, group = self.fitted, self.fitted.tree.group[series]
        origin = fitted.records(series, ["state_slot"])["state_slot"] if fitted.model.dynamics.states else 0 * group
        return Coefficients(
            group, *fitted.joint(series), origin, fitted.model.dynamics.variances(*fitted.scales(series))
        )

    def effect(self, group: Indices, slot: Indices, row_columns: Floats) -> Effect:
        if self.effects is None:
            return Effect(np.zeros(len(slot)), np.zeros(len(slot)), np.zeros((len(slot), self.factors)))
        return self.effects.at(group, slot, row_columns)

    def walked(self, slot: Indices) -> Floats:
        """The variance that a series' level gains between the calendar and each slot; negative before the calendar."""
        model, shared, steps = self.fitted.model, self.fitted.shared, self.fitted.prior.levels[-1]
        variances = steps.at(shared.hyper_mean + np.diag(shared.hyper_covariance)) ** 2  # a log-normal's mean square
        gained = np.zeros(len(slot))
        for term, span in zip(model.terms, model.spans, strict=True):
            if term.steps_beyond is not None:
                gained += term.steps_beyond(slot) * variances[span.start]
        return np.where(slot < 0, -gained, gained)

    @cached_property
    def effects(self) -> Effects | None:
        posterior = self.fitted.shared.effects
        return None if posterior is None else Effects(self.fitted, posterior)

    @property
    def factors(self) -> int:
        shared = self.fitted.shared
        return (shared.group_factor if shared.effects is None else shared.effects.factor).shape[-1]

    def _tiles(self, series: Indices) -> Iterator[tuple[Indices, Mask]]:
        """Rows laid out as tile x cell, a tile holding rows of one series, and which cells are not padding."""
        if not len(series):
            return
        order = np.argsort(series, kind="stable")
        ends = np.append(np.flatnonzero(np.diff(series[order])) + 1, len(series))
        counts = np.diff(ends, prepend=0)
        width = min(-(-len(series) // len(ends)), MAX_TILE)
        firsts = np.flatnonzero((np.arange(len(series)) - np.repeat(ends - counts, counts)) % width == 0)
        sizes, columns = np.diff(firsts, append=len(series)), len(self.fitted.model.columns)
        step = max(1, VALUES_AT_ONCE // ((columns + width) * (columns + self.factors)))
        for start in range(0, len(firsts), step):
            real = np.arange(width) < sizes[start : start + step, None]
            yield order[firsts[start : start + step, None] + np.arange(width) * real], real
