"""The shared effect in any row: estimated inside the calendar, forecast outside it, and the prior's for strangers.

Beyond the calendar an effect is its group's response to the row's columns, plus a weighted sum of what was left of its
past effects, plus an error. The weights carry the posterior's factors along, so that what the data could not split
between effects and coefficients still cancels in a forecast.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.forecasting.periods.common_moves import Responses, fit_responses, group_moves, planned
from trainer.forecasting.periods.volatility import Volatility, fit_volatility
from trainer.inference.result import EffectPosterior
from trainer.models.seasons.cycle import Cycle
from trainer.models.seasons.decomposition import one_offs
from trainer.posterior.fitted import Fitted
from trainer.posterior.gaussian_process import Family, Process, waves

MAX_HISTORY = 1_200  # periods
SAMPLED_VALUES = 4_000_000  # of the posterior's factors, to measure their power
SLOTS_AT_ONCE = 1_024
MIN_PERIODS = 8  # fewer say nothing of a group's own volatility
MIN_STEP_SHARE = 0.01  # the least prior step of the random walk, over the effects' spread


class Effect(NamedTuple):
    """In each row: `mean + factor z + sqrt(variance) noise`, z being its group's standard normals."""

    mean: Floats
    variance: Floats
    factor: Floats


class Response(NamedTuple):
    """How the effect in each row answers to some of its columns. It is part of the effect's mean."""

    columns: Indices  # among those by row
    slope: Floats
    loading: Floats  # on a standard normal for each slope of the row's group

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Response":
        return cls(np.zeros(0, np.intp), *np.zeros((2, *shape, 0)))


@dataclass(frozen=True)
class _Outlook:
    responses: Responses
    residuals: Floats  # group x known slot
    common_path: Floats
    common: Process  # of the mean over groups
    apart: Process | None  # of a group's distance from that mean

    @property
    def whole(self) -> Process:
        """Of one group's path."""
        return replace(self.common, variances=self.common.variances + (self.apart.variances if self.apart else 0))


