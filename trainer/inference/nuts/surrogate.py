"""A Gaussian stand-in for the likelihood, expanded around the SVI fit. It shapes NUTS's coordinates, not its target."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from trainer.array_types import Floats
from trainer.inference.nuts.states import StateSurrogate, on_grid
from trainer.inference.result import SeriesPosterior, SharedPosterior
from trainer.models.dynamics import DISPERSION
from trainer.models.likelihoods.censoring import expand_censored
from trainer.models.program import Program
from trainer.models.program_data import ProgramData

STIFF = 10.0  # prior variance x information, from which effects are tied to the coefficients that can absorb them
MAX_BASIS = 2e7  # numbers in the effects' eigenvectors


@dataclass(frozen=True)
class EffectSurrogate:
    """What the data say about each group's effects, with its coefficients integrated out."""

    basis: Floats | None  # group x slot x direction, in which that is diagonal; None for the slots themselves
    precision: Floats  # group x direction
    shift: Floats
    coupling: Floats  # row x column: how a row's effect lowers its series' shift


@dataclass(frozen=True)
class Surrogate:
    """Each likelihood is `exp(shift . x - x . precision . x / 2)`.

    Coefficients are measured from the top's prior, and baselines also from their slope on the price level.
    """

    hyper_mean: Floats
    hyper_sd: Floats
    precision: Floats  # series x column x column
    shift: Floats
    scale_precision: Floats  # series x scale
    scale_shift: Floats
    effects: EffectSurrogate | None
    states: StateSurrogate | None
    crossed: tuple[Floats, Floats] | None = None  # precision and shift of each crossed effect
    lift: Floats | float = 0.0  # what SVI's crossed effects add to the series; coefficients are measured from that too


def expand_around(program: Program, shared: SharedPosterior, series: SeriesPosterior) -> Surrogate:
    """`series` holds every series, in order."""
    data, prior, hyper = program.data, program.prior, shared.hyper_mean
    x = program.model.design(data.slot, data.columns)
    lift = (0.0 if prior.slope is None else hyper[prior.slope]) * data.price_level[data.series]
    crossed, beta = _crossed_sites(program, shared)
    of_crossed = np.asarray(accumulated(program, beta)[-1])
    lift = lift + (x * (of_crossed + 0 * series.mean)[data.series]).sum(axis=1)
    known = data.offset + x @ prior.top_mean + lift
    unknown = (x * (series.mean - prior.top_mean)[data.series]).sum(axis=1) - lift
    if shared.effects is not None:
        unknown += shared.effects.mean[data.group[data.series], data.slot]
    scales, own, states = series.scale_mean.astype(np.float64), np.zeros(len(x)), None
    if series.states is not None:
        own += np.asarray(series.states.path)[data.series, data.slot].sum(axis=-1)
    score, weight = _slopes(program, known + unknown + own, scales[data.series])
    response, weighted = score + weight * (unknown + own), weight[:, None] * x
    if series.states is not None:
        grid = partial(on_grid, series=data.series, slot=data.slot, shape=(len(scales), data.slots))
        states = StateSurrogate(program.model.dynamics, grid(weight).T, grid(response + weight * known).T, scales)
        columns = grid(np.column_stack([x, response / weight, unknown])).mT
        products, diagonal = (
            part.swapaxes(1, -1)[data.series, data.slot]
            for part in states.marginal_precision(np.arange(len(scales)), columns)
        )
        weighted, response, weight = products[:, :-2].astype(np.float64), products[:, -2], diagonal
        score = response - products[:, -1]

    own_rows = np.split(np.arange(len(x)), np.flatnonzero(np.diff(data.series)) + 1)
    precision = np.stack([weighted[rows].T @ x[rows] for rows in own_rows])
    shift = np.stack([response[rows] @ x[rows] for rows in own_rows])
    if data.evidence is not None:
        column, tested = program.model.elasticity, data.evidence.precision[-1]
        precision[:, column, column] += tested
        shift[:, column] += tested * (data.evidence.value[-1] - prior.top_mean[column])

    effects = None
    if shared.effects is not None:
        cell, shape = data.group[data.series] * data.slots + data.slot, shared.effects.mean.shape
        total_weight, total_score, total_response = (
            np.bincount(cell, values, np.prod(shape)).astype(np.float64).reshape(shape)
            for values in (weight, score, response)
        )
        if _needs_basis(program, hyper, total_weight, states):
            marginals = [
                _integrate(
                    program,
                    shared,
                    group,
                    precision,
                    shift,
                    weighted,
                    _slot_precision(data, group, total_weight[group], states),
                    total_response[group],
                )
                for group in range(len(total_weight))
            ]
            basis, eigenvalues, rotated = map(np.stack, zip(*marginals, strict=True))
            effects = EffectSurrogate(basis, eigenvalues, rotated, weighted)
        else:
            effects = EffectSurrogate(None, total_weight, total_score + total_weight * shared.effects.mean, weighted)
    sites = _scale_sites(program, hyper, series)
    hyper_sd = np.sqrt(np.diag(shared.hyper_covariance))
    return Surrogate(hyper, hyper_sd, precision, shift, *sites, effects, states, crossed, of_crossed)


