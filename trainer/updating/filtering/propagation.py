"""One period's rows as Gaussian sites: rounds of expectation propagation, with the sites of the fit."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.inference.arrays import Tile
from trainer.inference.series.dynamic import MAX_CAVITY_VARIANCE, MIN_KEPT, MIN_VARIANCE, SLOW_ETA
from trainer.inference.series.sites import Gaussian, Ordinary, first_guess, fit_sites
from trainer.inference.shared.tree import apply
from trainer.models.absence import SURPRISE
from trainer.models.dynamics import DISPERSION, Dynamics
from trainer.models.likelihoods.base import Likelihood
from trainer.models.likelihoods.quantiles import Mixture, Uncertain, spike_survival
from trainer.models.model import Model
from trainer.parallel import in_order
from trainer.updating.filtering.level_shifts import Errors
from trainer.updating.filtering.series import Observed, Predicted, by_group

ROUNDS = 5  # more than a visit of the fit takes, since nothing visits these rows again
BLOCK = 1 << 12  # rows in a call, so that one shape is compiled


class Sold(NamedTuple):
    """The rows of one period."""

    units: Floats
    censored: Mask | None
    scales: Floats  # row x scale
    pooled: Mask  # false for subtotals, which tell their group nothing


class Settled(NamedTuple):
    observed: Observed
    eta: Gaussian  # each row's posterior
    errors: Errors
    precision: Floats  # of each group's z, from the rows of all processes
    score: Floats


def propagate(model: Model, sold: Sold, predicted: Predicted, groups: int, total: Callable[[Any], Any]) -> Settled:
    """`total` sums an array over the processes."""
    sold = _within_reach(model, sold, predicted)
    members, size = list(by_group(predicted.group)), predicted.loading.shape[1]
    precision, score = np.zeros((groups, size, size)), np.zeros((groups, size))
    observed = Observed(*np.zeros((2, len(sold.units))))
    ordinary = Ordinary(*np.zeros((3, len(sold.units))))  # type: ignore[arg-type]
    for index in range(ROUNDS):
        cavity = _cavity(
            predicted, members, precision, score, observed._replace(precision=observed.precision * sold.pooled)
        )
        weight, value, ordinary, errors = _sites(model, sold, cavity, ordinary, first=index == 0)
        observed = Observed(value - predicted.mean, weight / (1 + weight * predicted.variance))
        precision, score = map(total, _evidence(predicted, members, groups, observed, sold.pooled))
    variance = cavity.variance / (1 + weight * cavity.variance)
    eta = Gaussian(cavity.mean + variance * weight * (value - cavity.mean), variance)
    return Settled(observed, eta, errors, precision, score)


def _within_reach(model: Model, sold: Sold, predicted: Predicted) -> Sold:
    """Units are capped where not even a spike could explain them.

    A fit would give that series larger spikes. Here their size is held, so one such row would move its whole group.
    """
    if not model.dynamics.spikes:
        return sold
    variance = predicted.variance + np.einsum("rf,rf->r", predicted.loading, predicted.loading)
    nothing = np.zeros_like(variance)
    rows = Uncertain(predicted.mean, variance, nothing, nothing).clipped()
    mixture = Mixture(*model.dynamics.spikes_of(sold.scales, np.zeros_like(sold.scales)), nothing)
    scale, power = spike_survival(rows, mixture, counts=not model.likelihood.scale_free)
    most = np.ceil(scale * np.expm1(SURPRISE / power))[:, 0]
    return sold._replace(units=np.minimum(sold.units, most).astype(sold.units.dtype))


def _evidence(predicted: Predicted, members: list[Any], groups: int, observed: Observed, pooled: Mask) -> list[Floats]:
    """The precision and the score of each group's z, from this process's rows."""

    def of_rows(rows: slice | Indices) -> tuple[Floats, Floats]:
        root = np.sqrt(observed.precision[rows] * pooled[rows])
        weighted = predicted.loading[rows] * root[:, None]
        return weighted.T @ weighted, (root * observed.residual[rows]) @ weighted

    size = predicted.loading.shape[1]
    precision, score = np.zeros((groups, size, size)), np.zeros((groups, size))
    for (group, _), sums in zip(members, in_order(of_rows, (rows for _, rows in members)), strict=True):
        precision[group] += sums[0]
        score[group] += sums[1]
    return [precision, score]


def _cavity(predicted: Predicted, members: list[Any], precision: Floats, score: Floats, own: Observed) -> Gaussian:
    """What the past, and the period's other rows, say of each row's eta."""
    covariance = np.linalg.inv(np.eye(score.shape[1]) + precision)
    centre = apply(covariance, score)
    mean, variance = np.zeros((2, len(predicted.mean)))

    def fill(member: tuple[int, slice | Indices]) -> None:
        group, rows = member
        loading = predicted.loading[rows].astype(np.float64)
        mean[rows] = loading @ centre[group]
        variance[rows] = np.einsum("rf,rf->r", loading @ covariance[group], loading)

    deque(in_order(fill, members), maxlen=0)
    kept = np.maximum(1 - own.precision * variance, MIN_KEPT)
    mean = predicted.mean + (mean - own.precision * own.residual * variance) / kept
    variance = np.clip(predicted.variance + variance / kept, MIN_VARIANCE, MAX_CAVITY_VARIANCE)
    return Gaussian(mean, variance)  # type: ignore[arg-type]


def _sites(model: Model, sold: Sold, cavity: Gaussian, ordinary: Ordinary, first: bool) -> Any:
    count = len(sold.units)

    def of_block(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + BLOCK), count - 1)
        given = jax.tree.map(lambda values: values[rows], (sold, cavity, ordinary))
        return jax.device_get(_block_sites(model.row_likelihood, model.dynamics, *given, first))

    if not count:
        return np.zeros(0), np.zeros(0), ordinary, Errors(np.zeros(0), np.zeros(0))
    blocks = list(in_order(of_block, range(0, count, BLOCK)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count].astype(np.float64), *blocks)


@partial(jax.jit, static_argnums=(0, 1))
def _block_sites(
    likelihood: Likelihood, dynamics: Dynamics, sold: Any, cavity: Gaussian, ordinary: Ordinary, first: Any
) -> Any:
    """Each row is a series of one cell. As in the fit, the first round takes no fast seller's row for a spike."""
    units, censored, cavity, ordinary = jax.tree.map(lambda rows: rows[:, None], (*sold[:2], cavity, ordinary))
    blank: Any = dict.fromkeys(Tile.__dataclass_fields__)
    tile = Tile(**blank | {"units": units, "censored": censored, "observed": jnp.ones(units.shape, bool)})
    dispersion = sold.scales[:, DISPERSION, None]
    selection = likelihood.shock_selection(cavity.mean, dynamics.shock_variance(sold.scales, jnp)[:, None], dispersion)
    cavity = cavity._replace(mean=cavity.mean + selection)
    guess, later = first_guess(likelihood, tile, cavity, dispersion), ordinary.posterior(cavity)
    near = jax.tree.map(partial(jnp.where, first), guess, later)
    spikes = ~first | (cavity.mean < SLOW_ETA) if dynamics.spikes else None
    sites = fit_sites(likelihood, tile, cavity, near, sold.scales, spikes)
    rate = jnp.exp(cavity.mean)
    noise = 1 / likelihood.weight(rate, cavity.mean, dispersion)
    errors = Errors(jnp.log(jnp.maximum(units, 1e-30)) - cavity.mean, cavity.variance + noise)  # type: ignore[arg-type]
    return jax.tree.map(lambda cells: cells[:, 0], (sites.weight, sites.value - selection, sites.ordinary, errors))
