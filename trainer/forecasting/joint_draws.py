"""Joint draws of the demand function, behind totals, orders and the difference between two plans.

A series' rows share its coefficients, its dispersion and the path of its states. Series share the hierarchy above
them, their group's period effects and their market's elasticity.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.data.ids import match
from trainer.forecasting.forecaster import Asked, Forecaster
from trainer.forecasting.predictor import LogDemand
from trainer.models.likelihoods.quantiles import ETA_RANGE, MAX_VARIANCE
from trainer.parallel import Outcome, shared_map
from trainer.posterior.intervals import square_root
from trainer.posterior.sampler import Sampler

ROWS_AT_ONCE, CELLS_AT_ONCE = 1 << 14, 1 << 10
MAX_ROWS = 2_000  # of one series in an order: the time to draw them jointly grows with the cube
JITTER = 1e-9  # lets a covariance of rows that are alike have a Cholesky factor


class Errors(NamedTuple):
    """Draws of eta less its mean, as series x row x draw."""

    log_demand: LogDemand
    series: Indices
    shared: Floats  # with other series
    period: Floats  # the luck of the period, which the series of a group share too
    own: Floats


@dataclass(frozen=True)
class JointDraws:
    """For any rows in these periods. The same rows under another plan meet the same draws."""

    forecaster: Forecaster
    slots: Indices  # distinct, and in ascending order
    count: int
    seed: int

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.forecaster.fitted, self.count, self.seed, antithetic=True)

    def errors(self, asked: Asked) -> Iterator[Errors]:
        """A few series at a time, each with all its rows."""
        forecaster, sampler = self.forecaster, self.sampler
        series, groups = series_numbers(forecaster, asked), _group_numbers(forecaster, asked)
        for tile in forecaster.predictor.tiles(series, self.count):
            found, own_series, group = forecaster.log_demand(asked, tile), series[tile[:, 0]], groups[tile[:, 0]]
            loading = found.own.loading.astype(np.float64)
            given_group = found.exposure @ square_root(found.own.covariance - loading @ loading.mT)
            own = given_group @ sampler.normals("series", own_series, loading.shape[1])
            own += _along_path(found, sampler.normals("path", own_series, tile.shape[1]))
            shared, period = self._of_groups(found, group, asked.slot[tile])
            if (counted := found.market["market"] >= 0).any():
                market = found.market[counted]
                shared[counted] += (market["exposure"][:, None] @ sampler.market_errors(market["market"]))[:, 0]
            scale = np.sqrt(MAX_VARIANCE / np.maximum(found.variance, MAX_VARIANCE))[..., None]
            yield Errors(found, own_series, shared * scale, period * scale, own * scale)

    def units(self, asked: Asked, errors: Errors) -> Floats:
        """What would be sold (series x row x draw), in the user's unit."""
        model, tile = self.forecaster.fitted.model, errors.log_demand.rows
        available = asked.availability[tile]
        eta = errors.log_demand.mean + np.log(np.where(available > 0, available, 1))
        eta = np.clip(eta[..., None] + errors.shared + errors.period + errors.own, *ETA_RANGE)
        rows = tile.ravel()
        absent = self.forecaster.lookup.absence(asked.member[rows], asked.slot[rows]).reshape(tile.shape)
        units = np.empty(eta.shape)
        for at, (series, first) in enumerate(zip(errors.series.tolist(), tile[:, 0], strict=True)):
            rng = self.sampler.generator("sales", series)
            scales = rng.normal(asked.scales[first], asked.scale_sd[first], (self.count, model.dynamics.n_scales))
            units[at] = _with_absence(model.dynamics.sample(model.likelihood, rng, eta[at], scales), absent[at], rng)
        return units * (available > 0)[..., None] * model.unit

    def _of_groups(self, found: LogDemand, group: Indices, slot: Indices) -> tuple[Floats, Floats]:
        """What a group's factors do to its coefficients and period effects, and the rest of those effects' errors."""
        groups, at = np.unique(group, return_inverse=True)
        loading = found.exposure @ found.own.loading + found.effect.factor
        errors, luck = np.zeros((2, *slot.shape, self.count))
        period = np.searchsorted(self.slots, slot)
        for position, (own, factors) in enumerate(zip(groups, self.sampler.factors(groups), strict=True)):
            here = at == position
            errors[here] = loading[here] @ factors
            if (response := found.response.loading[here]).any():
                errors[here] += response @ self.sampler.normals("responses", [own], response.shape[-1])[0]
            if found.effect.variance[here].any():
                normals = self._periods(own)[period[here]]
                if self.forecaster.fitted.schema.calendar is None:  # unseen customers share slot -1, and are not one
                    strangers = slot[here] < 0
                    normals[strangers] = self.sampler.normals("strangers", [own], int(strangers.sum()))[0]
                luck[here] = np.sqrt(found.effect.variance[here])[..., None] * normals
        return errors, luck

    def _periods(self, group: int) -> Floats:
        """Slot x draw: standard normals that depend on each other as the errors of a group's period effects do."""
        normals = self.sampler.normals("periods", [group], len(self.slots))[0]
        beyond, of_all, root = self._beyond
        normals[beyond] = of_all + root @ normals[beyond]
        return normals

    @cached_property
    def _beyond(self) -> tuple[Indices, Floats, Floats]:
        """The slots outside the calendar, the draws that all groups share there, and the root of a group's own part."""
        effects = self.forecaster.predictor.effects
        assert effects is not None
        beyond = np.flatnonzero(~effects.inside(self.slots) & (self.forecaster.fitted.schema.calendar is not None))
        if not len(beyond):
            return beyond, np.zeros((0, self.count)), np.zeros((0, 0))
        within, between = effects.error_covariances(self.slots[beyond])
        of_all = square_root(between)
        root = square_root(within - of_all @ of_all)
        sd = np.sqrt((of_all**2 + root**2).sum(axis=1, keepdims=True)) + JITTER
        return beyond, of_all / sd @ self.sampler.normals("all periods", [0], len(beyond))[0], root / sd


