"""Joint draws of a series' total demand over several rows.

The rows share the series' coefficients and dispersion, the path of its level, and the lasting part of its group's
period effects, so a total is more uncertain than independent rows would make it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from trainer.inference.result import Floats
from trainer.posterior.forecasts.effects import Effect
from trainer.posterior.forecasts.forecaster import Asked, Forecaster
from trainer.posterior.forecasts.quantiles import ETA_RANGE
from trainer.posterior.predictor import VALUES_AT_ONCE, Indices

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
        own, slot = forecaster.members.coefficients(asked.member[order[starts[part]]]), asked.slot[rows]
        design = predictor.design(slot, asked.row_columns[rows])
        effect = predictor.effect(np.repeat(own.group, sizes), slot, asked.row_columns[rows])
        walked = predictor.walked(slot) - np.repeat(predictor.walked(own.origin), sizes)
        for at, here in enumerate(np.split(np.arange(len(rows)), np.cumsum(sizes)[:-1])):
            x, shared, error = design[here], Effect._make(field[here] for field in effect), error_of[rows[here]]
            same = slot[here, None] == slot[here]
            if not dated:  # unseen customers share slot -1, and are different people
                same &= (slot[here] >= 0) | np.eye(len(here), dtype=np.bool_)
            lasting = errors[error][:, error]
            passing = np.sqrt(np.maximum(shared.variance - np.diag(lasting), 0))
            link = (x @ own.loading[at] + shared.factor / 2) @ shared.factor.T
            covariance = x @ own.covariance[at] @ x.T + link + link.T + lasting + same * np.outer(passing, passing)
            covariance += _shared_steps(walked[here])
            yield int(series[rows[here[0]]]), Joint(rows[here], x @ own.mean[at] + shared.mean, covariance)


def draw_totals(
    forecaster: Forecaster, asked: Asked, series: Indices, draws: Callable[[int], int], seed: int
) -> Iterator[tuple[int, Floats]]:
    """Each series and draws of its total, in the user's unit. `draws` gives their number from that of its rows."""
    model = forecaster.fitted.model
    for index, joint in joints(forecaster, asked, series):
        first, available = joint.rows[0], asked.availability[joint.rows]
        rng, half = np.random.default_rng([seed, asked.member[first]]), draws(len(joint.rows)) // 2
        values, vectors = np.linalg.eigh(joint.covariance)
        noise = rng.standard_normal((half, len(values))) @ ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
        eta = (joint.mean + np.vstack([noise, -noise]))[:, available > 0] + np.log(available[available > 0])
        dispersion = rng.normal(asked.dispersion[first], asked.dispersion_sd[first], (len(eta), 1))
        yield index, model.likelihood.sample(rng, np.clip(eta, *ETA_RANGE), dispersion).sum(axis=1) * model.unit


def _shared_steps(walked: Floats) -> Floats:
    """The covariance of a random walk that has gone this far, forwards or backwards, from one origin."""
    return (np.abs(walked)[:, None] + np.abs(walked) - np.abs(walked[:, None] - walked)) / 2