@dataclass(frozen=True)
class Effects:
    fitted: Fitted
    posterior: EffectPosterior

    def at(self, group: Indices, slot: Indices, row_columns: Floats) -> Effect:
        inside, known = self.inside(slot), self.posterior
        here = (group, np.where(inside, slot, 0))
        mean, variance, factor = (part[here].astype(np.float64) for part in (known.mean, known.variance, known.factor))
        if self.fitted.schema.calendar is None:
            mean[~inside], variance[~inside], factor[~inside] = 0, self._spreads[0] ** 2, 0
            return Effect(mean, variance, factor)
        outside = np.flatnonzero(~inside)
        _, rank = np.unique(slot[outside], return_inverse=True)
        for part in np.unique(rank // SLOTS_AT_ONCE):
            rows = outside[rank // SLOTS_AT_ONCE == part]
            mean[rows], variance[rows], factor[rows] = self._forecast(group[rows], slot[rows], row_columns[rows])
        if (unseen := group < 0).any():
            shared, scatter = self._across_groups
            mean[unseen & inside], variance[unseen & inside] = shared[slot[unseen & inside]], 0
            variance[unseen], factor[unseen] = variance[unseen] + scatter, 0
        return Effect(mean, variance, factor)

    def response(self, group: Indices, slot: Indices, row_columns: Floats) -> Response:
        """The arrays may have several axes of rows."""
        if self.fitted.schema.calendar is None or self.inside(slot).all():
            return Response.none(slot.shape)
        responses, beyond = self._outlook.responses, (~self.inside(slot) & (group >= 0))[..., None]
        loading = responses.change(group, row_columns) * np.sqrt(responses.variance[group])
        return Response(responses.columns, responses.slope[group] * beyond, loading * beyond)

    def inside(self, slot: Indices) -> Mask:
        return (slot >= 0) & (slot < self.posterior.mean.shape[1])

    def error_covariances(self, slots: Indices) -> tuple[Floats, Floats]:
        """Of the errors at these slots outside the calendar: within a group whose `volatility` is 1, and between two.

        The groups' distances from the common path add up to zero.
        """
        common = self._outlook.common.error_covariance(slots)
        if self._outlook.apart is None:
            return common, common
        apart = self._outlook.apart.error_covariance(slots)
        return common + apart, common - apart / (len(self.posterior.mean) - 1)

    @cached_property
    def volatility(self) -> Volatility:
        """The plain regression treats all groups and periods alike."""
        outlook, summary = self._outlook, planned(self.fitted.data_summary, self.fitted.model)[1]
        slots = outlook.common.slots
        if not self.fitted.model.dynamics or len(slots) < MIN_PERIODS:
            return Volatility(np.zeros(len(outlook.residuals) + 1), np.zeros(outlook.responses.centre.shape[1]))
        surprises, variance = outlook.whole.surprises(outlook.residuals)
        squares = (surprises**2 + self.posterior.variance[:, slots]) / variance
        seen = summary.slot_count[:, slots] > 0
        return fit_volatility(squares / squares[seen].mean(), group_moves(summary, slots)[1], seen)

    def _forecast(self, group: Indices, slot: Indices, row_columns: Floats) -> Effect:
        outlook, share = self._outlook, 1 / len(self.posterior.mean)
        slots, at = np.unique(slot, return_inverse=True)
        weights, error = outlook.common.forecast(slots)
        apart, apart_error = outlook.apart.forecast(slots) if outlook.apart else (weights, np.zeros_like(error))
        change = outlook.responses.change(group, row_columns)
        mean, variance = (change * outlook.responses.slope[group]).sum(axis=1), outlook.responses.unexplained[group]
        in_row = self.volatility.of_moves(outlook.responses.moves(group, change))
        of_period = (error + apart_error)[at] + outlook.whole.variances[0] * (in_row - 1)
        variance += self.volatility.of_group(group) * of_period
        mean += (weights @ outlook.common_path)[at]

        weights, known = share * weights + (1 - share) * apart, outlook.common.slots
        factor, order = np.zeros((len(slot), self.posterior.factor.shape[-1])), np.argsort(group, kind="stable")
        squares = weights**2
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            if (own := group[rows[0]]) >= 0:
                mean[rows] += (apart @ (outlook.residuals[own] - outlook.common_path))[at[rows]]
                variance[rows] += (squares @ self.posterior.variance[own, known])[at[rows]]
                factor[rows] = (weights @ self.posterior.factor[own, known])[at[rows]]
        return Effect(mean, variance, factor)

    @cached_property
    def _spreads(self) -> Floats:
        assert self.fitted.prior.effect is not None
        return self.fitted.prior.effect.at(self.fitted.shared.hyper_mean)

    @cached_property
    def _across_groups(self) -> tuple[Floats, float]:
        """The groups' mean path, and a new group's variance around it."""
        mean = self.posterior.mean
        if len(mean) == 1:
            return mean[0], float(self._spreads[0] ** 2)
        return mean.mean(axis=0), float(mean.var(axis=0, ddof=1).mean() + self.posterior.variance.mean())

    @cached_property
    def _outlook(self) -> _Outlook:
        calendar, model, (spread, drift) = self.fitted.schema.calendar, self.fitted.model, self._spreads
        (columns, data_summary), chain = planned(self.fitted.data_summary, model), bool(model.config.chain)
        assert calendar is not None
        slots = np.flatnonzero(data_summary.slot_count.any(axis=0))[-MAX_HISTORY:]
        family = Family(slots, calendar.days, spread**2, max(drift, MIN_STEP_SHARE * spread) ** 2)
        effects, doubt = self.posterior.mean[:, slots].astype(np.float64), self._doubt(slots)
        groups = len(effects)
        if (rivalry := self.fitted.rivalry) is not None and (absorbed := rivalry.competes & rivalry.absorbed).any():
            # What markets' prices did to these effects is not carried on, since `market_response` adds it anew.
            market = rivalry.market[np.unique(self.fitted.tree.group, return_index=True)[1]]
            held = self.fitted.held - self.fitted.held.mean(axis=1, keepdims=True)
            effects -= (held * absorbed[:, None])[market][:, slots]

        residuals: Floats = effects
        for _ in range(2):  # the responses weigh periods by the errors' process, which is fitted to what they leave
            errors = family.fit((waves(residuals) ** 2).mean(axis=0) + doubt, groups)
            responses, residuals = fit_responses(effects, columns, data_summary, self.fitted.tree.group, errors, chain)
        if model.dynamics and (cycle := Cycle.of(calendar)):
            residuals = residuals - one_offs(cycle, residuals, slots)
        path = residuals.mean(axis=0)
        common = family.fit(waves(path[None])[0] ** 2 + doubt / groups, 1)
        power = (waves(residuals - path) ** 2).mean(axis=0) + doubt * (1 - 1 / groups)
        return _Outlook(responses, residuals, path, common, family.fit(power, groups - 1) if groups > 1 else None)

    def _doubt(self, slots: Indices) -> Floats:
        """The posterior variance of a typical group's effects along each cosine."""
        every = -(-self.posterior.factor.size // SAMPLED_VALUES)
        factor = self.posterior.factor[::every][:, slots]
        return (waves(factor) ** 2).sum(axis=-1).mean(axis=0) + self.posterior.variance[::every][:, slots].mean()
