"""A group's period or customer effects: eliminated on the way up the tree, and recovered on the way down.

Their precision is `D - sum B'CB`, with D diagonal. Series report `Y = sum B'CB Z` for a sketch Z, which gives the
Nystrom form `D - Y (Z'Y)^-1 Y'`. That is exact along Z, and everywhere once Z has full rank. Each epoch's Z spans the
last one's `D^-1 Y`, so it settles on the directions that series' coefficients can mimic, which matter most.
"""

from dataclasses import dataclass

import numpy as np

from trainer.inference.arrays import Dimensions
from trainer.models.prior import Vector

ROUNDING = 5e-7  # the relative error of statistics summed in float32
SPARE_RANK = 8
STEP_BUDGET = 5e7  # multiply-adds an epoch, on devices or on the host, up to which more rank is as good as free
STORAGE_BUDGET = 2e7  # numbers in a sketch


@dataclass(frozen=True)
class EffectPrior:
    variance: float
    waves: Vector
    wave_variance: Vector  # the trend's and the noise's together


@dataclass(frozen=True)
class PriorFit:
    """The marginal likelihood's slope and information in the log spread and log drift, and KL(q || prior)."""

    score: Vector
    information: Vector
    divergence: float


@dataclass(frozen=True)
class Elimination:
    """Given the group's mean, the effects have covariance `diag(variance) + factor factor'`."""

    variance: Vector
    factor: Vector
    step: Vector  # the Newton step if the group's mean stays
    response: Vector  # how the effects move with that mean
    precision: Vector  # what eliminating them adds to the mean's precision
    score: Vector  # and to its score
    sketch: Vector
    log_determinant: float  # of their precision


def choose_rank(columns: int, groups: int, slots: int, rows: int, largest_group: int) -> int:
    """Full rank where that is cheap; otherwise a little more than the number of coefficients."""
    affordable = min(STEP_BUDGET / (rows * columns), np.sqrt(STEP_BUDGET / (groups * slots)))
    needed = np.clip(STORAGE_BUDGET / (groups * slots), columns + 1, columns + SPARE_RANK)
    return int(min(slots, largest_group * columns, max(affordable, needed)))


def first_sketch(dimensions: Dimensions) -> Vector:
    """The slowest cosines over the slots."""
    phase = np.pi * (np.arange(dimensions.slots) + 0.5) / dimensions.slots
    cosines = np.cos(phase[:, None] * np.arange(dimensions.rank))
    return np.broadcast_to(cosines / np.linalg.norm(cosines, axis=0), (dimensions.groups, *cosines.shape))


def eliminate(messages: Vector, mean: Vector, sketch: Vector, prior: EffectPrior) -> Elimination:
    columns = messages.shape[-1] - 2 - sketch.shape[-1]
    coupling, sketched = messages[..., 2 : 2 + columns], messages[..., 2 + columns :]
    relief = prior.waves * np.sqrt(1 / prior.variance - 1 / prior.wave_variance)  # precision is 1 / variance - R R'
    score = messages[..., 1] - mean / prior.variance + mean @ relief @ relief.T
    variance = 1 / (messages[..., 0] + 1 / prior.variance)
    root = np.sqrt(variance)[..., None]

    # In units where D = I the precision is I - U U', and its inverse I + U (I - U'U)^-1 U'.
    basis, triangle = np.linalg.qr(sketch / root)
    sketched = (sketched * root) @ np.linalg.inv(triangle)
    low_rank = np.concatenate([sketched @ _inverse_root(basis.mT @ sketched)[0], relief * root], axis=-1)
    whitening, log_determinant = _inverse_root(np.eye(low_rank.shape[-1]) - low_rank.mT @ low_rank)
    factor = root * (low_rank @ whitening)

    targets = np.concatenate([score[..., None], coupling], axis=-1)
    solved = variance[..., None] * targets + factor @ (factor.mT @ targets)
    added = -coupling.mT @ solved
    return Elimination(
        variance=variance,
        factor=factor,
        step=solved[..., 0],
        response=-solved[..., 1:],
        precision=added[..., 1:],
        score=added[..., 0],
        sketch=root * np.linalg.qr(sketched)[0],
        log_determinant=log_determinant - float(np.log(variance).sum()),
    )


def compare_with_prior(mean: Vector, factor: Vector, given: Elimination, prior: EffectPrior) -> PriorFit:
    """The prior is diagonal in a basis that starts with its waves, and every other direction has the same variance."""
    wave_squares = (mean @ prior.waves) ** 2
    wave_variance = given.variance @ prior.waves**2 + ((prior.waves.T @ factor) ** 2).sum(axis=-1)
    others = mean.size - wave_squares.size
    other_squares = ((mean**2).sum() - wave_squares.sum()) / prior.variance
    other_learned = others - (given.variance.sum() + (factor**2).sum() - wave_variance.sum()) / prior.variance
    wave_learned = 1 - wave_variance / prior.wave_variance
    misfit = np.append((wave_squares / prior.wave_variance - wave_learned).sum(axis=0), other_squares - other_learned)

    reliability = 1 - given.variance / prior.variance
    other_information = max(other_learned, 0) * (reliability**2).sum() / (reliability.sum() + 1e-12)
    information = 2 * np.append((wave_learned**2).sum(axis=0), other_information)
    noise_share = np.append(prior.variance / prior.wave_variance, 1.0)
    shares = np.stack([noise_share, 1 - noise_share])
    log_determinant = others * np.log(prior.variance) + len(mean) * np.log(prior.wave_variance).sum()
    divergence = 0.5 * (misfit.sum() + log_determinant + given.log_determinant)
    return PriorFit(shares @ misfit, (shares * information) @ shares.T, float(divergence))


def _inverse_root(matrices: Vector) -> tuple[Vector, float]:
    """For matrices whose eigenvalues lie in [0, 1] but for rounding; and their summed log determinant."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    values = np.maximum(values, 0) + ROUNDING
    return vectors / np.sqrt(values)[..., None, :], float(np.log(values).sum())
