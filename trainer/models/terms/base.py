"""A term: some columns of the design, and the prior on their coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.floating]


@dataclass(frozen=True)
class Inputs:
    """What terms may read of some rows."""

    slot: NDArray[np.integer]
    log_price: NDArray[np.floating] | None
    mean_log_price: NDArray[np.floating]  # of each row's series
    covariates: Matrix
    rival_index: NDArray[np.floating] | None = None


@dataclass(frozen=True)
class Spread:
    """The sd of children around their parent: fixed, or learned under a log-normal prior with this median."""

    value: float
    learned: bool = True


NO_SPREAD = Spread(0.0, learned=False)


@dataclass(frozen=True)
class Term:
    """Columns that depend on the row (`by_row`), on the period alone (`by_slot`), or on nothing (the baseline)."""

    name: str
    columns: tuple[str, ...]
    mean: float  # the Normal prior at the top of the hierarchy
    sd: float
    spreads: tuple[Spread, ...]  # one for each hierarchy level, then the series'
    tied: bool = False  # its columns share one spread a level
    by_row: Callable[[Inputs], Matrix] | None = None
    by_slot: Callable[[NDArray[np.integer]], Matrix] | None = None
    to_user: Matrix | None = None  # turns coefficients into effects in the user's units
    # For a random walk: how many further steps lie between its last state and each period.
    steps_beyond: Callable[[NDArray[np.integer]], NDArray[np.floating]] | None = None


def pooled(median: float, depth: int) -> tuple[Spread, ...]:
    """Learned spreads at every level of a hierarchy with `depth` levels."""
    return (Spread(median),) * (depth + 1)


def unpooled(spread: Spread, depth: int) -> tuple[Spread, ...]:
    """Series vary around the top of the hierarchy; its levels add nothing."""
    return (*(NO_SPREAD,) * depth, spread)


def common(depth: int) -> tuple[Spread, ...]:
    """One coefficient for all series."""
    return unpooled(NO_SPREAD, depth)


def centring(size: int) -> Matrix:
    """The matrix that subtracts a vector's mean."""
    return np.eye(size) - 1 / size
