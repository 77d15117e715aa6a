"""Joint draws of a series' total demand over several rows.

The rows share the series' coefficients and dispersion, the path of its level, and the lasting part of its group's
period effects, so a total is more uncertain than independent rows would make it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.forecasting.forecaster import Asked, Forecaster
from trainer.forecasting.periods.effects import Effect
from trainer.forecasting.predictor import VALUES_AT_ONCE
from trainer.models.dynamics import Dynamics
from trainer.models.likelihoods.quantiles import ETA_RANGE

MAX_ROWS = 2_000  # of one series: the time to draw them jointly grows with the cube


@dataclass(frozen=True)
class Joint:
    """The Gaussian of eta over one series' rows."""

    rows: Indices
    mean: Floats
    covariance: Floats


def joints(forecaster: Forecaster, asked: Asked, series: Indices) -> Iterator[tuple[int, Joint]]:
    """For each value of `series`, which tells apart even the unseen series that share a member."""
    predictor, effects = forecaster.predictor, forecaster.predictor.effects
    dynamics = forecaster.fitted.model.dynamics
    dated = forecaster.fitted.schema.calendar is not None
    order = np.lexsort((asked.slot, series, asked.member))
    starts = np.flatnonzero(np.diff(series[order], prepend=-1))
    ends, columns = np.append(starts[1:], len(order)), len(forecaster.fitted.model.columns)
    chunk = (starts + columns * np.arange(len(starts))) * (columns + predictor.factors) // VALUES_AT_ONCE

    slots, position = np.unique(asked.slot, return_inverse=True)
    errors = np.zeros((1, 1))
    beyond = np.zeros(len(slots), np.bool_) if effects is None or not dated else ~effects.inside(slots)
    if effects is not None and beyond.any():
        errors = np.pad(effects.error_covariance(slots[beyond]), (1, 0))
    error_of = (np.cumsum(beyond) * beyond)[position]

    for part in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(chunk)) + 1):
        rows, sizes = order[starts[part[0]] : ends[part[-1]]], (ends - starts)[part]
        own, slot = forecaster.lookup.coefficients(asked.member[order[starts[part]]]), asked.slot[rows]
        ahead = slot - np.repeat(own.origin, sizes)
        design = predictor.design(slot, asked.row_columns[rows], ahead).astype(np.float64)
        mean = forecaster.eta(asked, rows)[0]
        effect = predictor.effect(np.repeat(own.group, sizes), slot, asked.row_columns[rows])
        walked = predictor.walked(slot) - np.repeat(predictor.walked(own.origin), sizes)
        for at, here in enumerate(np.split(np.arange(len(rows)), np.cumsum(sizes)[:-1])):
            x, shared, error = design[here], Effect._make(field[here] for field in effect), error_of[rows[here]]
            same = slot[here, None] == slot[here]
            if not dated:  # unseen customers share slot -1, and are different people
                same &= (slot[here] >= 0) | np.eye(len(here), dtype=np.bool_)
            lasting = errors[error][:, error] * (
                effects.volatility.of_group(own.group[at]) if effects and beyond.any() else 0
            )
            of_market = asked.market_variance[rows[here]]
            passing = np.sqrt(np.maximum(shared.variance + np.minimum(of_market, 0) - np.diag(lasting), 0))
            of_market = np.sqrt(np.maximum(of_market, 0))  # its elasticity is the same in every period
            link = (x @ own.loading[at] + shared.factor / 2) @ shared.factor.T
            covariance = x @ own.covariance[at] @ x.T + link + link.T + lasting + same * np.outer(passing, passing)
            covariance += _shared_steps(walked[here]) + state_noise(dynamics, ahead[here]) @ own.state_variance[at]
            covariance += np.outer(of_market, of_market)
            yield int(series[rows[here[0]]]), Joint(rows[here], mean[here], covariance)


def draw_demand(
    forecaster: Forecaster, asked: Asked, series: Indices, draws: Callable[[int], int], seed: int
) -> Iterator[tuple[int, Floats]]:
    """Each series and joint draws of its rows (draw x row, in order of time), in the user's unit.

    `draws` gives their number from that of its rows.
    """
    model, absent = forecaster.fitted.model, forecaster.lookup.absence(asked.member, asked.slot)
    for index, joint in joints(forecaster, asked, series):
        first, available = joint.rows[0], asked.availability[joint.rows]
        rng, half = np.random.default_rng([seed, asked.member[first]]), draws(len(joint.rows)) // 2
        values, vectors = np.linalg.eigh(joint.covariance)
        noise = rng.standard_normal((half, len(values))) @ ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
        eta = (joint.mean + np.vstack([noise, -noise]))[:, available > 0] + np.log(available[available > 0])
        scales = rng.normal(asked.scales[first], asked.scale_sd[first], (len(eta), 1, model.dynamics.n_scales))
        demand: Floats = np.zeros((len(eta), len(available)))
        demand[:, available > 0] = (
            model.dynamics.sample(model.likelihood, rng, np.clip(eta, *ETA_RANGE), scales) * model.unit
        )
        if absent[joint.rows].any():  # one draw for all rows, since an absence lasts
            demand = with_absence(demand, absent[joint.rows], rng.random((len(eta), 1)), rng)
        yield index, demand


def with_absence(demand: Floats, absent: Floats, uniform: Floats, rng: np.random.Generator) -> Floats:
    """Draw x row. A negative chance of absence turns some zeros into sales, which they take from the draw before."""
    if (absent < 0).any():
        zero = demand == 0
        filled = zero & (rng.random(demand.shape) * zero.mean(axis=0) < -absent)
        demand = np.where(filled, np.roll(demand, 1, axis=0), demand)
    return demand * (uniform >= absent)


def state_noise(dynamics: Dynamics, ahead: Indices) -> Floats:
    """Row x row x state: the covariance of what a state of unit variance gains on the way from its origin."""
    left = dynamics.fading(ahead)
    return dynamics.fading(ahead[:, None] - ahead) - left[:, None] * left


def _shared_steps(walked: Floats) -> Floats:
    """The covariance of a random walk that has gone this far, forwards or backwards, from one origin."""
    return (np.abs(walked)[:, None] + np.abs(walked) - np.abs(walked[:, None] - walked)) / 2