def accumulated(program: Program, beta: Any) -> list[Any]:
    """For each stage, how far the crossed effects move its members from the top."""
    moved = program.offsets(beta)
    for depth in range(2, len(moved) if beta is not None else 0):
        moved[depth] += moved[depth - 1][program.stages[depth].parent]
    return moved


def _crossed_sites(program: Program, shared: SharedPosterior) -> tuple[tuple[Floats, Floats] | None, Floats | None]:
    if shared.crossed is None:
        return None, None
    mean, free = shared.crossed.mean[:, program.crossed_free], program.crossed_free
    variance = shared.crossed.covariance[:, free, free]
    precision = np.maximum(1 / variance - np.asarray(program.crossed_sd(shared.hyper_mean)) ** -2, 0)  # type: ignore[arg-type]
    return (precision, mean / variance), mean


def _slopes(program: Program, eta: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """A row counts as far as it is no spike."""
    data, likelihood, dispersion = program.data, program.model.row_likelihood, scales[:, DISPERSION]
    if data.censored.any():
        parts = jax.jit(expand_censored, static_argnums=0)(likelihood, data.units, eta, dispersion, data.censored)
    else:
        parts = jax.jit(likelihood.expand)(data.units, eta, dispersion)
    share: Any = 1.0
    if program.model.dynamics.spikes:
        spike = np.asarray(likelihood.spike(data.units, eta + scales[:, -1], data.censored)[0])  # type: ignore[arg-type]
        share = expit(np.asarray(parts.log_prob) - spike - scales[:, -2])
    return share * np.asarray(parts.score), share * np.asarray(parts.curvature) + 1e-12


def _scale_sites(program: Program, hyper: Floats, series: SeriesPosterior) -> tuple[Floats, Floats]:
    typical, spread = program.prior.scale_prior(hyper)
    precision = np.maximum(series.scale_sd.astype(np.float64) ** -2 - spread**-2, 0)
    return precision, series.scale_mean * (precision + spread**-2) - typical / spread**2


def _slot_precision(data: ProgramData, group: int, total_weight: Floats, states: StateSurrogate | None) -> Floats:
    """What a group's rows say of its effects if the coefficients are known."""
    if states is None:
        return np.diag(total_weight)
    identity = np.eye(data.slots)[None]
    return np.sum(
        [states.marginal_precision(np.array([own]), identity)[0][0] for own in np.flatnonzero(data.group == group)],
        axis=0,
    )


def _needs_basis(program: Program, hyper: Floats, total_weight: Floats, states: StateSurrogate | None) -> bool:
    assert program.prior.effect is not None and program.model.effect is not None
    spread, drift = program.prior.effect.at(hyper)
    widest = spread**2 + drift**2 * program.model.effect.trend(program.data.slots)[1].max(initial=0.0)
    stiff = states is not None or widest * total_weight.mean(axis=1).max() > STIFF
    return stiff and total_weight.size * program.data.slots <= MAX_BASIS


def _integrate(
    program: Program,
    shared: SharedPosterior,
    group: int,
    precision: Floats,
    shift: Floats,
    weighted: Floats,
    slot_precision: Floats,
    total_response: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Eliminate a group's series and then its mean. Returns the effects' eigenvectors, eigenvalues and shift."""
    data, prior, hyper = program.data, program.prior, shared.hyper_mean
    members, rows = np.flatnonzero(data.group == group), np.flatnonzero(data.group[data.series] == group)
    own, columns, free = precision[members], precision.shape[1], program.stages[-1].free
    coupling = np.zeros((len(members), data.slots, columns))
    np.add.at(coupling, (np.searchsorted(members, data.series[rows]), data.slot[rows]), weighted[rows])

    # The joint precision of (mean, effects), with the shift as one more column.
    links = np.concatenate([own, coupling.mT, shift[members, :, None]], axis=-1)
    joint = np.vstack([links.sum(axis=0), np.c_[coupling.sum(axis=0), slot_precision, total_response]])
    root = np.linalg.cholesky(own[:, free][:, :, free] + np.linalg.inv(prior.covariance(-1, hyper)[free][:, free]))
    whitened = np.linalg.solve(root, links[:, free]).reshape(-1, links.shape[-1])
    joint -= whitened[:, :-1].T @ whitened

    mean, covariance = np.zeros(columns), np.diag(prior.top_sd**2)
    if data.parents:
        above, parent = shared.levels[-2], data.parents[-1][group]
        mean, covariance = above.mean[parent] - prior.top_mean, above.covariance[parent] + prior.covariance(-2, hyper)
    joint[:, -1] -= joint[:, :columns] @ mean
    covariance = covariance @ np.linalg.inv(np.eye(columns) + joint[:columns, :columns] @ covariance)
    left = joint[columns:, columns:] - joint[columns:, :columns] @ covariance @ joint[:columns, columns:]
    eigenvalues, basis = np.linalg.eigh(left[:, :-1])
    return basis, np.maximum(eigenvalues, 0), left[:, -1] @ basis
