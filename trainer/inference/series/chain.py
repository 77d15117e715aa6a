"""A series' states, eliminated in time linear in the calendar.

Cells observe the sum of the states with precisions W. If K is that sum's prior covariance, eliminating the states
turns W into `W~ = (W^-1 + K)^-1`. A Kalman filter and a disturbance smoother (Durbin and Koopman, Time Series Analysis
by State Space Methods, sections 4.3 and 4.5) apply W~ to any columns, in a form that never divides by a weight:

    forwards    M = P 1,  f = 1 / (1 + W 1'M),  e = column - 1'a,  a += M W f e,  P -= M M' W f
    backwards   residual = f (e - M'r),  r += W residual,  kept = f + W f^2 M'NM

The residual is what the states leave of a column, so `W~ column = W residual`; and `W kept` is W~'s diagonal. States
are held in lists, time runs along the first axis and series along the last, so that each step of a scan is a few fused
vector operations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from trainer.fusion import barrier
from trainer.inference.linalg import PANEL, gram
from trainer.models.dynamics import State

RUN = 8  # cells whose products are summed before the total is read and written


class Chain(NamedTuple):
    """The states' prior. The first cell's state is drawn afresh, as if after an endless gap."""

    decay: list[Float[Array, " cell"]]  # since the cell before
    renewal: list[Float[Array, " cell"]]  # 1 - decay^2: the share of the variance that is new
    variance: list[Float[Array, " series"]]
    unroll: int  # cells in one iteration of a scan

    def scan(self, step: Callable[[Any, Any], Any], start: Any, cells: Any, reverse: bool = False) -> Any:
        return lax.scan(step, start, cells, reverse=reverse, unroll=self.unroll)


class Gains(NamedTuple):
    """All of the filter that depends on the weights and not on the columns."""

    weight: Float[Array, "cell series"]
    shrink: Float[Array, "cell series"]  # f
    link: list[Float[Array, "cell series"]]  # M
    last: list[list[Float[Array, " series"]]]  # the states' covariance in the last cell


class Variances(NamedTuple):
    """All of the smoother that depends on the weights and not on the columns."""

    variance: Float[Array, "cell series"]  # the posterior's, of the states' sum
    kept: Float[Array, "cell series"]  # 1 - W variance, without the cancellation
    precision: list[Float[Array, "cell series"]]  # N: the data's precision on each state's disturbances


def prior(
    states: Sequence[State], slots: Int[Array, " cell"], log_steps: Float[Array, "series state"], unroll: int = 1
) -> Chain:
    gaps = jnp.concatenate([jnp.array([jnp.inf]), jnp.diff(slots).astype(log_steps.dtype)])
    return Chain(
        [jnp.exp(-gaps / state.memory) for state in states],
        [-jnp.expm1(-2 * gaps / state.memory) for state in states],
        [jnp.exp(2 * log_steps[:, at]) * state.variance(0.0) for at, state in enumerate(states)],
        unroll,
    )


def gains(chain: Chain, weight: Float[Array, "cell series"]) -> Gains:
    span = range(len(chain.decay))

    def step(filtered_cov: Any, cell: Any) -> Any:
        weight, decay, renewal = cell
        pred_cov = [[decay[i] * decay[j] * filtered_cov[i][j] for j in range(i + 1)] for i in span]
        for i in span:
            pred_cov[i][i] += renewal[i] * chain.variance[i]
        link = [_sum([_at(pred_cov, i, j) for j in span]) for i in span]
        shrink = 1 / (1 + weight * _sum(link))
        gain = weight * shrink
        return [[pred_cov[i][j] - gain * link[i] * link[j] for j in range(i + 1)] for i in span], (shrink, link)

    last, (shrink, link) = chain.scan(step, _zeros(span, weight[0]), (weight, chain.decay, chain.renewal))
    return Gains(weight, shrink, link, [[_at(last, i, j) for j in span] for i in span])


def variances(chain: Chain, given: Gains) -> Variances:
    span = range(len(chain.decay))

    def step(precision: Any, cell: Any) -> Any:
        weight, shrink, link, decay = cell
        pushed = [_sum([_at(precision, i, j) * link[j] for j in span]) for i in span]
        later = shrink**2 * _sum([pushed[i] * link[i] for i in span])
        own = weight * (shrink + weight * later)
        here = [[precision[i][j] - weight * shrink * (pushed[i] + pushed[j]) + own for j in range(i + 1)] for i in span]
        before = [[decay[i] * decay[j] * here[i][j] for j in range(i + 1)] for i in span]
        return before, (later, [here[i][i] for i in span])

    cells = (given.weight, given.shrink, given.link, chain.decay)
    _, (later, precision) = chain.scan(step, _zeros(span, given.weight[0]), cells, reverse=True)
    variance = jnp.maximum(given.shrink * _sum(given.link) - later, 0.0)
    return Variances(variance, given.shrink + given.weight * later, precision)


def innovations(
    chain: Chain, given: Gains, columns: Float[Array, "cell column #series"]
) -> Float[Array, "cell column series"]:
    """The filter's errors e in predicting each cell from those before it."""

    def step(filtered_means: Any, cell: Any) -> Any:
        column, weight, shrink, link, decay = cell
        pred_means = [fade * mean for fade, mean in zip(decay, filtered_means, strict=True)]
        innovation = jnp.broadcast_to(column - _sum(pred_means), shape)
        gain = weight * shrink
        return [mean + gain * part * innovation for mean, part in zip(pred_means, link, strict=True)], innovation

    shape = (columns.shape[1], given.weight.shape[1])
    start = [jnp.zeros(shape, columns.dtype)] * len(chain.decay)
    return chain.scan(step, start, (columns, given.weight, given.shrink, given.link, chain.decay))[1]


