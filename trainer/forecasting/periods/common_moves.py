"""How a group's period effects answer to what its series do together, such as a common price cut.

The effects are regressed on the group's mean row columns, with slopes pooled over groups. A forecast knows one row,
not its whole group, so the slopes are scaled by how far a row's columns have gone with its group's in the past.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.models.model import Model
from trainer.posterior.gaussian_process import Process, waves
from trainer.posterior.storage.data_summary import DataSummary

COMMON_SLOPE_SD = 0.5
SLOPE_SPREADS = (0.01, 0.03, 0.1, 0.2, 0.4, 0.8)  # between groups; their evidence chooses one
GROUPS_AT_ONCE = 512
MAX_COLUMNS = 12  # price, rivals and the first covariates


@dataclass(frozen=True)
class Responses:
    centre: Floats  # group x column
    slope: Floats  # group x column, on a row's own columns
    variance: Floats  # group x column, of that slope
    revealed: Floats  # group x column x column: a row's columns times this is the best guess at its group's
    hidden: Floats  # group x column x column: sums to the variance of the response that one row does not reveal

    def at(self, group: Indices, row_columns: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the response in each row. Group -1 is unseen, and has none."""
        change = (row_columns[:, : self.centre.shape[1]] - self.centre[group]) * (group >= 0)[:, None]
        variance = (change**2 * self.variance[group]).sum(axis=1) + self._unexplained[group]
        return (change * self.slope[group]).sum(axis=1), variance

    def moves(self, group: Indices, row_columns: Floats) -> Floats:
        """What each row suggests of its group's mean columns, less their usual values."""
        change = (row_columns[:, : self.centre.shape[1]] - self.centre[group]) * (group >= 0)[:, None]
        return sum((change[:, [at]] * self.revealed[group, at] for at in range(change.shape[1])), 0 * change)

    def of_columns(self, group: Indices, row_columns: Floats, columns: Indices) -> tuple[Floats, Floats]:
        """The part of that mean and variance that is due to some columns."""
        change = row_columns[:, columns] - self.centre[:, columns][group]
        others = np.delete(np.delete(self.hidden, columns, axis=1), columns, axis=2)
        hidden = np.maximum(self._unexplained - np.maximum(others.sum(axis=(1, 2)), 0), 0)
        variance = (change**2 * self.variance[:, columns][group]).sum(axis=1) + hidden[group]
        return (change * self.slope[:, columns][group]).sum(axis=1), variance

    @cached_property
    def _unexplained(self) -> Floats:
        return np.maximum(self.hidden.sum(axis=(1, 2)), 0)


def planned(data_summary: DataSummary, model: Model) -> DataSummary:
    """With only the columns that a plan sets."""
    width, sample = min(model.planned_columns, MAX_COLUMNS), data_summary.sample
    totals, sample = data_summary.slot_totals[..., :width], replace(sample, columns=sample.columns[:, :width])
    return replace(data_summary, slot_totals=totals, sample=sample)


def fit_responses(
    effects: Floats, data_summary: DataSummary, group_of: Indices, errors: Process, chain: bool
) -> tuple[Responses, Floats]:
    """The responses, and what is left of `effects` (group x the slots of `errors`) without them.

    A `chain` has none, since its common moves are in the model.
    """
    centre, moves = group_moves(data_summary, errors.slots)
    width, root = centre.shape[1], np.sqrt(errors.power())
    precision, score = np.zeros((len(effects), width, width)), np.zeros((len(effects), width))
    for start in range(0, len(effects), GROUPS_AT_ONCE):
        part = slice(start, start + GROUPS_AT_ONCE)
        whitened = waves(moves[part]) / root[:, None]
        precision[part] = whitened.mT @ whitened
        score[part] = np.einsum("gsk,gs->gk", whitened, waves(effects[part]) / root)
    _, slope, covariance = max((_pool(precision, score, spread) for spread in SLOPE_SPREADS), key=lambda fit: fit[0])

    slope, covariance = slope * (not chain), covariance * (not chain)
    counts = data_summary.slot_count[:, errors.slots]
    between = (moves.mT * counts[:, None]) @ moves / np.maximum(counts.sum(axis=1), 1)[:, None, None]
    within = _within(data_summary, group_of) * (counts.max(axis=1) > 1)[:, None, None]
    revealed = np.linalg.solve(between + within + 1e-6 * np.eye(width), between)
    responses = Responses(
        centre=centre,
        slope=np.einsum("gij,gj->gi", revealed, slope),
        variance=((revealed @ covariance) * revealed).sum(axis=-1),
        revealed=revealed,
        hidden=slope[:, :, None] * (between - between @ revealed) * slope[:, None],
    )
    return responses, effects - np.einsum("gsk,gk->gs", moves, slope.astype(moves.dtype))


def group_moves(data_summary: DataSummary, slots: Indices) -> tuple[Floats, Floats]:
    """Each group's usual columns, and how far each period's mean is from them."""
    counts, totals = data_summary.slot_count[:, slots, None], data_summary.slot_totals[:, slots]
    centre = totals.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return centre, (totals - counts * centre[:, None]) / np.maximum(counts, 1)


def _within(data_summary: DataSummary, group_of: Indices) -> Floats:
    """The covariance of rows around the mean of their group and period, where they have company."""
    here = (group_of[data_summary.sample.series], data_summary.sample.slot)
    counts = data_summary.slot_count[here][:, None]
    gaps = (data_summary.sample.columns - data_summary.slot_totals[here] / counts).astype(np.float64)
    return gaps.T @ gaps / max((counts > 1).sum(), 1)


def _pool(precision: Floats, score: Floats, spread: float) -> tuple[float, Floats, Floats]:
    """Twice the log evidence for this spread between groups, and each group's slopes and their covariance."""
    identity = np.eye(score.shape[1])
    borrowed = np.linalg.inv(identity + spread**2 * precision)
    own = np.einsum("gij,gj->gi", borrowed, score)
    common_covariance = np.linalg.inv((borrowed @ precision).sum(axis=0) + identity / COMMON_SLOPE_SD**2)
    common = common_covariance @ own.sum(axis=0)
    evidence = spread**2 * (own * score).sum() + common @ own.sum(axis=0)
    evidence += np.linalg.slogdet(borrowed)[1].sum() + np.linalg.slogdet(common_covariance)[1]
    covariance = spread**2 * borrowed + borrowed @ common_covariance @ borrowed
    return float(evidence), spread**2 * own + borrowed @ common, covariance
