"""How a group's period effects answer to what its series do together, such as a promotion in all of them.

The effects are regressed on the group's mean row columns, with slopes pooled over groups. A forecast knows one row,
not its whole group, so the slopes are scaled by how far a row's columns have gone with its group's in the past.
Regular prices are left out, since `market_response` answers for those.
"""

from dataclasses import dataclass, replace

import numpy as np

from trainer.array_types import Floats, Indices
from trainer.models.model import Model
from trainer.models.terms.price import CROSS_ELASTICITY, ELASTICITY
from trainer.posterior.gaussian_process import Process, waves
from trainer.posterior.storage.data_summary import DataSummary

COMMON_SLOPE_SD = 0.5
SLOPE_SPREADS = (0.01, 0.03, 0.1, 0.2, 0.4, 0.8)  # between groups; their evidence chooses one
GROUPS_AT_ONCE = 512
MAX_COLUMNS = 12  # cuts and the first covariates


@dataclass(frozen=True)
class Responses:
    columns: Indices  # among those by row
    centre: Floats  # group x column
    slope: Floats  # group x column, on a row's own columns
    variance: Floats  # group x column, of that slope
    revealed: Floats  # group x column x column: a row's columns times this is the best guess at its group's
    unexplained: Floats  # for each group, the variance of the response that one row does not reveal

    def change(self, group: Indices, row_columns: Floats) -> Floats:
        """Each row's columns less its group's usual ones. Group -1 is unseen, and has no response."""
        return (row_columns[..., self.columns] - self.centre[group]) * (group >= 0)[..., None]

    def moves(self, group: Indices, change: Floats) -> Floats:
        """What each row suggests of its group's mean columns, less their usual values."""
        return sum((change[:, [at]] * self.revealed[group, at] for at in range(change.shape[1])), 0 * change)


def planned(data_summary: DataSummary, model: Model) -> tuple[Indices, DataSummary]:
    """The columns that a plan sets, but for those that move with regular prices, and the summary of those alone."""
    prices = [model.row_column(name) for name in (ELASTICITY, CROSS_ELASTICITY)]
    prices += (np.flatnonzero(model.with_price) - 1).tolist()
    columns = np.array([at for at in range(model.planned_columns) if at not in prices][:MAX_COLUMNS], np.intp)
    sample = replace(data_summary.sample, columns=data_summary.sample.columns[:, columns])
    return columns, replace(data_summary, slot_totals=data_summary.slot_totals[..., columns], sample=sample)


def fit_responses(
    effects: Floats, columns: Indices, data_summary: DataSummary, group_of: Indices, errors: Process, chain: bool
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
        columns=columns,
        centre=centre,
        slope=np.einsum("gij,gj->gi", revealed, slope),
        variance=((revealed @ covariance) * revealed).sum(axis=-1),
        revealed=revealed,
        unexplained=np.maximum(np.einsum("gi,gij,gj->g", slope, between - between @ revealed, slope), 0),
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
