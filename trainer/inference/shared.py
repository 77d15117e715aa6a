"""The shared step: from an epoch's statistics to new group means, effects and hyperparameters.

Its arrays are small and badly conditioned, so every host solves them alike in float64, which accelerators lack.
"""

from typing import Any, cast

import jax
import numpy as np
import optax
from flax import struct

from trainer.inference import effects as effect_algebra
from trainer.inference.arrays import Broadcast, Effects, Scatter, Statistics
from trainer.inference.local import MIN_SD
from trainer.inference.optimiser import OPTIMISER, Parameters, move
from trainer.inference.problem import Problem
from trainer.inference.scales import hyper_step, positive_part
from trainer.inference.tree import solve_tree
from trainer.models.prior import Vector

HYPER_YARDSTICK = 0.5  # a hyperparameter's move counts against this, or its posterior sd if that is larger


class Shared(struct.PyTreeNode):
    """q(u) and the hyperparameters, as NumPy arrays."""

    starting: Any
    mean: Any
    step: Any
    factor: Any
    effects: Effects | None
    hyper: Any
    hyper_step: Any
    hyper_covariance: Any
    group_precision: Any  # the groups' likelihoods, from which the tree can be solved again
    group_shift: Any
    divergence: Any  # KL of q(u) from its prior
    optimiser: optax.OptState


def initial_shared(problem: Problem) -> Shared:
    size, prior = problem.dimensions, problem.prior
    mean, effects = np.tile(prior.top_mean, (size.groups, 1)).astype(np.float32), None
    if problem.trend is not None:
        nothing = np.zeros((size.groups, size.slots))
        factor = np.zeros((size.groups, size.slots, size.rank + len(problem.trend[1]) + size.pooled))
        effects = _single(Effects(nothing, nothing, nothing, factor, effect_algebra.first_sketch(size)))  # type: ignore[arg-type]
    hyper = prior.hyper_mean.astype(np.float32)
    optimiser = OPTIMISER.init(Parameters(mean, effects and effects.mean, hyper))  # type: ignore[arg-type]
    return Shared(
        starting=np.array(True),
        mean=mean,
        step=np.zeros_like(mean),
        factor=np.zeros((size.groups, size.columns, size.pooled), np.float32),
        effects=effects,
        hyper=hyper,
        hyper_step=np.zeros_like(hyper),
        hyper_covariance=np.diag(prior.hyper_sd**2),
        group_precision=np.zeros((size.groups, size.columns, size.columns)),
        group_shift=np.zeros((size.groups, size.columns)),
        divergence=np.array(0.0),
        optimiser=optimiser,
    )


def broadcast(problem: Problem, shared: Shared) -> Broadcast:
    prior, hyper = problem.prior, shared.hyper.astype(np.float64)
    fixed = np.diag(~prior.levels[-1].varies).astype(np.float64)
    sigma = prior.covariance(-1, hyper) + fixed
    dispersed = prior.dispersion_mean is not None
    floats: dict[str, Any] = {
        "slot_columns": problem.slot_columns,
        "slope": (0.0, 0.0) if prior.slope is None else (hyper[prior.slope], shared.hyper_step[prior.slope]),
        "precision": np.linalg.inv(sigma) - fixed,
        "fixed": np.diag(fixed),
        "log_determinant": np.linalg.slogdet(sigma)[1],
        "dispersion_mean": hyper[prior.dispersion_mean] if dispersed else 0.0,
        "dispersion_precision": np.exp(-2 * hyper[prior.dispersion_spread]) if dispersed else 1.0,
    }
    floats = {name: np.asarray(value, np.float32) for name, value in floats.items()}
    return Broadcast(
        shared.starting, mean=shared.mean, step=shared.step, factor=shared.factor, effects=shared.effects, **floats
    )


def shared_step(problem: Problem, shared: Shared, statistics: Statistics, first: bool) -> tuple[Shared, float]:
    """The new shared state, and how far the natural gradient says it was from its optimum, in posterior sds."""
    totals: Any = jax.tree.map(lambda total: np.asarray(total, np.float64), statistics)
    optimum, effect_fit, scatters = _solve(problem, shared, totals)
    scatters.append(_anticipate(totals, shared, optimum, problem.group_sizes))
    step, covariance = hyper_step(
        problem.prior, shared.hyper.astype(np.float64), scatters, effect_fit, totals.slope, totals.dispersion
    )

    old, new = shared.effects, cast(Any, optimum.effects)
    distances = [_distance(optimum.step, (optimum.factor**2).sum(axis=-1))]
    distances += list(np.abs(step) / np.maximum(np.sqrt(np.diag(covariance)), HYPER_YARDSTICK))
    if new is not None:
        distances.append(_distance(new.step, new.variance + (new.factor**2).sum(axis=-1)))

    if first:  # q(u) has had no covariance, so the epoch says nothing yet about spreads
        moved, optimiser = Parameters(optimum.mean, new and new.mean, shared.hyper), shared.optimiser
    else:
        parameters = Parameters(shared.mean, old and old.mean, shared.hyper)
        gradient = _single(Parameters(optimum.step, new and new.step, step))
        moved, optimiser = jax.device_get(move(parameters, gradient, shared.optimiser))
    moved = _single(moved)
    renewed = optimum.replace(
        mean=moved.mean,
        step=moved.mean - shared.mean,
        factor=_single(optimum.factor),
        effects=old and _single(new.replace(mean=moved.effects, step=moved.effects - old.mean)),
        hyper=moved.hyper,
        hyper_step=moved.hyper - shared.hyper,
        hyper_covariance=covariance,
        optimiser=optimiser,
    )
    return renewed, float(max(distances))


