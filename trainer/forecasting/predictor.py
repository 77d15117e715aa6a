"""The one demand function: the posterior of log demand in any rows, inside the run's calendar or beyond it.

    eta = x . coefficients + states + the group's period effect + what the market's prices add

Given the rows, eta is linear in all that is uncertain. `LogDemand` holds its mean and its loading on each unknown.
Forecasts take their variance from those loadings, drivers split the mean, and `joint_draws` applies them to draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats, Indices, Mask, Records
from trainer.forecasting.market_response import no_response
from trainer.forecasting.periods.effects import Effect, Effects, Response
from trainer.models.dynamics import Dynamics
from trainer.models.terms.price import CONTROL, CROSS_ELASTICITY, ELASTICITY
from trainer.posterior.fitted import Fitted

VALUES_AT_ONCE = 1 << 21


class Coefficients(NamedTuple):
    """The posterior of some series' coefficients, followed by their states at the origin."""

    group: Indices  # -1 for one that the run has not seen
    mean: Floats
    covariance: Floats
    loading: Floats  # on the group's factors
    origin: Indices  # the slot from which its level walks on; any inside the calendar stands for the calendar's ends
    state_variance: Floats  # in the long run


@dataclass(frozen=True)
class LogDemand:
    """Of some series with equally many rows. Arrays begin with series x row, and offsets are left out."""

    rows: Indices  # their places among those asked about
    own: Coefficients
    dynamics: Dynamics
    design: Floats  # x, and then what is left of each state at the origin
    mean: Floats
    exposure: Floats  # the loading on the coefficients and those states
    effect: Effect
    response: Response
    market: Records  # `market_response.RESPONSE`, which has the loading on the market's errors
    market_sd: Floats  # of those errors
    ahead: Indices  # periods from the origin, over which the states are renewed
    walked: Floats  # the variance that a random walk gains on the way; negative backwards
    noise: Floats  # a further variance, which no other row shares

    @property
    def variance(self) -> Floats:
        own, effect = self.own, self.effect
        renewed = (1 - self.dynamics.fading(self.ahead) ** 2) * own.state_variance[:, None]
        variance = ((self.exposure @ own.covariance) * self.exposure).sum(axis=-1)
        variance += ((2 * self.exposure @ own.loading + effect.factor) * effect.factor).sum(axis=-1) + effect.variance
        variance += ((self.market_sd * self.market["exposure"]) ** 2).sum(axis=-1)
        variance += renewed.sum(axis=-1) + np.abs(self.walked) + self.noise
        return np.maximum(variance + (self.response.loading**2).sum(axis=-1), 0)

    @property
    def path_covariance(self) -> Floats:
        """Series x row x row: of what happens to a series alone between its origin and its rows."""
        fading, walked = self.dynamics.fading, self.walked
        left = fading(self.ahead)
        renewed = fading(self.ahead[:, :, None] - self.ahead[:, None]) - left[:, :, None] * left[:, None]
        steps = np.abs(walked)[:, :, None] + np.abs(walked)[:, None] - np.abs(walked[:, :, None] - walked[:, None])
        covariance = np.einsum("sijk,sk->sij", renewed, self.own.state_variance) + steps / 2
        return covariance + self.noise[..., None] * np.eye(walked.shape[1])


class Rows(NamedTuple):
    """All that the demand function reads of some rows."""

    member: Indices  # see `SeriesLookup`
    slot: Indices  # for offers it is the customer, and -1 is an unseen one
    row_columns: Floats
    market: Records  # `market_response.RESPONSE`


