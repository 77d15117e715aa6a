"""Quantiles of several series' total in one period, from joint draws.

    eta[row] = mean + link . z[group] + a noise[group] + b noise[all] + c noise[row]

`z` is what the fit could not settle of a group, and the noises are those of its period effect, of the part of that
effect which all groups share, and of the series itself. Each row keeps the variance that its own forecast has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trainer.array_types import Floats, Indices
from trainer.data.ids import match
from trainer.forecasting.forecaster import Asked, Forecaster
from trainer.forecasting.predictor import VALUES_AT_ONCE
from trainer.forecasting.totals import with_absence
from trainer.models.likelihoods.quantiles import ETA_RANGE, MAX_VARIANCE, Levels

VALUES_IN_ALL = 200_000_000  # draws x rows: about half a minute
DRAWS = (400, 4_000)  # with the fewest, a 90% band's coverage is off by about 1.5 points
ROWS_AT_ONCE = 4_096


class Dependence(NamedTuple):
    """eta in some rows: `mean + shared @ normals + own * normal`."""

    mean: Floats
    shared: sparse.csr_array
    own: Floats
    absent: Floats  # the chance that the series is not on sale


def total_quantiles(forecaster: Forecaster, asked: Asked, cell: Indices, levels: Levels, seed: int) -> Floats:
    """Cell x level, in the user's unit. `cell` numbers each row's total from 0, or is -1; a total is of one period."""
    order = np.argsort(cell, kind="stable")[np.count_nonzero(cell < 0) :]
    starts = np.flatnonzero(np.diff(cell[order], prepend=-1))
    draws, rng = int(np.clip(VALUES_IN_ALL // len(order), *DRAWS)), np.random.default_rng(seed)
    group, quantiles = _groups(forecaster, asked), []
    for firsts, rows in _whole_cells(starts, order):
        parts = _dependence(forecaster, asked, rows, group[rows])
        step = max(1, VALUES_AT_ONCE // max(parts.shared.shape))
        totals = [
            np.add.reduceat(_demand(forecaster, asked, rows, parts, rng, min(step, draws - done)), firsts)
            for done in range(0, draws, step)
        ]
        quantiles.append(np.quantile(np.hstack(totals), levels, axis=1, method="inverted_cdf").T)
    return np.concatenate(quantiles) * forecaster.fitted.model.unit


def _whole_cells(starts: Indices, order: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Some cells' rows at a time, after where each cell starts among them."""
    parts = np.split(starts, np.flatnonzero(np.diff(starts // ROWS_AT_ONCE)) + 1)
    for part, end in zip(parts, [*(part[0] for part in parts[1:]), len(order)], strict=True):
        yield part - part[0], order[part[0] : end]


def _groups(forecaster: Forecaster, asked: Asked) -> Indices:
    """Numbers for the rows' groups, those that the run has not seen included."""
    fitted = forecaster.fitted
    named = [name for name in fitted.model.levels if name in asked.keys.column_names]
    key = named if len(named) == len(fitted.model.levels) else fitted.schema.columns.series
    known = np.append(fitted.tree.group, forecaster.cold.coefficients.group if forecaster.cold else []).astype(np.int64)
    unseen = asked.member >= len(known)
    group = known[np.minimum(asked.member, len(known) - 1)]
    group[unseen] = forecaster.lookup.anchors.group(asked.member[unseen] - len(known))
    if (group >= 0).all():
        return group
    return np.where(group >= 0, group, len(fitted.tree.labels[-1]) + match(asked.keys, asked.keys, key))


def _dependence(forecaster: Forecaster, asked: Asked, rows: Indices, group: Indices) -> Dependence:
    """Rows of different periods may share normals, since they are never added up."""
    predictor, member, slot, columns = (
        forecaster.predictor,
        asked.member[rows],
        asked.slot[rows],
        asked.row_columns[rows],
    )
    mean, variance = predictor.eta_from(forecaster.lookup.coefficients, member, slot, columns)
    variance, link = np.minimum(variance, MAX_VARIANCE), np.zeros((len(rows), predictor.factors + 1))
    stride = max(1, VALUES_AT_ONCE // (len(forecaster.fitted.model.columns) + predictor.factors) ** 2)
    for part in np.split(np.argsort(member, kind="stable"), range(stride, len(rows), stride)):
        distinct, at = np.unique(member[part], return_inverse=True)
        own = forecaster.lookup.coefficients(distinct)
        design = predictor.design(slot[part], columns[part], slot[part] - own.origin[at])
        effect = predictor.effect(own.group[at], slot[part], columns[part])
        link[part, :-1] = np.einsum("rc,rcf->rf", design, own.loading[at]) + effect.factor
        link[part, -1] = effect.variance
        # Of a group that the run has not seen, all is shared but the spread of series around it.
        if (new := (own.group[at] < 0) & (member[part] >= forecaster.lookup.with_data)).any():
            spread = forecaster.lookup.anchors.spread_below(len(forecaster.fitted.model.levels))
            x = design[new, : len(spread)]
            apart = ((x @ spread) * x).sum(axis=1) + own.state_variance[at][new].sum(axis=1)
            link[part[new], -1] = np.maximum(variance[part[new]] - apart, effect.variance[new])
    common = np.zeros(len(rows)) if predictor.effects is None else predictor.effects.covariance_between_groups(slot)
    common = np.minimum(common, link[:, -1])
    link[:, -1] = np.sqrt(link[:, -1] - common)
    link = np.column_stack([link, np.sqrt(common)])
    link *= np.sqrt(np.minimum(variance / np.maximum((link**2).sum(axis=1), 1e-30), 1))[:, None]

    width = link.shape[1] - 1
    own_normals = 1 + np.unique(group, return_inverse=True)[1][:, None] * width + np.arange(width)
    normal = np.column_stack([own_normals, np.zeros(len(rows), np.int64)])
    shared = sparse.csr_array((link.ravel(), normal.ravel(), np.arange(len(rows) + 1) * link.shape[1]))
    own_sd = np.sqrt(np.maximum(variance - (link**2).sum(axis=1), 0))
    return Dependence(mean, shared, own_sd, forecaster.lookup.absence(member, slot))


def _demand(
    forecaster: Forecaster, asked: Asked, rows: Indices, parts: Dependence, rng: np.random.Generator, draws: int
) -> Floats:
    """Row x draw."""
    model, available, shape = forecaster.fitted.model, asked.availability[rows, None], (len(rows), draws)
    eta = parts.shared @ rng.standard_normal((parts.shared.shape[1], draws))
    eta += parts.own[:, None] * rng.standard_normal(shape) + parts.mean[:, None]
    eta += np.log(np.where(available > 0, available, 1))
    scales = rng.normal(asked.scales[rows, None], asked.scale_sd[rows, None], (*shape, asked.scales.shape[1]))
    units = model.dynamics.sample(model.likelihood, rng, np.clip(eta, *ETA_RANGE), scales)
    return with_absence((units * (available > 0)).T, parts.absent, rng.random(shape).T, rng).T
