"""The filter's steps for what series share: the period effects, and the means of the hierarchy."""

from dataclasses import replace

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.inference.result import EffectPosterior, NodePosterior, SharedPosterior
from trainer.inference.shared.tree import apply
from trainer.models.model import SharedEffect
from trainer.posterior.intervals import square_root
from trainer.updating.filtering.series import Change

SINGULAR = 1e-5  # of a group's largest sd: a direction of its mean with less is float32's noise


def with_next_period(shared: SharedPosterior, effect: SharedEffect, spread: float, drift: float) -> SharedPosterior:
    """Add the effects of one more period, as the fit's prior has them given the earlier ones.

    What is new in them is one more factor, just before those of the group's mean.
    """
    old = shared.effects
    assert old is not None
    waves, wave_variance = effect.trend(old.mean.shape[1] + 1)
    # The prior precision is the identity over spread^2, less this matrix, of which only the last row is needed.
    trend = waves @ (waves[-1] * (1 / spread**2 - 1 / (spread**2 + drift**2 * wave_variance)))
    variance = 1 / (1 / spread**2 - trend[-1])
    weights = (variance * trend[:-1]).astype(np.float32)

    at = old.factor.shape[-1] - shared.group_factor.shape[-1]
    factor = np.insert(np.concatenate([old.factor, (weights @ old.factor)[:, None]], axis=1), at, 0, axis=2)
    factor[:, -1, at] = np.sqrt(variance + old.variance @ weights**2)
    mean = np.column_stack([old.mean, old.mean @ weights])
    return replace(shared, effects=EffectPosterior(mean, np.pad(old.variance, ((0, 0), (0, 1))), factor))


def condition(
    shared: SharedPosterior, parents: tuple[Indices, ...], precision: Floats, score: Floats
) -> tuple[SharedPosterior, Change]:
    """The posterior, once the rows have given each group's z the log likelihood `score . z - z . precision . z / 2`."""
    size = score.shape[1]
    first = size - shared.group_factor.shape[-1]
    own, last = slice(0, first), slice(first, size)

    # Eliminate the effects' factors, and pass what is left of the likelihood through the hierarchy.
    covariance = np.linalg.inv(np.eye(first) + precision[:, own, own])
    response = -covariance @ precision[:, own, last]
    left = precision[:, last, last] + precision[:, last, own] @ response
    left_score = score[:, last] + apply(response.mT, score[:, own])
    factor = shared.group_factor.astype(np.float64)
    inverse = np.linalg.pinv(factor, SINGULAR)
    levels = _condition_tree(shared.levels, parents, inverse.mT @ left @ inverse, apply(inverse.mT, left_score))

    mean, root = np.zeros_like(score), np.zeros_like(precision)
    untouched = np.eye(size - first) - inverse @ factor
    mean[:, last] = apply(inverse, levels[-1].mean - shared.levels[-1].mean)
    root[:, last, last] = square_root(inverse @ levels[-1].covariance @ inverse.mT + untouched)
    mean[:, own] = apply(covariance, score[:, own]) + apply(response, mean[:, last])
    root[:, own, last] = response @ root[:, last, last]
    shared = replace(shared, levels=levels, group_factor=(factor @ root[:, last, last]).astype(np.float32))
    if (effects := shared.effects) is None:
        return shared, Change(mean, root, np.ones(size, bool), 0)

    # The run keeps as many factors as it had, so the one that moves the effects least becomes part of their noise.
    root[:, own, own] = np.linalg.cholesky(covariance)
    of_effects = effects.factor[..., own] @ root[:, own, own].astype(np.float32)
    root[:, own, own] = root[:, own, own] @ np.linalg.eigh((of_effects.mT @ of_effects).astype(np.float64))[1]
    moved = effects.factor @ root.astype(np.float32)
    effects = EffectPosterior(
        mean=effects.mean + apply(effects.factor, mean.astype(np.float32)),
        variance=effects.variance + moved[..., 0] ** 2,
        factor=moved[..., 1:],
    )
    return replace(shared, effects=effects), Change(mean, root, np.arange(size) != first - 1, 1)


def _condition_tree(
    levels: tuple[NodePosterior, ...], parents: tuple[Indices, ...], precision: Floats, score: Floats
) -> tuple[NodePosterior, ...]:
    """The stored posterior is a tree of regressions, so it takes further evidence by messages up and down.

    `precision` and `score` are each group's, about its present mean.
    """
    identity = np.eye(score.shape[1])
    nothing = np.zeros_like(identity)[None]
    above = [nothing, *(level.covariance for level in levels[:-1])]
    parents = (np.zeros(1, np.intp), *parents)

    passed = []
    for level, covariance, parent in zip(levels[::-1], above[::-1], parents[::-1], strict=True):
        root = square_root(level.covariance - level.pull @ covariance[parent] @ level.pull.mT)
        own = root @ root  # what the node adds to its parent's uncertainty, without rounding's negative parts
        shrink = np.linalg.inv(identity + own @ precision)
        pull = shrink @ level.pull
        passed.append((apply(shrink @ own, score), shrink @ own, pull))
        sent = level.pull.mT @ precision @ pull, apply(pull.mT, score)
        precision, score = np.zeros(covariance.shape), np.zeros(covariance.shape[:2])
        np.add.at(precision, parent, sent[0])
        np.add.at(score, parent, sent[1])

    found, step, covariance = [], nothing[:, 0], nothing
    for level, parent, (own_step, own, pull) in zip(levels, parents, passed[::-1], strict=True):
        step = own_step + apply(pull, step[parent])
        covariance = (own + own.mT) / 2 + pull @ covariance[parent] @ pull.mT
        found.append(NodePosterior(level.mean + step, covariance, pull))
    return tuple(found)
