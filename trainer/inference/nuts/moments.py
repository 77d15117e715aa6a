"""From draws to the Gaussian summaries that tables and forecasts read, and to diagnostics."""

from typing import NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from trainer.array_types import Floats
from trainer.inference.nuts.transport import State
from trainer.inference.result import CrossedPosterior, EffectPosterior, NodePosterior, SeriesPosterior, SharedPosterior
from trainer.models.program import Program

NEGLIGIBLE = 1e-7  # an sd, relative to the largest, that is only rounding
COLUMNS_AT_ONCE = 1024


class Diagnostics(NamedTuple):
    r_hat: Floats
    ess: Floats


def summarise_draws(
    program: Program, draws: State, approximate: SeriesPosterior
) -> tuple[SharedPosterior, SeriesPosterior]:
    """A group's factors are its mean and, beside effects, its series' average, which those effects trade against."""
    draws = jax.tree.map(np.concatenate, draws)  # of the chains
    means = jax.tree.map(lambda values: values.mean(axis=0), draws)
    centred = jax.tree.map(lambda values, mean: np.moveaxis(values - mean, 0, -1), draws, means)  # draws come last
    group, pooled, columns = program.data.group, program.prior.pooled_columns, len(program.model.columns)

    levels: list[NodePosterior] = []
    for depth, nodes in enumerate(centred.levels[:-1]):
        pull = np.zeros((len(nodes), columns, columns))
        if depth:
            parent = program.stages[depth].parent
            inverse = np.linalg.pinv(levels[-1].covariance, NEGLIGIBLE**2, hermitian=True)
            pull = _covariance(nodes, centred.levels[depth - 1][parent]) @ inverse[parent]
        levels.append(NodePosterior(means.levels[depth], _covariance(nodes, nodes), pull))

    nodes, series = centred.levels[-2:]
    factors = _standardise(nodes, pooled)
    group_factor, effects = _covariance(nodes, factors), None
    members = [np.flatnonzero(group == at) for at in range(len(nodes))]
    if centred.effects is not None:
        average = np.stack([series[own].mean(axis=0) for own in members])
        left = average - _covariance(average, factors) @ factors
        factors = np.concatenate([_standardise(left, len(program.stages[-1].free)), factors], axis=1)
        factor = _covariance(centred.effects, factors)
        variance = np.maximum((centred.effects**2).mean(axis=-1) - (factor**2).sum(axis=-1), 0)
        effects = EffectPosterior(means.effects, variance, factor)
    if centred.states is not None:
        series = np.concatenate([series, centred.states], axis=1)
    loading, covariance = np.zeros((*series.shape[:2], factors.shape[1])), _covariance(series, series)
    for own, of_group in zip(members, factors, strict=True):
        loading[own] = _covariance(series[own], of_group)

    scale_mean, scale_sd = np.zeros_like(approximate.scale_mean), np.ones_like(approximate.scale_sd)
    scale_mean[:, list(program.scale_sites)], scale_sd[:, list(program.scale_sites)] = (
        means.scales,
        draws.scales.std(axis=0),
    )
    # Only the last states are sampled for keeps. Their path, which is too large to store for each draw, is SVI's.
    states = approximate.states and approximate.states.replace(
        slot=np.full(len(group), program.data.slots - 1),
        mean=means.states,
        covariance=covariance[:, columns:],
        loading=loading[:, columns:],
    )
    crossed, hyper = None, (means.hyper, _covariance(centred.hyper, centred.hyper))
    if means.crossed is not None:
        place = np.eye(program.prior.crossed_columns)[program.crossed_free]
        crossed = CrossedPosterior(
            means.crossed @ place, place.T @ _covariance(centred.crossed, centred.crossed) @ place
        )
    return SharedPosterior(*hyper, tuple(levels), group_factor, effects, crossed), SeriesPosterior(
        index=np.arange(len(group)),
        mean=means.levels[-1],
        covariance=covariance[:, :columns, :columns],
        loading=loading[:, :columns],
        information=approximate.information,
        scale_mean=scale_mean,
        scale_sd=scale_sd,
        states=states,
        unsettled=np.zeros(len(group), bool),
    )


def diagnose(draws: Floats) -> Diagnostics:
    """Split R-hat and effective sample size of chain x draw x anything. A chain that never moved has no such sample."""
    chains, length, *shape = draws.shape
    flat, most = draws.reshape(chains, length, -1), chains * length * np.log10(chains * length)
    parts = np.split(flat, range(COLUMNS_AT_ONCE, flat.shape[-1], COLUMNS_AT_ONCE), axis=-1)
    with np.errstate(all="ignore"):
        r_hat = np.concatenate([split_gelman_rubin(part) for part in parts])
        ess = np.concatenate([effective_sample_size(part) for part in parts])
    # Strongly antithetic draws can take the estimate past infinity, to below zero.
    ess = np.nan_to_num(np.where(ess < 0, most, np.minimum(ess, most)))
    r_hat = np.minimum(np.nan_to_num(r_hat, nan=np.inf), length)
    return Diagnostics(r_hat.reshape(shape), ess.reshape(shape))


def _covariance(left: Floats, right: Floats) -> Floats:
    return left @ right.mT / left.shape[-1]


def _standardise(centred: Floats, rank: int) -> Floats:
    """`rank` uncorrelated series of draws, of unit variance, that span these; zero where there are too few."""
    values, vectors = np.linalg.eigh(_covariance(centred, centred))
    real = values > NEGLIGIBLE**2 * values[:, -1:]
    scale = real / np.sqrt(np.where(real, values, 1.0))
    return ((vectors * scale[:, None, :]).mT @ centred)[:, centred.shape[1] - rank :]