@dataclass(frozen=True)
class Predictor:
    fitted: Fitted

    def eta(self, series: Indices, slot: Indices, row_columns: Floats) -> tuple[Floats, Floats]:
        """Its mean and variance in rows that were fitted."""
        return self.moments(self.coefficients, Rows(series, slot, row_columns, no_response(len(slot))))

    def moments(self, coefficients: Callable[[Indices], Coefficients], rows: Rows) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, len(rows.slot)))
        for tile in self.tiles(rows.member):
            found = self.log_demand(coefficients, rows, tile)
            mean[tile], variance[tile] = found.mean, found.variance
        return mean, variance

    def log_demand(self, coefficients: Callable[[Indices], Coefficients], rows: Rows, tile: Indices) -> LogDemand:
        """In one of the `tiles` of these rows, for series that `coefficients` describes."""
        model, member, slot = self.fitted.model, rows.member[tile[:, 0]], rows.slot[tile]
        own, columns, market = coefficients(member), rows.row_columns[tile], rows.market[tile]
        ahead = slot - own.origin[:, None]
        design = np.concatenate([model.design(slot, columns), model.dynamics.fading(ahead)], axis=-1)
        flat = self.effect(np.repeat(own.group, tile.shape[1]), slot.ravel(), columns.reshape(tile.size, -1))
        effect = Effect._make(part.reshape(*tile.shape, *part.shape[1:]) for part in flat)
        # The market's elasticity answers for a move of all its prices, and a series' for its distance from that.
        exposure = design.copy()
        for name in (ELASTICITY, CROSS_ELASTICITY):
            exposure[..., model.span(name) or slice(0)] -= market["exposure"][..., :1]
        # The control is not known in a forecast, so the demand that it stood for is noise.
        control = model.span(CONTROL) or slice(0)
        noise = ((design[..., control] == 0) * own.mean[:, None, control] ** 2).sum(axis=-1)
        rivalry = self.fitted.rivalry
        found = LogDemand(
            rows=tile,
            own=own,
            dynamics=model.dynamics,
            design=design,
            mean=(design @ own.mean[..., None])[..., 0]
            + effect.mean
            + market["own"]
            + market["rivals"]
            + market["period"],
            exposure=exposure,
            effect=effect,
            response=self.effects.response(own.group[:, None], slot, columns)
            if self.effects
            else Response.none(tile.shape),
            market=market,
            market_sd=np.zeros(1) if rivalry is None else rivalry.error_sds[market["market"]],
            ahead=ahead,
            walked=self.walked(slot.ravel()).reshape(tile.shape) - self.walked(own.origin)[:, None],
            noise=noise,
        )
        past = (ahead < 0) & (member < self.fitted.series.num_rows)[:, None]
        return self._with_past_states(found, past, member, slot) if model.dynamics.states and past.any() else found

    def _with_past_states(self, found: LogDemand, past: Mask, member: Indices, slot: Indices) -> LogDemand:
        """Before a series' last row the run has kept its states, and the variance of eta as the row was.

        The row may be asked about at another price than it had, so its columns by row stay exposed.
        """
        model, series = self.fitted.model, np.nonzero(past)[0]
        states, kept = slice(len(model.columns), None), self.fitted.states(member[series], slot[past])
        mean, noise, exposure = found.mean.copy(), found.noise.astype(np.float64), found.exposure.copy()
        mean[past] += kept.mean.sum(axis=1) - (found.design[past][:, states] * found.own.mean[series, states]).sum(
            axis=1
        )
        noise[past] = kept.eta_variance + (found.own.state_variance[series] * (1 - kept.fading**2)).sum(axis=1)
        by_row = [term.by_row is not None for term in model.terms for _ in term.columns]
        exposure[past] *= by_row + [False] * len(model.dynamics.states)
        effect = Effect(found.effect.mean, found.effect.variance * ~past, found.effect.factor * ~past[..., None])
        ahead, walked = np.where(past, 0, found.ahead), found.walked * ~past
        return replace(found, mean=mean, exposure=exposure, effect=effect, ahead=ahead, walked=walked, noise=noise)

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

    def tiles(self, series: Indices, draws: int = 0) -> Iterator[Indices]:
        """The rows' places as series x row, for a bounded number of series that have equally many, in ascending order.

        `draws` leaves room for so many draws of each row and coefficient.
        """
        order, columns = np.argsort(series, kind="stable"), len(self.fitted.model.columns)
        starts = np.flatnonzero(np.diff(series[order], prepend=-1))
        counts = np.diff(starts, append=len(series))
        for count in np.unique(counts).tolist():
            step = max(1, VALUES_AT_ONCE // ((columns + count) * (columns + self.factors + draws)))
            firsts = starts[counts == count]
            for first in range(0, len(firsts), step):
                yield order[firsts[first : first + step, None] + np.arange(count)]
