"""A term: some columns of the design, and the prior on their coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.models.pricing.promotions import Cuts


@dataclass(frozen=True)
class Inputs:
    """What terms may read of some rows."""

    slot: Indices
    log_price: Floats | None
    mean_log_price: Floats  # of each row's series
    covariates: Floats
    rivals: Floats | None = None  # the rivals' mean of `rivals.own_values`. None: as usual
    cuts: Cuts | None = None  # None: no promotion
    controls: Floats | None = None  # see `FirstStage.columns`; None: the price is set without regard to demand
    price_swing: Floats | None = None  # the regular log price less its series' straight trend; None in forecasts
    jumps: Floats | None = None  # see `Breaks.columns`; None: the series' price takes no large step after the row
    tested: Mask | None = None  # whether an experiment is about the row's series
    season: Floats | None = None  # see `Seasons.column`


@dataclass(frozen=True)
class Spread:
    """The sd of children around their parent: fixed, or learned under a log-normal prior with this median."""

    value: float
    learned: bool = True
    bounds: tuple[float, float] = (1e-30, 1e30)  # of what SVI may learn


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
    by_row: Callable[[Inputs], Floats] | None = None
    by_slot: Callable[[Indices], Floats] | None = None
    to_user: Floats | None = None  # turns coefficients into effects in the user's units
    # For a random walk: how many further steps lie between its last state and each period.
    steps_beyond: Callable[[Indices], Floats] | None = None
    hidden: bool = False  # its coefficients mean nothing to a user
    of_pricing: bool = False  # it describes how the price came about, and is 0 for a price that is chosen to last
    distance_of: str | None = None  # its column is that term's, less the mean of the row's group and period
    of_rivals: bool = False  # its column is a mean over the other series of the row's market
    part_of: str | None = None  # the term under which components and drivers show it
    # Its columns are these times the centred log price, so that its coefficients change the elasticity.
    price_slope: Callable[[Inputs], Floats] | None = None


def pooled(median: float, depth: int) -> tuple[Spread, ...]:
    """Learned spreads at every level of a hierarchy with `depth` levels."""
    return (Spread(median),) * (depth + 1)


def by_group(median: float, depth: int) -> tuple[Spread, ...]:
    """Learned spreads at every level of the hierarchy; a group's series share one coefficient."""
    return (*(Spread(median) if median else NO_SPREAD,) * depth, NO_SPREAD)


def unpooled(spread: Spread, depth: int) -> tuple[Spread, ...]:
    """Series vary around the top of the hierarchy; its levels add nothing."""
    return (*(NO_SPREAD,) * depth, spread)


def common(depth: int) -> tuple[Spread, ...]:
    """One coefficient for all series."""
    return unpooled(NO_SPREAD, depth)


def centring(size: int) -> Floats:
    """The matrix that subtracts a vector's mean."""
    return np.eye(size) - 1 / size