def over_demand(
    summary: Callable[[int, Floats], Outcome],
    forecaster: Forecaster,
    asked: Asked,
    series: Indices,
    draws: Callable[[int], int],
    seed: int,
) -> Iterator[tuple[int, Outcome]]:
    """Each value of `series`, with the `summary` of it and of its rows' units (draw x row, in order of time).

    `draws` gives their number from that of its rows.
    """

    def of_tile(tile: Indices) -> list[tuple[int, Outcome]]:
        rows, owner, found = asked.of(tile.ravel()), series[tile.ravel()], []
        joint = JointDraws(forecaster, np.unique(rows.slot), draws(tile.shape[1]), seed)
        for errors in joint.errors(rows):
            drawn = zip(owner[errors.log_demand.rows[:, 0]].tolist(), joint.units(rows, errors).mT, strict=True)
            found += [(index, summary(index, units)) for index, units in drawn]
        return found

    by_time = np.argsort(asked.slot, kind="stable")
    tiles = (by_time[tile] for tile in forecaster.predictor.tiles(series[by_time], draws(1)))
    return chain.from_iterable(shared_map(of_tile, tiles))


def whole_cells(cell: Indices) -> Iterator[slice]:
    """Stretches of rows that are sorted by cell, each with a bounded number of whole cells."""
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    stretch = starts // ROWS_AT_ONCE + np.arange(len(starts)) // CELLS_AT_ONCE
    bounds = np.append(starts[np.diff(stretch, prepend=-1) > 0], len(cell))
    return map(slice, bounds[:-1], bounds[1:])


def series_numbers(forecaster: Forecaster, asked: Asked) -> Indices:
    """The rows' members, with a number of its own for each unseen series. They ascend with the members."""
    series, first = asked.member.astype(np.int64), forecaster.lookup.with_data
    if len(unseen := np.flatnonzero(series >= first)):
        keys = asked.of(unseen).keys
        codes = (series[unseen] << 32) + match(keys, keys, forecaster.fitted.schema.columns.series)
        series[unseen] = first + np.unique(codes, return_inverse=True)[1]
    return series


def _group_numbers(forecaster: Forecaster, asked: Asked) -> Indices:
    """Groups that the run has not seen are numbered after its own."""
    fitted, group = forecaster.fitted, forecaster.lookup.group(asked.member)
    if (group >= 0).all():
        return group
    named = set(fitted.model.levels) <= set(asked.keys.column_names)
    key = list(fitted.model.levels) if named else fitted.schema.columns.series
    return np.where(group >= 0, group, len(fitted.tree.labels[-1]) + match(asked.keys, asked.keys, key))


def _along_path(found: LogDemand, normals: Floats) -> Floats:
    """Draws with the `path_covariance`. Where nothing is renewed it is diagonal, however many rows a series has."""
    if not found.walked.any() and not (found.dynamics.states and found.ahead.any()):
        return np.sqrt(found.noise)[..., None] * normals
    return np.linalg.cholesky(found.path_covariance + JITTER * np.eye(normals.shape[1])) @ normals


def _with_absence(units: Floats, absent: Floats, rng: np.random.Generator) -> Floats:
    """Row x draw, for one series. An absence lasts, so its rows share one uniform.

    A negative chance of absence turns some zeros into sales, which they take from the draw before.
    """
    if (absent < 0).any():
        zero = units == 0
        filled = zero & (rng.random(units.shape) * zero.mean(axis=1, keepdims=True) < -absent[:, None])
        units = np.where(filled, np.roll(units, 1, axis=1), units)
    return units * (rng.random(units.shape[1]) >= absent[:, None])
