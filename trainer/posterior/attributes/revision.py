"""Giving the fitted series the prior that their attributes call for.

A posterior is its prior times what the data said, so dividing by the old prior leaves an estimate and its precision.
Those are regressed on the attributes, and multiplied by the new prior. A series with plenty of data hardly moves.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from trainer.array_types import Floats, Indices, Records
from trainer.data.arrow import from_numpy, from_texts
from trainer.inference.result import SharedPosterior
from trainer.models.observations import Observations
from trainer.models.prior import FIXED, Prior, build_prior
from trainer.posterior import tables
from trainer.posterior.attributes.features import Feature, features_of
from trainer.posterior.attributes.shifts import AttributeEffects, learn_effects
from trainer.posterior.intervals import summarise
from trainer.posterior.storage import files
from trainer.posterior.storage.records import Flag, set_marginal

MAX_COEFFICIENTS = 16  # the baseline, prices and the first covariates; each takes a second or so
MIN_INFORMATION = 0.01  # of the prior's precision; a series with less has said nothing that rounding would not
MIN_SD = 1e-3  # for a level at which a coefficient does not vary
Estimates = tuple[Indices, Floats, Floats]  # some series, and series x coefficient: estimates and their precisions


@dataclass(frozen=True)
class Revision:
    observations: Observations
    shared: SharedPosterior
    path: Path  # of this process's records
    price_level_variance: float  # between the series of a group, over all processes

    def own_estimates(self) -> Estimates:
        parts = [(records["index"], *self._estimates(records)) for records in files.read_records(self.path)]
        index, estimates, precisions = map(np.concatenate, zip(*parts, strict=True))
        return index, estimates, precisions

    def learn(self, by_process: list[Estimates]) -> AttributeEffects | None:
        if not self._features:
            return None
        index, estimates, precisions = map(np.concatenate, zip(*by_process, strict=True))
        order, series, tree = np.argsort(index), self.observations.panel.series, self.observations.tree
        return learn_effects(self._features, series, tree, estimates[order], precisions[order], self._level_sds)

    def apply(self, effects: AttributeEffects) -> None:
        """Rewrite this process's records."""
        dtype = next(files.read_records(self.path)).dtype
        revised = (self._revised(records, effects) for records in files.read_records(self.path))
        files.write_records(self.path, dtype, self.observations.panel.facts.index, revised)

    def table(self, effects: AttributeEffects | None) -> pa.Table:
        """A row for each value of an attribute and each coefficient that the attributes explain."""
        model = self.observations.model
        names = [(feature.attribute, label) for feature in self._features for label in feature.labels]
        row, column = np.indices((0, 0) if effects is None else effects.effects.shape).reshape(2, -1)
        mean = sd = np.zeros(0)
        if effects is not None:
            units = np.ones(len(model.columns))
            for term, span in zip(model.terms, model.spans, strict=True):
                units[span] = 1 if term.to_user is None or len(term.columns) > 1 else term.to_user[0, 0]
            column = effects.coefficients[column].astype(column.dtype)
            mean, sd = (values.ravel() * units[column] for values in (effects.effects, effects.effect_sds))
        keys = {key: from_texts([names[each][at] for each in row]) for at, key in enumerate(("attribute", "value"))}
        return tables.build(keys | {"term": tables.labelled(model.columns, column), "mean": mean, "sd": sd})

    def _estimates(self, records: Records) -> tuple[Floats, Floats]:
        centre, spread = self._group_means(records), self._level_sds[-1] ** 2
        mean, variance = records["mean"][:, : len(spread)], _given_group(records)[:, : len(spread)]
        precision = 1 / variance - 1 / spread
        told = (precision * spread > MIN_INFORMATION) & (self._prior.levels[-1].index[: len(spread)] != FIXED)
        return centre + (mean - centre) / (variance * np.where(told, precision, np.inf)), precision * told

    def _revised(self, records: Records, effects: AttributeEffects) -> Records:
        tree, model, index = self.observations.tree, self.observations.model, records["index"]
        node = sum(map(len, tree.labels[:-1])) + tree.group[index]
        keys = self.observations.panel.series.take(from_numpy(index))
        shift, centres = effects.shift(self._features, keys, node, np.full(len(node), -1)), self._group_means(records)
        for at, column in enumerate(effects.coefficients):
            old, centre, variance = (
                self._level_sds[-1, column] ** 2,
                centres[:, column],
                _given_group(records)[:, column],
            )
            new = np.minimum(old * shift.share[:, at] + shift.variance[:, at], old)
            revised = 1 / (1 / variance - 1 / old + 1 / new)
            revised = np.where(variance > old, variance * new / old, revised)  # the spread's own doubt widened it
            weight = np.maximum(1 / variance - 1 / old, 0) + 1 / new
            mean = centre + ((records["mean"][:, column] - centre) / variance + shift.mean[:, at] / new) / weight
            total = records["covariance"][:, column, column] - variance + revised
            if column == model.elasticity:
                summary = summarise(mean, total, model.config.negative_elasticity)
                mean, total, borrowed = summary.mean, summary.sd**2, records["prior_share"]
                records["elasticity_lower"], records["elasticity_upper"], records["p_elastic"] = summary[2:]
                records["prior_share"] = borrowed / (borrowed + (1 - borrowed) * new / old)
                flag = np.uint32(Flag.LIKELY_CONFOUNDED)
                records["flags"] = records["flags"] & ~flag | flag * (summary.lower > 0)
            set_marginal(records, column, mean, total, records["loading"][:, column].copy())
        return records

    def _group_means(self, records: Records) -> Floats:
        group = self.observations.tree.group[records["index"]]
        return self.shared.levels[-1].mean[group, : self._level_sds.shape[1]].astype(np.float64)

    @cached_property
    def _level_sds(self) -> Floats:
        """Level x coefficient. The baseline's takes in what the price level explains, which attributes may too."""
        count = min(1 + self.observations.row_width, MAX_COEFFICIENTS)
        hyper = self._prior.for_any_price_level(self.shared.hyper_mean, self.price_level_variance)
        return np.maximum([level.at(hyper)[:count] for level in self._prior.levels], MIN_SD)

    @cached_property
    def _prior(self) -> Prior:
        return build_prior(self.observations.model)

    @cached_property
    def _features(self) -> list[Feature]:
        return features_of(self.observations.panel.series, self.observations.panel.schema)


def _given_group(records: Records) -> Floats:
    """Each coefficient's variance, less what its group's uncertainty adds."""
    total = np.diagonal(records["covariance"], axis1=1, axis2=2).astype(np.float64)
    return np.maximum(total - (records["loading"].astype(np.float64) ** 2).sum(axis=-1), 1e-4 * total + 1e-12)
