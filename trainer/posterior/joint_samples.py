"""Joint draws of a run's samples on the model's own scales, from its stored chains or its Gaussian posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from trainer.array_types import Floats, Indices, Mask
from trainer.errors import InputError
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import below_zero, summarise
from trainer.posterior.purchase.offer_curves import SLOPE
from trainer.posterior.storage import files

CHAINS_FILE = "chains.npz"
VALUES_AT_ONCE = 1 << 22
Lineage = list[Indices]  # some nodes of each level, sorted and from the top down; then some series


@dataclass(frozen=True)
class JointSamples:
    """Every array begins with the draws."""

    hyper: Floats
    levels: tuple[Floats, ...]  # member x column, as `Lineage`
    effects: Floats | None  # group x slot
    log_dispersion: Floats | None
    diverged: Mask | None = None
    chains: int | None = None  # if the draws are whole chains, one after another


def ancestry(fitted: Fitted, series: Indices) -> Lineage:
    return [*(np.unique(node[series]) for node in fitted.tree.nodes()), series]


def from_chains(fitted: Fitted, members: Lineage, count: int | None, rng: np.random.Generator) -> JointSamples:
    """All the stored draws, chain after chain, or `count` of them at random."""
    stored = files.read_arrays(fitted.folder / CHAINS_FILE)  # `JointSamples`, chain x draw
    chains = len(stored["diverged"])
    stored = {name: values.reshape(stored["diverged"].size, *values.shape[2:]) for name, values in stored.items()}
    usable = np.arange(len(stored["diverged"]))
    if fitted.customers is not None:
        usable = np.flatnonzero(stored["levels.0"][:, 0, SLOPE] < 0)
    if len(usable) < (count or 1):
        raise InputError(f"This run has {len(usable):,} usable draws. Ask for fewer, or fit with more inference.draws.")
    kept = usable if count is None else np.sort(rng.choice(usable, count, replace=False))

    def pick(name: str, of: Indices) -> Any:
        return stored[name][np.ix_(kept, of)].astype(np.float64) if name in stored else None

    levels = [pick(f"levels.{depth}", of) for depth, of in enumerate(members)]
    if (column := fitted.model.elasticity) is not None:
        # The tables replace the marginal of a series whose price says nothing, and of any that must be negative.
        records = fitted.records(members[-1], ["mean", "covariance"])
        every, link = stored[f"levels.{len(members) - 1}"][:, members[-1], column], records["covariance"][:, column]
        scores = _scores(levels[-1][..., column], every.mean(axis=0, dtype=float), every.var(axis=0, dtype=float))
        move = records["mean"][:, column] + np.sqrt(link[:, column]) * scores - levels[-1][..., column]
        levels[-1] += move[..., None] * (link / link[:, column, None])
    return JointSamples(
        hyper=stored["hyper"][kept].astype(np.float64),
        levels=tuple(levels),
        effects=pick("effects", members[-2]),
        log_dispersion=pick("log_dispersion", members[-1]),
        chains=chains if len(kept) == len(stored["diverged"]) else None,
        diverged=stored["diverged"][kept],
    )


def from_gaussian(fitted: Fitted, members: Lineage, count: int, rng: np.random.Generator) -> JointSamples:
    """Down the tree; then each group's mean settles the factors that its effects and its series share."""
    shared, series = fitted.shared, members[-1]
    levels = draw_tree(fitted, members, count, rng)
    coefficients = np.empty((count, len(series), len(fitted.model.columns)))
    effects = None if shared.effects is None else np.empty((count, len(members[-2]), shared.effects.mean.shape[1]))
    order = np.argsort(fitted.tree.group[series], kind="stable")
    by_group = np.split(order, np.searchsorted(fitted.tree.group[series[order]], members[-2][1:]))
    for at, (group, own) in enumerate(zip(members[-2], by_group, strict=True)):
        factors = (levels[-1][:, at] - shared.levels[-1].mean[group]) @ np.linalg.pinv(
            shared.group_factor[group], 1e-6
        ).T
        if shared.effects is not None and effects is not None:
            factor, variance = shared.effects.factor[group], shared.effects.variance[group]
            factors = np.hstack([rng.standard_normal((count, factor.shape[1] - factors.shape[1])), factors])
            noise = rng.standard_normal((count, len(variance))) * np.sqrt(variance)
            effects[:, at] = shared.effects.mean[group] + factors @ factor.T + noise
        stride = max(1, VALUES_AT_ONCE // (coefficients.shape[2] * (coefficients.shape[2] + factors.shape[1] + count)))
        for part in np.split(own, range(stride, len(own), stride)):
            records = fitted.records(series[part], ["mean", "covariance", "loading"])
            loading = records["loading"].astype(np.float64)
            noise = _noise(records["covariance"] - loading @ loading.mT, count, rng)
            coefficients[:, part] = records["mean"] + np.tensordot(factors, loading, (1, 2)) + noise

    log_dispersion = None
    if fitted.prior.dispersion_mean is not None:
        records = fitted.records(series, ["dispersion_mean", "dispersion_sd"])
        log_dispersion = rng.normal(records["dispersion_mean"], records["dispersion_sd"], (count, len(series)))
    hyper = shared.hyper_mean + _noise(shared.hyper_covariance[None], count, rng)[:, 0]
    return JointSamples(hyper, (*levels, coefficients), effects, log_dispersion)


def keep_negative(fitted: Fitted, members: Lineage, samples: JointSamples) -> None:
    """Move each elasticity, in place, to the same quantile of the restricted Gaussian that the tables report."""
    column = fitted.model.elasticity
    for level, of, draws in zip(fitted.shared.levels, members, samples.levels, strict=False):
        mean, variance = level.mean[of, column], level.covariance[of, column, column]
        draws[..., column] = below_zero(ndtr(_scores(draws[..., column], mean, variance)), mean, variance)

    # Records hold the moments after the restriction. Their ratio tells how far the Gaussian's mean was from zero.
    records = fitted.records(members[-1], ["mean", "covariance"])
    mean, variance = records["mean"][:, column], records["covariance"][:, column, column]
    distances = np.linspace(-30, 8, 4000)
    standard = summarise(-distances, np.ones_like(distances), negative=True)
    ratio, ratios = -mean / np.sqrt(variance), -standard.mean / standard.sd
    distance = np.where(ratio > ratios[-1], ratio, np.interp(ratio, ratios, distances))
    sd = np.sqrt(variance) / np.interp(distance, distances, standard.sd)
    draws = samples.levels[-1]
    draws[..., column] = below_zero(ndtr(_scores(draws[..., column], mean, variance)), -distance * sd, sd**2)


def draw_tree(fitted: Fitted, members: Lineage, count: int, rng: np.random.Generator) -> list[Floats]:
    top, *lower = posteriors = fitted.shared.levels
    levels: list[Floats] = [top.mean + _noise(top.covariance, count, rng)]
    if fitted.customers is not None:  # the slope of offers is negative, and all else follows it
        slope, link = levels[0][..., SLOPE], top.covariance[0, SLOPE]
        restricted = below_zero(ndtr(_scores(slope, top.mean[0, SLOPE], link[SLOPE])), top.mean[0, SLOPE], link[SLOPE])
        levels[0] += (restricted - slope)[..., None] * link / link[SLOPE]
    for depth, level in enumerate(lower):
        nodes, above = members[depth + 1], posteriors[depth]
        parent, pull = fitted.tree.parents[depth][nodes], level.pull[nodes]
        moved = levels[-1][:, np.searchsorted(members[depth], parent)] - above.mean[parent]
        noise = _noise(level.covariance[nodes] - pull @ above.covariance[parent] @ pull.mT, count, rng)
        levels.append(level.mean[nodes] + np.einsum("nij,dnj->dni", pull, moved) + noise)
    return levels


def _noise(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw x member x column, from the positive part of each member's covariance."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    return np.moveaxis(root @ rng.standard_normal((*values.shape, count)), -1, 0)


def _scores(draws: Floats, mean: Floats, variance: Floats) -> Floats:
    return (draws - mean) / np.sqrt(variance)