def products(
    chain: Chain, given: Gains, innovation: Float[Array, "cell column series"]
) -> Float[Array, "series column column"]:
    """X' W~ X, from the innovations of X."""
    scaled = innovation * barrier(jnp.sqrt(given.weight * given.shrink))[:, None]
    cells, columns, series = scaled.shape
    if columns > 2 * PANEL or chain.unroll > 1:  # a library call needs transposes, which cost a CPU more than a scan
        return gram(scaled.T, scaled.T)

    def step(total: Array, run: Array) -> Any:
        return total + _sum([cell[:, None] * cell for cell in run]), None

    runs = jnp.pad(scaled, ((0, -cells % RUN), (0, 0), (0, 0))).reshape(-1, RUN, columns, series)
    return lax.scan(step, jnp.zeros((columns, columns, series), scaled.dtype), runs)[0].T


def residuals(
    chain: Chain, given: Gains, innovation: Float[Array, "cell column series"]
) -> Float[Array, "cell column series"]:
    """What the smoothed states leave of the columns that have these innovations."""
    return _smooth(chain, given, innovation, lambda weight, residual: residual)


def weighted_sum(chain: Chain, given: Gains, columns: Float[Array, "cell column"]) -> Float[Array, "cell column"]:
    """W~ times columns that all series share, summed over the series."""
    innovation = innovations(chain, given, columns[..., None])
    return _smooth(chain, given, innovation, lambda weight, residual: (weight * residual).sum(axis=-1))


def _smooth(chain: Chain, given: Gains, innovation: Array, keep: Callable[..., Any]) -> Any:
    """What `keep` makes of each cell's weight and residual."""

    def step(scores: Any, cell: Any) -> Any:
        innovation, weight, shrink, link, decay = cell
        residual = shrink * (innovation - _sum([part * score for part, score in zip(link, scores, strict=True)]))
        scores = [score + weight * residual for score in scores]
        return [fade * score for fade, score in zip(decay, scores, strict=True)], keep(weight, residual)

    cells = (innovation, given.weight, given.shrink, given.link, chain.decay)
    return chain.scan(step, [jnp.zeros_like(innovation[0])] * len(chain.decay), cells, reverse=True)[1]


def scores(chain: Chain, weighted: Float[Array, "cell *column series"]) -> list[Float[Array, "cell *column series"]]:
    """r, the score of each state's disturbances, from W~ times some columns."""

    def step(later: Any, cell: Any) -> Any:
        here = [score + cell[0] for score in later]
        return [fade * score for fade, score in zip(cell[1], here, strict=True)], here

    return chain.scan(step, [jnp.zeros_like(weighted[0])] * len(chain.decay), (weighted, chain.decay), reverse=True)[1]


def paths(chain: Chain, scores: list[Float[Array, "cell series"]]) -> list[Float[Array, "cell series"]]:
    """Each state's posterior mean: its disturbances are their prior variances times their scores."""

    def step(means: Any, cell: Any) -> Any:
        means = [decay * mean + new for decay, new, mean in zip(*cell, means, strict=True)]
        return means, means

    disturbances = [
        share[:, None] * score * size for share, score, size in zip(chain.renewal, scores, chain.variance, strict=True)
    ]
    return chain.scan(step, [jnp.zeros_like(each[0]) for each in disturbances], (chain.decay, disturbances))[1]


def _sum(terms: list[Array]) -> Any:
    """Unlike `sum`, it adds no zero to the program."""
    return sum(terms[1:], terms[0]) if terms else 0.0


def _at(lower: list[list[Array]], i: int, j: int) -> Array:
    return lower[max(i, j)][min(i, j)]


def _zeros(span: range, like: Array) -> list[list[Array]]:
    return [[jnp.zeros_like(like)] * (i + 1) for i in span]
