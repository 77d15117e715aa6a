"""From a trained state to a posterior that also allows for the uncertainty of the spreads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from trainer.array_types import Floats
from trainer.inference.arrays import Marginals, States
from trainer.inference.batching.placement import aligned_zeros
from trainer.inference.problem import Problem
from trainer.inference.result import CrossedPosterior, EffectPosterior, NodePosterior, SeriesPosterior, SharedPosterior
from trainer.inference.shared.step import Shared, factorise, nodes_of
from trainer.inference.shared.tree import solve_tree
from trainer.inference.svi import Engine, TrainState

SPREAD_DRAWS = 24
UNSETTLED = 0.25  # a series that still moves by this many posterior sds an epoch


def finish(engine: Engine, state: TrainState) -> tuple[SharedPosterior, Iterator[SeriesPosterior]]:
    problem, shared = engine.problem, state.shared
    levels = _average_over_spreads(problem, shared)

    # Widen q(u) to match, so that the last visit passes the extra variance on to the series.
    factor = factorise(levels[-1].covariance, problem.dimensions.pooled).astype(np.float32)
    effects: Any = shared.effects
    if effects is not None:
        own, of_mean = np.split(effects.factor, [effects.factor.shape[-1] - problem.dimensions.pooled], axis=-1)
        parts = [own, of_mean @ (np.linalg.pinv(shared.factor) @ factor)]
        effects = effects.replace(factor=np.concatenate(parts, -1, out=aligned_zeros(effects.factor.shape)))
    posterior = SharedPosterior(
        hyper_mean=shared.hyper.astype(np.float64),
        hyper_covariance=shared.hyper_covariance,
        levels=levels,
        group_factor=factor,
        effects=effects and EffectPosterior(effects.mean, effects.variance, effects.factor),
        crossed=None if shared.crossed is None else CrossedPosterior(shared.crossed.mean, shared.crossed.covariance),
    )
    return posterior, _series(engine, state.replace(shared=shared.replace(factor=factor, effects=effects)))


def _average_over_spreads(problem: Problem, shared: Shared) -> tuple[NodePosterior, ...]:
    """With few groups their spread is poorly known. Solve the tree over a Latin hypercube of its posterior."""
    hyper, nodes = shared.hyper.astype(np.float64), nodes_of(problem, shared)
    centre = solve_tree(problem.prior, hyper, nodes, shared.group_precision, shared.group_shift)
    covariances = [level.covariance for level in centre]
    if len(centre) > 1 and len(hyper):
        quantiles = np.tile(ndtri((np.arange(SPREAD_DRAWS) + 0.5) / SPREAD_DRAWS), (len(hyper), 1))
        draws = (
            hyper
            + (np.linalg.cholesky(shared.hyper_covariance) @ np.random.default_rng(0).permuted(quantiles, axis=1)).T
        )
        covariances = [np.zeros_like(covariance) for covariance in covariances]
        for draw in draws:
            solved = solve_tree(problem.prior, draw, nodes, shared.group_precision, shared.group_shift)
            for total, level, central in zip(covariances, solved, centre, strict=True):
                miss = level.mean - central.mean
                total += (level.covariance + miss[:, :, None] * miss[:, None, :]) / SPREAD_DRAWS
    return tuple(NodePosterior(level.mean, total, level.pull) for level, total in zip(centre, covariances, strict=True))


def _series(engine: Engine, state: TrainState) -> Iterator[SeriesPosterior]:
    """Add to each covariance what its mean varies with hyperparameters (Kass and Steffey) and crossed effects."""
    positions, slopes = engine.problem.prior.covariance_slopes(-1, state.shared.hyper.astype(np.float64))
    root = np.linalg.cholesky(state.shared.hyper_covariance[np.ix_(positions, positions)])
    slopes = np.einsum("jab,jl->bal", slopes, root).astype(np.float32)
    at = engine.problem.prior.slope
    slope_sd = np.float32(0 if at is None else np.sqrt(state.shared.hyper_covariance[at, at]))
    crossing, crossed = engine.problem.crossing, state.shared.crossed
    for index, marginals in engine.marginals(state):
        to_spreads = marginals.pull @ np.tensordot(marginals.score, slopes, axes=1)
        sensitivity = np.concatenate([to_spreads, slope_sd * marginals.slope_response[..., None]], axis=-1)
        if crossing is not None and crossed is not None:
            root = factorise(crossing.series_covariance(crossed.covariance, index), crossed.mean.shape[1]).astype(
                np.float32
            )
            sensitivity = np.concatenate([sensitivity, marginals.pull[..., : root.shape[1]] @ root], axis=-1)
        yield SeriesPosterior(
            index=index,
            mean=np.asarray(marginals.mean),
            covariance=np.asarray(marginals.covariance + sensitivity @ sensitivity.mT),
            loading=np.asarray(marginals.loading),
            information=np.asarray(marginals.information),
            scale_mean=np.asarray(marginals.scale_mean),
            scale_sd=np.asarray(marginals.scale_sd),
            states=marginals.states and _moved_with(marginals.states, marginals, sensitivity),
            unsettled=np.asarray(marginals.movement > UNSETTLED),
        )


def _moved_with(states: States, marginals: Marginals, sensitivity: Floats) -> States:
    """A series' states move with hyperparameters as they do with its coefficients, so that their sum stays put."""
    columns = sensitivity.shape[1]
    own = np.asarray(marginals.covariance - marginals.loading @ marginals.loading.mT, np.float64)
    link = states.covariance[..., :columns] - states.loading @ marginals.loading.mT
    moved = link @ np.linalg.solve(own * (1 + 1e-5 * np.eye(columns)) + 1e-10 * np.eye(columns), sensitivity)
    return states.replace(covariance=states.covariance + moved @ np.concatenate([sensitivity, moved], axis=1).mT)
