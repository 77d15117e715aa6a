"""The joint posterior of the same rows' expected demand under two plans.

    log demand[plan] = its forecast + level + k x effect
    log demand[other] = its forecast + level - (1 - k) x effect

`level` is the error that both forecasts have, and `effect` is the error in what the changed columns do. The noise of
sales would be the same under either plan, so it has no part in their difference.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from trainer.array_types import Floats, Indices
from trainer.forecasting.forecaster import Asked, Forecaster
from trainer.forecasting.predictor import VALUES_AT_ONCE, Coefficients
from trainer.models.likelihoods.quantiles import MAX_VARIANCE
from trainer.posterior.intervals import median_and_interval, square_root
from trainer.posterior.joint_samples import ancestry, draw_tree

DRAWS = (400, 1_000)
VALUES_IN_ALL = 50_000_000  # draws x rows

# From some rows and their demand (plan x row x draw) to figures that add up over rows (figure x row x draw).
Measure = Callable[[Indices, Floats], Floats]


@dataclass(frozen=True)
class Comparison:
    forecaster: Forecaster
    plan: Asked
    other: Asked  # the same series and periods, in the same order
    seed: int
    happened: bool = False  # the run has seen the sales under `plan`, so all doubt of the effect is about `other`

    @cached_property
    def means(self) -> Floats:
        """Plan x row: the `mean` that `predict` gives."""
        return np.stack([self.forecaster.summarise(rows, (0.5,))[0] for rows in (self.plan, self.other)])

    @cached_property
    def count(self) -> int:
        """Of draws."""
        group_values = len(self.forecaster.fitted.tree.labels[-1]) * len(self.forecaster.fitted.model.columns)
        return int(np.clip(VALUES_IN_ALL // max(len(self.plan.slot), 4 * group_values), *DRAWS))

    def intervals(self, cell: Indices, measure: Measure) -> tuple[Floats, Floats]:
        """The 95% intervals of figures summed by cell (end x figure x cell), and over all cells (end x figure).

        `cell` numbers the rows' cells from 0, or is -1. A figure that is NaN in a cell adds nothing to the whole.
        """
        ends, whole = [], np.zeros(1)
        with threadpool_limits(1):  # the matrices are small
            for sums in self._sums(cell, measure):
                ends.append(np.stack(median_and_interval(sums)[1:]))
                whole = whole + np.nansum(sums, axis=1)
        return np.concatenate(ends, axis=-1), np.stack(median_and_interval(whole)[1:])

    def normals(self, name: str, members: Indices, width: int = 1) -> Floats:
        """Member x width x draw: standard normals that are the same whenever this name and member are asked for."""
        rngs = (np.random.default_rng([self.seed, member + 1, *name.encode()]) for member in members.tolist())
        return np.stack([rng.standard_normal((width, self.count), np.float32) for rng in rngs])

    def _sums(self, cell: Indices, measure: Measure) -> Iterator[Floats]:
        """Figure x cell x draw, for a few cells at a time and in their order."""
        order = np.argsort(cell, kind="stable")[np.count_nonzero(cell < 0) :]
        rng, step = np.random.default_rng(self.seed), max(1, VALUES_AT_ONCE // self.count)
        unfinished: Floats | float = 0.0
        for first in range(0, len(order), step):
            rows, following = order[first : first + step], order[first + step : first + step + 1]
            starts = np.flatnonzero(np.diff(cell[rows], prepend=-1))
            sums = np.add.reduceat(measure(rows, self._demand(rows, rng)), starts, axis=1)
            sums[:, 0] += unfinished
            goes_on = (cell[following] == cell[rows[-1]]).any()
            unfinished = sums[:, -1] if goes_on else 0.0
            yield sums[:, :-1] if goes_on else sums

    def _demand(self, rows: Indices, rng: np.random.Generator) -> Floats:
        """Plan x row x draw."""
        members, at = np.unique(self.plan.member[rows], return_inverse=True)
        own = self.forecaster.lookup.coefficients(members)
        effect = self._effect(rows, own, at, rng)
        effect -= effect.mean(axis=1, keepdims=True)
        variance = effect.var(axis=1)

        # The forecasts' own variances tell which of the two is the better known.
        of_plan, of_other = self._variances[:, rows]
        k = np.clip(0.5 + (of_plan - of_other) / (2 * variance + 1e-12), 0, 1) * (not self.happened)
        level = self._level(rows, own.group[at], np.maximum(of_plan - k**2 * variance, 0), rng)
        demand = np.exp(level + np.stack([k, k - 1]).astype(np.float32)[..., None] * effect)
        return demand * (self.means[:, rows] / demand.mean(axis=-1))[..., None]

    def _effect(self, rows: Indices, own: Coefficients, at: Indices, rng: np.random.Generator) -> Floats:
        """Row x draw. `at` says which of the series in `own` each row is of."""
        fitted, effects, slot = self.forecaster.fitted, self.forecaster.predictor.effects, self.plan.slot[rows]
        change = self.plan.row_columns[rows] - self.other.row_columns[rows]
        effect = np.zeros((len(rows), self.count), np.float32)
        index = self.plan.market_index[rows] - self.other.market_index[rows]
        if (moved := index != 0).any():
            # The market's elasticity answers for the move of all its prices, and a series' for its distance from that.
            assert fitted.rivalry is not None
            columns, lasting = fitted.model.lasting_prices(change)
            change[:, columns] -= lasting * moved[:, None]
            change[:, columns[0]] += (lasting[:, 0] - index) * moved
            market = fitted.rivalry.market[self.plan.member[rows][moved]]
            effect[moved] = index[moved, None] * self._market_elasticities[market]
        if not len(changed := np.flatnonzero(change.any(axis=0))):
            return effect
        errors = self._coefficient_errors(own, changed + 1, rng)
        for position, column in enumerate(changed):
            effect += change[:, [column]] * errors[at, position]
        if effects is not None and (beyond := ~effects.inside(slot) & (own.group[at] >= 0)).any():
            # Beyond the calendar, the group's period effect answers to the columns too.
            groups, group = np.unique(own.group[at][beyond], return_inverse=True)
            for column in changed[changed < effects.responses.variance.shape[1]]:
                sd = np.sqrt(effects.responses.variance[groups, column, None])
                slopes = sd * self.normals(f"response {column}", groups)[:, 0]
                effect[beyond] += change[beyond, column, None] * slopes[group]
        return effect

    def _coefficient_errors(self, own: Coefficients, columns: Indices, rng: np.random.Generator) -> Floats:
        """Series x column x draw. Series share the errors of the hierarchy above them, and of their period effects."""
        loading = own.loading[:, columns].astype(np.float64) * (own.group >= 0)[:, None, None]
        apart = square_root(own.covariance[:, columns][:, :, columns] - loading @ loading.mT)
        errors = apart @ rng.standard_normal((*apart.shape[:2], self.count))
        shared, (groups, means) = self.forecaster.fitted.shared, self._group_means
        for group in np.unique(own.group[own.group >= 0]):
            factors = self.normals("factors", group[None], loading.shape[-1])[0]
            if group in groups:  # a group's mean settles the last of its factors
                error = means[:, np.searchsorted(groups, group)] - shared.levels[-1].mean[group]
                settled = np.linalg.pinv(shared.group_factor[group], 1e-6) @ error.T
                factors[len(factors) - len(settled) :] = settled
            errors[own.group == group] += loading[own.group == group] @ factors
        return errors.astype(np.float32)

    def _level(self, rows: Indices, group: Indices, variance: Floats, rng: np.random.Generator) -> Floats:
        """Row x draw. The error of a period effect is a whole group's, and a part of it is common to all groups."""
        predictor, slot = self.forecaster.predictor, self.plan.slot[rows]
        of_group = np.minimum(predictor.effect(group, slot, self.plan.row_columns[rows]).variance, variance)
        common = np.minimum(predictor.effects.covariance_between_groups(slot) if predictor.effects else 0, of_group)
        sds = np.sqrt([common, of_group - common, variance - of_group], dtype=np.float32)[..., None]
        groups, at = np.unique(group, return_inverse=True)
        level = sds[0] * self.normals("all", np.array([0]))[0] + sds[1] * self.normals("period", groups)[at, 0]
        return level + sds[2] * rng.standard_normal(level.shape, np.float32)

    @cached_property
    def _variances(self) -> Floats:
        return np.minimum([self.forecaster.eta(rows)[1] for rows in (self.plan, self.other)], MAX_VARIANCE)

    @cached_property
    def _group_means(self) -> tuple[Indices, Floats]:
        """The groups of the fitted series that are asked about, and draws of their means (draw x group x column)."""
        fitted = self.forecaster.fitted
        lineage = ancestry(fitted, np.unique(self.plan.member[self.plan.member < fitted.series.num_rows]))
        if not len(lineage[-1]):
            return lineage[-2], np.zeros(0)
        return lineage[-2], draw_tree(fitted, lineage, self.count, np.random.default_rng([self.seed, 0, 1]))[-1]

    @cached_property
    def _market_elasticities(self) -> Floats:
        rivalry, rng = self.forecaster.fitted.rivalry, np.random.default_rng([self.seed, 0, 2])
        assert rivalry is not None
        markets = np.arange(len(rivalry.elasticity))
        return rivalry.draw_elasticity(markets, self.count, rng, rng.standard_normal(self.count))
