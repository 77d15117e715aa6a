"""A series' states, eliminated in time linear in the calendar.

Cells observe the sum of the states with precisions W. If K is that sum's prior covariance, eliminating the states
turns W into `W~ = (W^-1 + K)^-1`. A Kalman filter and a disturbance smoother (Durbin and Koopman, Time Series Analysis
by State Space Methods, sections 4.3 and 4.5) apply W~ to any columns, in a form that never divides by a weight:

    forwards    M = P 1,  f = 1 / (1 + W 1'M),  e = column - 1'a,  a += M W f e,  P -= M M' W f
    backwards   free = f (e - M'r),  r += W free,  kept = f + W f^2 M'NM

`free` is what the states leave of a column, so `W~ column = W free`; and `W kept` is W~'s diagonal. States are held in
lists and series lie along the last axis, so that each step of a scan is a few fused vector operations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from trainer.inference.linalg import gram, turned
from trainer.models.dynamics import State


class Chain(NamedTuple):
    """The states' prior. The first cell's state is drawn afresh, as if after an endless gap."""

    decay: list[Float[Array, " cell"]]  # since the cell before
    renewal: list[Float[Array, " cell"]]  # 1 - decay^2: the share of the variance that is new
    variance: list[Float[Array, " series"]]


class Gains(NamedTuple):
    """All that depends on the weights and not on the columns, with time first."""

    weight: Float[Array, "cell series"]
    shrink: Float[Array, "cell series"]  # f
    link: list[Float[Array, "cell series"]]  # M
    last: list[list[Float[Array, " series"]]]  # the states' covariance in the last cell


class Doubt(NamedTuple):
    """What the cells leave unknown of the states."""

    variance: Float[Array, "series cell"]  # of their sum
    kept: Float[Array, "series cell"]  # 1 - W variance, without the cancellation
    precision: list[Float[Array, "cell series"]]  # N: the data's precision on each state's innovations


class Smoothed(NamedTuple):
    products: Float[Array, "series column column"]  # of the columns under W~: those of e, with weights W f
    free: Float[Array, "series column cell"]


def prior(states: Sequence[State], slots: Int[Array, " cell"], log_steps: Float[Array, "series state"]) -> Chain:
    gaps = jnp.concatenate([jnp.array([jnp.inf]), jnp.diff(slots).astype(log_steps.dtype)])
    return Chain(
        [jnp.exp(-gaps / state.memory) for state in states],
        [-jnp.expm1(-2 * gaps / state.memory) for state in states],
        [jnp.exp(2 * log_steps[:, at]) * state.variance(0.0) for at, state in enumerate(states)],
    )


def gains(chain: Chain, weight: Float[Array, "series cell"]) -> Gains:
    span = range(len(chain.decay))

    def step(covariance: Any, cell: Any) -> Any:
        weight, decay, renewal = cell
        ahead = [
            [
                decay[i] * decay[j] * covariance[i][j] + (renewal[i] * chain.variance[i] if i == j else 0)
                for j in range(i + 1)
            ]
            for i in span
        ]
        link = [sum(_at(ahead, i, j) for j in span) for i in span]
        shrink = 1 / (1 + weight * sum(link))
        gain = weight * shrink
        return [[ahead[i][j] - gain * link[i] * link[j] for j in range(i + 1)] for i in span], (shrink, link)

    last, (shrink, link) = lax.scan(step, _zeros(span, weight[:, 0]), (weight.T, chain.decay, chain.renewal))
    return Gains(weight.T, shrink, link, [[_at(last, i, j) for j in span] for i in span])


def doubt(chain: Chain, given: Gains) -> Doubt:
    span = range(len(chain.decay))

    def step(precision: Any, cell: Any) -> Any:
        weight, shrink, link, decay = cell
        pushed = [sum(_at(precision, i, j) * link[j] for j in span) for i in span]
        later = shrink**2 * sum(pushed[i] * link[i] for i in span)
        own = weight * (shrink + weight * later)
        here = [[precision[i][j] - weight * shrink * (pushed[i] + pushed[j]) + own for j in range(i + 1)] for i in span]
        before = [[decay[i] * decay[j] * here[i][j] for j in range(i + 1)] for i in span]
        return before, (later, [here[i][i] for i in span])

    cells = (given.weight, given.shrink, given.link, chain.decay)
    _, (later, precision) = lax.scan(step, _zeros(span, given.weight[0]), cells, reverse=True)
    variance = jnp.maximum(given.shrink * sum(given.link) - later, 0.0)
    return Doubt(turned(variance), turned(given.shrink + given.weight * later), precision)


def smooth(chain: Chain, given: Gains, columns: Float[Array, "series column cell"]) -> Smoothed:
    innovation, gain = _filter(chain, given, columns.T), given.weight * given.shrink
    scaled = turned(innovation * jnp.sqrt(gain)[:, None])
    return Smoothed(gram(scaled, scaled), turned(_smooth_back(chain, given, innovation, lambda weight, free: free)))


def weighted_sum(chain: Chain, given: Gains, columns: Float[Array, "cell column"]) -> Float[Array, "cell column"]:
    """W~ times columns that all series share, summed over the series."""
    innovation = _filter(chain, given, columns[..., None])
    return _smooth_back(chain, given, innovation, lambda weight, free: (weight * free).sum(axis=-1))


def _filter(chain: Chain, given: Gains, columns: Array) -> Array:
    """The innovations of columns that are cell x column x series."""

    def step(means: Any, cell: Any) -> Any:
        column, weight, shrink, link, decay = cell
        means = [fade * mean for fade, mean in zip(decay, means, strict=True)]
        innovation = column - sum(means)
        return [mean + weight * shrink * part * innovation for mean, part in zip(means, link, strict=True)], innovation

    start = [jnp.zeros((columns.shape[1], given.weight.shape[1]), columns.dtype)] * len(chain.decay)
    return lax.scan(step, start, (columns, given.weight, given.shrink, given.link, chain.decay))[1]


def _smooth_back(chain: Chain, given: Gains, innovation: Array, keep: Callable[..., Any]) -> Any:
    """What `keep` makes of each cell's weight and `free`."""

    def step(pulls: Any, cell: Any) -> Any:
        innovation, weight, shrink, link, decay = cell
        free = shrink * (innovation - sum(part * pull for part, pull in zip(link, pulls, strict=True)))
        pulls = [pull + weight * free for pull in pulls]
        return [fade * pull for fade, pull in zip(decay, pulls, strict=True)], keep(weight, free)

    cells = (innovation, given.weight, given.shrink, given.link, chain.decay)
    return lax.scan(step, [jnp.zeros_like(innovation[0])] * len(chain.decay), cells, reverse=True)[1]


