"""A Gaussian stand-in for the likelihood, expanded around the SVI fit. It shapes NUTS's coordinates, not its target."""

from dataclasses import dataclass

import jax
import numpy as np

from trainer.inference.result import Floats, SeriesPosterior, SharedPosterior
from trainer.models.likelihoods.censoring import expand_censored
from trainer.models.program import Program

STIFF = 10.0  # prior variance x information, from which effects are tied to the coefficients that can mimic them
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
    dispersion_precision: Floats
    dispersion_shift: Floats
    effects: EffectSurrogate | None


def expand_around(program: Program, shared: SharedPosterior, series: SeriesPosterior) -> Surrogate:
    """`series` holds every series, in order."""
    data, prior, hyper = program.data, program.prior, shared.hyper_mean
    by_slot = program.model.slot_columns(np.arange(data.slots))[data.slot]
    x = np.column_stack([np.ones(len(data.slot)), data.columns, by_slot])
    lift = (0.0 if prior.slope is None else hyper[prior.slope]) * data.price_level[data.series]
    known = data.offset + x @ prior.top_mean + lift
    unknown = (x * (series.mean - prior.top_mean)[data.series]).sum(axis=1) - lift
    if shared.effects is not None:
        unknown += shared.effects.mean[data.group[data.series], data.slot]
    score, weight = _slopes(program, known + unknown, series.dispersion_mean[data.series].astype(np.float64))
    response, weighted = score + weight * unknown, weight[:, None] * x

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
        if _needs_basis(program, hyper, total_weight):
            marginals = [
                _integrate(program, shared, group, precision, shift, weighted, *totals)
                for group, totals in enumerate(zip(total_weight, total_response, strict=True))
            ]
            basis, eigenvalues, rotated = map(np.stack, zip(*marginals, strict=True))
            effects = EffectSurrogate(basis, eigenvalues, rotated, weighted)
        else:
            effects = EffectSurrogate(None, total_weight, total_score + total_weight * shared.effects.mean, weighted)
    sites = _dispersion_sites(program, hyper, series)
    return Surrogate(hyper, np.sqrt(np.diag(shared.hyper_covariance)), precision, shift, *sites, effects)


def _slopes(program: Program, eta: Floats, log_dispersion: Floats) -> tuple[Floats, Floats]:
    data, likelihood = program.data, program.model.likelihood
    if data.censored.any():
        parts = jax.jit(expand_censored, static_argnums=0)(likelihood, data.units, eta, log_dispersion, data.censored)
    else:
        parts = jax.jit(likelihood.expand)(data.units, eta, log_dispersion)
    return np.asarray(parts.score), np.asarray(parts.curvature)


def _dispersion_sites(program: Program, hyper: Floats, series: SeriesPosterior) -> tuple[Floats, Floats]:
    prior = program.prior
    if prior.dispersion_mean is None:
        return np.zeros(0), np.zeros(0)
    pooling = np.exp(-2 * hyper[prior.dispersion_spread])
    precision = np.maximum(series.dispersion_sd.astype(np.float64) ** -2 - pooling, 0)
    return precision, series.dispersion_mean * (precision + pooling) - pooling * hyper[prior.dispersion_mean]


def _needs_basis(program: Program, hyper: Floats, total_weight: Floats) -> bool:
    assert program.prior.effect is not None and program.model.effect is not None
    spread, drift = program.prior.effect.at(hyper)
    widest = spread**2 + drift**2 * program.model.effect.trend(program.data.slots)[1].max(initial=0.0)
    return widest * total_weight.mean(axis=1).max() > STIFF and total_weight.size * program.data.slots <= MAX_BASIS


def _integrate(
    program: Program,
    shared: SharedPosterior,
    group: int,
    precision: Floats,
    shift: Floats,
    weighted: Floats,
    total_weight: Floats,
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
    joint = np.vstack([links.sum(axis=0), np.c_[coupling.sum(axis=0), np.diag(total_weight), total_response]])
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
