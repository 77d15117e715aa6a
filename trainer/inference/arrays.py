"""The pytrees that devices work on. Shapes are one tile's; a block stacks tiles on a leading axis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from trainer.models.dynamics import Dynamics
from trainer.models.likelihoods.base import Likelihood

LEADING = 2  # the baseline and the elasticity come first, and only they can be correlated


@dataclass(frozen=True)
class Dimensions:
    """What is fixed when the step is compiled."""

    likelihood: Likelihood
    dynamics: Dynamics
    columns: int
    pooled: int  # columns whose group mean is uncertain
    groups: int
    slots: int
    rank: int  # of the sketch; 0 in a model without shared effects
    crossed: int = 0  # effects; see `models.crossing`
    crossed_columns: int = 0


class Tile(struct.PyTreeNode):
    """Series of one group, aligned on the same slots. Cells that are not observed hold harmless values."""

    group: Int[Array, ""]
    slots: Int[Array, " cell"]
    units: Float[Array, "series cell"]
    observed: Bool[Array, "series cell"]
    row_columns: Float[Array, "series row_column cell"]
    offset: Float[Array, "series cell"] | None
    censored: Bool[Array, "series cell"] | None
    repeats: Float[Array, " cell"] | None  # how many of the tile's cells share each cell's slot
    price_level: Float[Array, " series"]  # the baseline's prior mean has a slope on it
    evidence_precision: Float[Array, "series column"]  # Gaussian observations of coefficients, such as experiments
    evidence_value: Float[Array, "series column"]
    pooled: Bool[Array, ""] | None = None  # false for subtotals, which learn from the others and tell them nothing
    crossed: Int[Array, "series feature"] | None = None  # see `Crossing.effect`
    crossed_weight: Float[Array, "series feature"] | None = None


class Local(struct.PyTreeNode):
    """The guide's parameters for each series. Covariances are rebuilt from the data at each visit."""

    deviation: Float[Array, "series column"]  # from the group's mean
    log_inflation: Float[Array, " series"]  # expected curvature over the curvature at the mean
    scale_precision: Float[Array, "series scale scale"]  # a Gaussian stand-in for the likelihood of the scales,
    scale_shift: Float[Array, "series scale"]  # as precision and precision x mean
    last_step: Float[Array, "series parameter"]  # of the coefficients and scales, undamped, in posterior sds
    damping: Float[Array, " series"]  # the share of its next step that a series that has overshot gives up

    @classmethod
    def zeros(cls, shape: tuple[int, ...], columns: int, scales: int) -> Self:
        """A cold start, as NumPy arrays."""
        trailing: list[tuple[int, ...]] = [(columns,), (), (scales, scales), (scales,), (columns + scales,), ()]
        return cls(*(np.zeros((*shape, *more), np.float32) for more in trailing))  # type: ignore[arg-type]


class Effects(struct.PyTreeNode):
    """q(effects) for every group: its covariance is `diag(variance) + factor factor'`."""

    mean: Float[Array, "group slot"]
    step: Float[Array, "group slot"]  # how far the mean moved since series last saw it
    variance: Float[Array, "group slot"]
    factor: Float[Array, "group slot factor"]  # the last `pooled` factors are those of the group's mean
    sketch: Float[Array, "group slot rank"]  # directions in which the next epoch measures the precision exactly


class Broadcast(struct.PyTreeNode):
    """All that a series needs from outside itself. Every device holds a copy."""

    starting: Bool[Array, ""]  # the least-squares epoch
    late: Bool[Array, ""]  # so many epochs have passed that a series which keeps turning back will not settle
    last: Bool[Array, ""]  # the visit after training, which alone works out the series' `States`
    slot_columns: Float[Array, "slot slot_column"]
    mean: Float[Array, "group column"]
    step: Float[Array, "group column"]
    factor: Float[Array, "group column pooled"]
    slope: Float[Array, "2"]  # of the baseline on the price level, and its last step
    effects: Effects | None
    precision: Float[Array, "column column"]  # Sigma's inverse, with zeros for `fixed` columns
    fixed: Float[Array, " column"]  # 1 where a series cannot deviate from its group
    log_determinant: Float[Array, ""]  # of Sigma, over the other columns
    scale_mean: Float[Array, " scale"]  # the prior of a series' scales
    scale_precision: Float[Array, " scale"]
    scale_bounds: Float[Array, "2 scale"]
    crossed: Float[Array, "effect 2 leading"] | None = None  # the effects and their last step; `mean` is without them


class Scatter(struct.PyTreeNode):
    """What the children of a level say about Sigma.

    With `r` a child's score, `S` its precision about its parent's mean and `Q` what is left of `S` once that mean is
    estimated, the marginal likelihood has gradient `sum(r r' - Q) / 2` in Sigma and information about `sum(Q x S) / 2`.
    """

    gradient: Float[Array, "column column"]  # sum of r r' - Q
    information: Float[Array, "column column"]  # sum of Q * S: for the variances
    leading_information: Float[Array, "lead lead lead lead"]  # sum of Q x S: for the leading block

    @classmethod
    def of(cls, score: Any, residual_precision: Any, precision: Any) -> Self:
        """Sum r, Q and S over their first axis, the children. They may be on a device or on the host."""
        left, right = (matrix[:, :LEADING, :LEADING] for matrix in (residual_precision, precision))
        return cls(
            (score[:, :, None] * score[:, None, :] - residual_precision).sum(axis=0),
            (residual_precision * precision).sum(axis=0),
            (left[:, :, :, None, None] * right[:, None, None]).sum(axis=0),
        )


class Statistics(struct.PyTreeNode):
    """Series' messages to the shared parameters, summed over an epoch."""

    precision: Float[Array, "group column column"]
    score: Float[Array, "group column"]
    slots: Float[Array, "group slot message"] | None  # curvature, score, coupling to the mean, sketched precision
    scatter: Scatter
    scales: Float[Array, "scale row term"]  # see `scales.message`
    slope: Float[Array, "2"]  # its score and information
    elbo: Float[Array, ""]
    movement: Float[Array, " column"]  # sum of fourth powers of moves, in posterior sds
    series: Float[Array, ""]
    crossed: Float[Array, "effect leading message"] | None = None  # score, then precision; from a visit, by series


class States(struct.PyTreeNode):
    """Each series' states: jointly with its coefficients in the last cell, where forecasts start, and along the way."""

    slot: Int[Array, " series"]
    mean: Float[Array, "series state"]
    covariance: Float[Array, "series state joint"]  # with the coefficients, and then with each other
    loading: Float[Array, "series state factor"]
    path: Float[Array, "series cell state"]
    path_sd: Float[Array, "series cell"]  # of eta
    path_slot: Int[Array, "series cell"]  # -1 where nothing was observed


class Marginals(struct.PyTreeNode):
    """Each series' posterior, as of one visit."""

    mean: Float[Array, "series column"]
    covariance: Float[Array, "series column column"]
    loading: Float[Array, "series column factor"]  # on the factors of q(u)
    information: Float[Array, "series column column"]  # from its own data
    pull: Float[Array, "series column column"]  # d mean / d group mean
    score: Float[Array, "series column"]
    slope_response: Float[Array, "series column"]  # d mean / d slope
    scale_mean: Float[Array, "series scale"]
    scale_sd: Float[Array, "series scale"]
    movement: Float[Array, " series"]
    states: States | None