def pulls(chain: Chain, weighted: Float[Array, "series column cell"]) -> list[Float[Array, "cell column series"]]:
    """r, the score of each state's innovations, from W~ times some columns."""

    def step(later: Any, cell: Any) -> Any:
        here = [pull + cell[0] for pull in later]
        return [fade * pull for fade, pull in zip(cell[1], here, strict=True)], here

    by_cell = turned(weighted)
    return lax.scan(step, [jnp.zeros_like(by_cell[0])] * len(chain.decay), (by_cell, chain.decay), reverse=True)[1]


def paths(chain: Chain, pulls: list[Float[Array, "cell series"]]) -> list[Float[Array, "series cell"]]:
    """Each state's posterior mean: its innovations are their prior variances times their scores."""

    def step(means: Any, cell: Any) -> Any:
        means = [decay * mean + new for decay, new, mean in zip(*cell, means, strict=True)]
        return means, means

    news = [
        share[:, None] * pull * size for share, pull, size in zip(chain.renewal, pulls, chain.variance, strict=True)
    ]
    if not news:
        return []
    return [path.T for path in lax.scan(step, [jnp.zeros_like(new[0]) for new in news], (chain.decay, news))[1]]


def _at(lower: list[list[Array]], i: int, j: int) -> Array:
    return lower[max(i, j)][min(i, j)]


def _zeros(span: range, like: Array) -> list[list[Array]]:
    return [[jnp.zeros_like(like)] * (i + 1) for i in span]
