"""Mean demand a period over the time ahead, at a price that is held and not promoted: what `price` counts gains on."""

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.data.arrow import from_numpy, table_of
from trainer.forecasting.forecaster import Asked, Forecaster
from trainer.forecasting.horizon import Horizon
from trainer.forecasting.predictor import VALUES_AT_ONCE
from trainer.forecasting.totals import state_noise
from trainer.models.likelihoods.quantiles import ETA_RANGE, MAX_VARIANCE
from trainer.posterior.fitted import Fitted


def coming_demand(fitted: Fitted, series: Indices, price: Floats, slots: Indices) -> Floats:
    """The Gaussian of its log and of the elasticity: the mean and variance of each, and their covariance.

    Its expectation is the mean of what `predict` gives for those periods.
    """
    forecaster, found = Forecaster(fitted), [np.zeros((5, 0))]
    keys = fitted.series.take(from_numpy(series)) if fitted.series.num_columns else table_of({}, len(series))
    horizon = Horizon(forecaster.lookup, keys, slots, np.log(price).astype(np.float32))
    for rows in forecaster.encode(horizon.requests):
        eta, variance = forecaster.eta(rows)
        units = np.exp(np.clip(eta, *ETA_RANGE) + np.minimum(variance, MAX_VARIANCE) / 2) * rows.availability
        units *= fitted.model.unit * (forecaster.mixture(rows).lift if fitted.model.dynamics else 1)
        level = np.log(units.reshape(-1, len(slots)).mean(axis=1) + 1e-300)
        width = len(fitted.model.columns) + len(slots)
        step = max(1, VALUES_AT_ONCE // (width * (width + forecaster.predictor.factors)))
        for first in range(0, len(level), step):
            moments = _moments(forecaster, rows, slots, slice(first * len(slots), (first + step) * len(slots)))
            found.append(np.vstack([level[first : first + step] - moments[0] / 2, moments]))
    return np.hstack(found)


def _moments(forecaster: Forecaster, asked: Asked, slots: Indices, rows: slice) -> Floats:
    """The variance of eta's mean over the slots, the elasticity's mean and variance, and the covariance of the two."""
    predictor, model, slot = forecaster.predictor, forecaster.fitted.model, asked.slot[rows]
    own, column = predictor.coefficients(asked.member[rows][:: len(slots)]), model.elasticity

    def over_slots(values: Floats) -> Floats:
        return values.reshape(-1, len(slots), *values.shape[1:]).mean(axis=1)

    design = over_slots(predictor.design(slot, asked.row_columns[rows], slot - np.repeat(own.origin, len(slots))))
    effect = predictor.effect(np.repeat(own.group, len(slots)), slot, asked.row_columns[rows])
    factor = over_slots(effect.factor)
    with_level, with_effect = (
        np.einsum("sc,scd->sd", design, own.covariance),
        np.einsum("scf,sf->sc", own.loading, factor),
    )
    variance = ((with_level + 2 * with_effect) * design).sum(axis=1) + (factor**2).sum(axis=1)

    origins, origin = np.unique(own.origin, return_inverse=True)
    gained = np.array([state_noise(model.dynamics, slots - start).mean(axis=(0, 1)) for start in origins])
    variance += (gained[origin] * own.state_variance).sum(axis=1)
    if (effects := predictor.effects) is not None:
        lasting, size = effects.error_covariance(slots), effects.volatility.of_group(own.group)
        passing = np.maximum(over_slots(effect.variance) - size * np.diag(lasting).mean(), 0)
        variance += size * lasting.mean() + passing / len(slots)
    elasticity = own.mean[:, column], own.covariance[:, column, column]
    return np.stack([np.clip(variance, 0, MAX_VARIANCE), *elasticity, (with_level + with_effect)[:, column]])