def _solve(
    problem: Problem, shared: Shared, totals: Any
) -> tuple[Shared, effect_algebra.PriorFit | None, list[Scatter]]:
    """The best q(u) for these statistics and the current hyperparameters, and what it says about the latter."""
    prior, hyper, old = problem.prior, shared.hyper.astype(np.float64), shared.effects
    precision, score = totals.precision, totals.score
    if old is not None and prior.effect is not None and problem.trend is not None:
        (spread, drift), (waves, wave_variance) = prior.effect.at(hyper), problem.trend
        effect_prior = effect_algebra.EffectPrior(spread**2, waves, spread**2 + drift**2 * wave_variance)
        given = effect_algebra.eliminate(totals.slots, np.asarray(old.mean), np.asarray(old.sketch), effect_prior)
        precision, score = precision + given.precision, score + given.score
    precision = positive_part(precision)
    shift = score + np.einsum("gij,gj->gi", precision, shared.mean)

    levels = solve_tree(prior, hyper, problem.tree, precision, shift)
    step, factor = levels[-1].mean - shared.mean, factorise(levels[-1].covariance, problem.dimensions.pooled)
    effects, effect_fit, divergence = None, None, sum(level.divergence for level in levels)
    if old is not None:
        effect_step = given.step + np.einsum("gsk,gk->gs", given.response, step)
        effect_factor = np.concatenate([given.factor, given.response @ factor], axis=-1)
        effects = Effects(old.mean + effect_step, effect_step, given.variance, effect_factor, given.sketch)  # type: ignore[arg-type]
        effect_fit = effect_algebra.compare_with_prior(old.mean + effect_step, effect_factor, given, effect_prior)
        divergence += effect_fit.divergence
    optimum = shared.replace(
        starting=np.array(False),
        mean=levels[-1].mean,
        step=step,
        factor=factor,
        effects=effects,
        group_precision=precision,
        group_shift=shift,
        divergence=np.array(divergence),
    )
    return optimum, effect_fit, [level.scatter for level in levels[1:]]


def _anticipate(totals: Any, old: Shared, new: Shared, group_sizes: Any) -> Scatter:
    """The series' scatter as it will be under the new q(u), taking a group's series to share its score equally.

    They reported it under the old one. In small groups that lag would make Sigma and the group's mean chase each other.
    """

    def second_moment(shared: Shared, moved: bool) -> Vector:
        score = totals.score - moved * np.einsum("gij,gj->gi", totals.precision, shared.step)
        loading, own = totals.precision @ shared.factor, 0.0
        if shared.effects is not None:
            coupling = totals.slots[..., 2 : 2 + score.shape[1]].mT
            score -= moved * np.einsum("gks,gs->gk", coupling, shared.effects.step)
            of_mean, loading = loading, coupling @ shared.effects.factor
            loading[..., loading.shape[-1] - of_mean.shape[-1] :] += of_mean
            own = (coupling * shared.effects.variance[:, None, :]) @ coupling.mT
        return score[:, :, None] * score[:, None, :] + loading @ loading.mT + own

    change = (second_moment(new, True) - second_moment(old, False)) / group_sizes[:, None, None]
    return totals.scatter.replace(gradient=totals.scatter.gradient + change.sum(axis=0))


def factorise(covariance: Vector, rank: int) -> Vector:
    """F with `F F' = covariance`, for matrices of at most this rank."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., values.shape[-1] - rank :]


def retreat(shared: Shared) -> Shared:
    """Take back half of the last step, after an epoch whose statistics were not finite."""
    effects = shared.effects and shared.effects.replace(
        mean=shared.effects.mean - shared.effects.step / 2, step=-shared.effects.step / 2
    )
    shared = shared.replace(hyper=shared.hyper - shared.hyper_step / 2, hyper_step=-shared.hyper_step / 2)
    return shared.replace(mean=shared.mean - shared.step / 2, step=-shared.step / 2, effects=effects)


def _distance(step: Vector, variance: Vector) -> float:
    """A fourth-power mean: it notices a few stragglers, and no single one of millions can dominate it."""
    return float(np.mean((step**2 / np.maximum(variance, MIN_SD**2)) ** 2) ** 0.25)


def _single(arrays: Any) -> Any:
    return jax.tree.map(lambda array: np.ascontiguousarray(array, np.float32), arrays)
