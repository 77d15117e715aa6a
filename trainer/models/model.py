"""The declaration from which the engine's arrays, the NumPyro program and the forecasts all derive.

eta[i, t] = x[i, t] . theta[i] + effect[group(i), slot(t)] + log(availability[i, t])
theta[i] ~ Normal(mean[group(i)], Sigma)        mean[node] ~ Normal(mean[parent(node)], Sigma[level])
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trainer.config import ModelConfig
from trainer.models.likelihoods.base import Likelihood
from trainer.models.terms.base import NO_SPREAD, Inputs, Matrix, Spread, Term
from trainer.models.terms.price import ELASTICITY

TREND_WAVES = 16


@dataclass(frozen=True)
class SharedEffect:
    """An effect for each group and slot, a period or a customer: Normal(0, spread) noise around a slow trend.

    The trend is the slowest waves of a random walk whose step is `drift`. Without it, a trend would be taken for
    independent shocks, and any price that drifts alongside would seem to explain it with great certainty.
    """

    name: str
    spread: Spread
    drift: Spread = NO_SPREAD

    def trend(self, slots: int) -> tuple[Matrix, Matrix]:
        """Orthonormal waves (slot x wave), and the variance of each when the step is 1."""
        frequency = np.pi * np.arange(1, min(slots, TREND_WAVES + 1) if self.drift.value else 1) / slots
        waves = np.sqrt(2 / slots) * np.cos((np.arange(slots)[:, None] + 0.5) * frequency)
        return waves, 1 / (2 - 2 * np.cos(frequency))


@dataclass(frozen=True)
class Model:
    """Terms come in the order of their columns: the baseline, those by row, then those by slot."""

    config: ModelConfig  # with the defaults that the data settled filled in
    terms: tuple[Term, ...]
    levels: tuple[str, ...]  # hierarchy columns, coarse to fine
    likelihood: Likelihood
    effect: SharedEffect | None = None
    unit: float = 1.0  # the likelihood sees units divided by this
    notes: tuple[str, ...] = ()  # choices made from the data, for the log

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Each term's columns."""
        ends = np.cumsum([len(term.columns) for term in self.terms]).tolist()
        return tuple(slice(end - len(term.columns), end) for term, end in zip(self.terms, ends, strict=True))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for term in self.terms for column in term.columns)

    @property
    def elasticity(self) -> int | None:
        """The column of log price."""
        span = self.span(ELASTICITY)
        return None if span is None else span.start

    def span(self, name: str) -> slice | None:
        """The columns of the term with this name."""
        return next((span for term, span in zip(self.terms, self.spans, strict=True) if term.name == name), None)

    def row_columns(self, inputs: Inputs) -> Matrix:
        return _side_by_side([term.by_row(inputs) for term in self.terms if term.by_row], len(inputs.slot))

    def slot_columns(self, slots: NDArray[np.integer]) -> Matrix:
        return _side_by_side([term.by_slot(slots) for term in self.terms if term.by_slot], len(slots))

    def design(self, inputs: Inputs) -> Matrix:
        """`x`: a row for each input row and a column for each coefficient."""
        slots, position = np.unique(inputs.slot, return_inverse=True)
        ones = np.ones((len(position), 1), np.float32)
        return np.hstack([ones, self.row_columns(inputs), self.slot_columns(slots)[position]])

    def to_user(self) -> Matrix:
        """The matrix that turns coefficients into effects in the user's units."""
        matrix = np.eye(len(self.columns))
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.to_user is not None:
                matrix[span, span] = term.to_user
        return matrix


def _side_by_side(parts: list[Matrix], rows: int) -> Matrix:
    return np.concatenate([np.empty((rows, 0), np.float32), *parts], axis=1, dtype=np.float32)
