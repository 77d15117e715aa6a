"""Each forecast's mean as a baseline plus the units that each driver adds or takes away.

Drivers multiply, so they have no units of their own. The gap between the mean and the baseline is shared in proportion
to their effects on log demand, which does not depend on any order among them.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa

from trainer.array_types import Floats
from trainer.data.arrow import from_numpy, from_texts, take
from trainer.forecasting.forecaster import Asked, Forecaster, beside
from trainer.forecasting.predictor import VALUES_AT_ONCE
from trainer.models.dynamics import SHOCKS
from trainer.models.likelihoods.quantiles import ETA_RANGE
from trainer.models.terms.holidays import HOLIDAY_TERMS
from trainer.posterior.components import NAMES

BASELINE, AVAILABILITY = "baseline", "availability"
SHORT_NAMES = NAMES | dict.fromkeys(HOLIDAY_TERMS, "holidays")
NEGLIGIBLE = 1e-6  # a sum of effects on log demand; nearer to zero, their shares would divide by rounding errors


def drivers_table(forecaster: Forecaster, rows: Asked, keys: pa.Table, mean: Floats) -> pa.Table:
    """A row for each of `keys` and each driver."""
    units = _units(forecaster, rows, mean)
    row, driver = np.divmod(np.arange(len(mean) * len(units)), len(units))
    values = np.column_stack(list(units.values())).ravel()
    return beside(
        keys.take(from_numpy(row)), {"driver": take(from_texts(list(units)), driver), "units": from_numpy(values)}
    )


def _units(forecaster: Forecaster, rows: Asked, mean: Floats) -> dict[str, Floats]:
    schema, model, effects = forecaster.fitted.schema, forecaster.fitted.model, _effects(forecaster, rows)
    eta = forecaster.predictor.eta_from(forecaster.lookup.coefficients, rows.member, rows.slot, rows.row_columns)[0]
    total = sum(effects.values(), np.zeros(len(mean)))
    total = np.where(np.abs(total) < NEGLIGIBLE, NEGLIGIBLE, total)
    without, whole = (model.likelihood.mean(np.clip(each, *ETA_RANGE)) for each in (eta - total, eta))

    on_sale, units = mean, {}
    if schema.columns.availability or model.dynamics or (schema.calendar and schema.calendar.has_lengths):
        on_sale = forecaster.summarise(replace(rows, availability=np.ones(len(mean))), (0.5,))[0]
        present = 1 - np.maximum(forecaster.lookup.absence(rows.member, rows.slot), 0)
        on_sale = on_sale / np.where(present > 0, present, 1)
        units[AVAILABILITY] = mean - on_sale
    units = {name: on_sale * (1 - without / whole) * effect / total for name, effect in effects.items()} | units
    return {BASELINE: mean - sum(units.values())} | units


def _effects(forecaster: Forecaster, rows: Asked) -> dict[str, Floats]:
    """On eta. A column is also credited with what its group's period effect does in answer to it."""
    model, predictor = forecaster.fitted.model, forecaster.predictor
    group, values = (
        np.empty_like(rows.member),
        np.empty((len(rows.slot), len(model.terms) + len(model.dynamics.states))),
    )
    stride = max(1, VALUES_AT_ONCE // (len(model.columns) + predictor.factors) ** 2)
    firsts = [span.start for span in model.spans] + [
        len(model.columns) + at for at in range(len(model.dynamics.states))
    ]
    for part in np.split(np.argsort(rows.member, kind="stable"), range(stride, len(rows.slot), stride)):
        distinct, at = np.unique(rows.member[part], return_inverse=True)
        own = forecaster.lookup.coefficients(distinct)
        ahead = rows.slot[part] - own.origin[at]
        design = predictor.design(rows.slot[part], rows.row_columns[part], ahead)
        design[ahead < 0, len(model.columns) :] = 0  # past shocks stay in the baseline
        group[part], values[part] = own.group[at], np.add.reduceat(design * own.mean[at], firsts, axis=1)

    effects: dict[str, Floats] = defaultdict(lambda: np.zeros(len(rows.slot)))
    shared = rest = predictor.effect(group, rows.slot, rows.row_columns).mean
    for term, span, value in zip(model.terms, model.spans, values.T, strict=False):
        if term.by_row is not None and model.effect is not None and span.start <= model.planned_columns:
            columns = rows.row_columns.copy()
            columns[:, span.start - 1 : span.stop - 1] = 0
            answer = shared - predictor.effect(group, rows.slot, columns).mean
            value, rest = value + answer, rest - answer
        if (term.by_row or term.by_slot) and term.steps_beyond is None and (term.part_of or not term.hidden):
            effects[_name(term.part_of or term.name, forecaster)] += value
    if model.effect is not None:
        effects[model.effect.name] += rest
    for state, value in zip(model.dynamics.states, values.T[len(model.terms) :], strict=True):
        if state.name == SHOCKS:
            effects[SHOCKS] += value
    return effects


def _name(term: str, forecaster: Forecaster) -> str:
    if term not in forecaster.fitted.schema.columns.covariates:
        return SHORT_NAMES.get(term, term)
    return f"{term} (column)" if term in (BASELINE, AVAILABILITY, SHOCKS, "period", *SHORT_NAMES.values()) else term
