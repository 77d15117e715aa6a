"""A model's prior as arrays, with its learned spreads in one unconstrained vector of hyperparameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trainer.array_types import Floats, Mask
from trainer.models.dynamics import DISPERSION, Scale
from trainer.models.model import Model
from trainer.models.terms.base import NO_SPREAD, Spread

LOG_SPREAD_SD = 1.0  # of the log-normal prior on a learned spread: wide, yet it keeps the spread off zero
LOG_SCALE_SPREAD = float(np.log(0.5))
FIRM_SPREAD_SD = 0.5  # for the sizes of states and spikes: where there are none, the data say nothing of their spread
MIN_SCALE_SPREAD = 0.1  # a smaller one changes no interval, and takes many epochs to settle
MAX_DISPERSION_SPREAD = 2.0  # a factor of 50 either way covers 95% of series
MAX_STATE_SPREAD = 1.0  # wider, the size of a state that is not there would rest on the few series that seem to have it
CROSSED_COLUMNS = 16  # a device sums a matrix of this size for every store or value
CROSSED_SHARE = 0.5  # the prior median of a crossed spread, over that of the spread between series
FIXED = -1


@dataclass(frozen=True)
class Spreads:
    """Some sds: `exp(hyper[index])`, or `fixed` where the index is FIXED."""

    index: NDArray[np.int64]
    fixed: Floats

    def at(self, hyper: Any, xp: ModuleType = np) -> Any:
        return xp.where(self.index == FIXED, self.fixed, xp.exp(xp.append(hyper, 0.0)[self.index]))

    @property
    def varies(self) -> Mask:
        return (self.index != FIXED) | (self.fixed > 0)


@dataclass(frozen=True)
class Prior:
    """Hyperparameters are log spreads, the inverse tanh of a correlation, a slope and the typical scales."""

    top_mean: Floats
    top_sd: Floats
    levels: tuple[Spreads, ...]  # hierarchy levels, then the series
    effect: Spreads | None  # the shared effect's spread and drift
    # Positions in the hyperparameters. The correlation is between series, of columns 0 and 1.
    correlation: int | None
    slope: int | None  # of the baseline on a series' price level; it comes and goes with the correlation
    guarded: int | None  # the series' spread of elasticities, where weak data may not narrow it
    scales: tuple[Scale, ...]  # each series' own; see `Dynamics`
    scale_means: NDArray[np.int64]  # FIXED for the dispersion of a likelihood that has none
    scale_spreads: NDArray[np.int64]
    hyper_names: tuple[str, ...]
    hyper_mean: Floats  # each has an independent Normal prior
    hyper_sd: Floats
    hyper_bounds: Floats  # the lowest and the highest that SVI lets each take
    crossed: tuple[Spreads, ...] = ()  # of the effects of each crossed column

    def covariance(self, level: int, hyper: Floats) -> Floats:
        """Sigma: how children vary around their parent at a level. Level -1 is the series'.

        The crossed columns count as further levels after it.
        """
        sd = self._spreads(level).at(hyper)
        covariance = np.diag(sd**2)
        if self._correlates(level):
            covariance[0, 1] = covariance[1, 0] = np.tanh(hyper[self.correlation]) * sd[0] * sd[1]
        return covariance

    def covariance_slopes(self, level: int, hyper: Floats) -> tuple[NDArray[np.int64], Floats]:
        """The hyperparameters that a level's Sigma depends on, and its derivative in each."""
        index, covariance = self._spreads(level).index, self.covariance(level, hyper)
        positions = np.unique(index[index != FIXED])
        scaled = (index == positions[:, None])[:, :, None] * covariance
        slopes = scaled + scaled.mT
        if self._correlates(level):
            sd, slope = np.sqrt(np.diag(covariance)), np.zeros_like(covariance)
            slope[0, 1] = slope[1, 0] = sd[0] * sd[1] / np.cosh(hyper[self.correlation]) ** 2
            return np.append(positions, self.correlation), np.concatenate([slopes, slope[None]])  # type: ignore[arg-type]
        return positions, slopes

    def for_any_price_level(self, hyper: Floats, variance: float) -> Floats:
        """The hyperparameters for a series whose price level is not used: the baseline's spread takes in the slope."""
        hyper = hyper.copy()
        if self.slope is not None:
            baseline = self.levels[-1].index[0]
            widening = np.sqrt(1 + hyper[self.slope] ** 2 * variance / np.exp(2 * hyper[baseline]))
            hyper[baseline] += np.log(widening)
            hyper[self.correlation], hyper[self.slope] = np.arctanh(np.tanh(hyper[self.correlation]) / widening), 0.0
        return hyper

    @property
    def crossed_columns(self) -> int:
        """How many of the first coefficients have crossed effects."""
        return int(np.flatnonzero(self.crossed[0].varies).max(initial=-1)) + 1 if self.crossed else 0

    def _spreads(self, level: int) -> Spreads:
        return self.levels[level] if level < len(self.levels) else self.crossed[level - len(self.levels)]

    def _correlates(self, level: int) -> bool:
        return self.correlation is not None and level in (-1, len(self.levels) - 1)

    def scale_prior(self, hyper: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The mean and sd of a series' scales. One that is not learned is a standard normal that nothing reads."""
        padded = xp.append(hyper, 0.0)
        return padded[self.scale_means], xp.exp(padded[self.scale_spreads])

    @property
    def dispersion_mean(self) -> int | None:
        return None if self.scale_means[DISPERSION] == FIXED else int(self.scale_means[DISPERSION])

    @cached_property
    def is_log_spread(self) -> Mask:
        others = [at for at, scale in zip(self.scale_means, self.scales, strict=True) if not scale.is_log_sd]
        return np.array(
            [at not in (self.correlation, self.slope, *others) for at in range(len(self.hyper_names))], bool
        )

    @property
    def pooled_columns(self) -> int:
        """How many coefficients have an uncertain group mean."""
        return int(np.any([self.top_sd > 0, *(spreads.varies for spreads in self.levels[:-1])], axis=0).sum())


def build_prior(model: Model) -> Prior:
    hypers: list[tuple[str, float, float, float, float]] = []

    def add(name: str, mean: float, sd: float, low: float = -np.inf, high: float = np.inf) -> int:
        hypers.append((name, mean, sd, low, high))
        return len(hypers) - 1

    def place(name: str, spread: Spread) -> int:
        if not spread.learned:
            return FIXED
        return add(name, float(np.log(spread.value)), LOG_SPREAD_SD, *np.log(spread.bounds))

    levels = []
    for depth, level in enumerate((*model.levels, "series")):
        index: list[int] = []
        for term in model.terms:
            names = (term.name,) if term.tied else term.columns
            places = [place(f"spread[{level}, {name}]", term.spreads[depth]) for name in names]
            index += places * (len(term.columns) // len(names))
        fixed = [term.spreads[depth].value for term in model.terms for _ in term.columns]
        levels.append(Spreads(np.array(index), np.array(fixed)))

    crossed = []
    for name in model.crossed:
        places = [place(f"spread[{name}, {column}]", spread) for column, spread in _crossed_spreads(model)]
        crossed.append(Spreads(np.array(places), np.zeros(len(places))))

    effect = correlation = slope = None
    if model.effect is not None:
        name, spread, drift = model.effect.name, model.effect.spread, model.effect.drift
        places = [place(f"spread[{name}]", spread), place(f"drift[{name}]", drift)]
        effect = Spreads(np.array(places), np.array([spread.value, drift.value]))
    if model.config.correlated and model.elasticity == 1 and FIXED not in levels[-1].index[:2]:
        correlation = add("correlation[baseline, elasticity]", 0.0, 0.8)
        slope = add("slope[baseline, price level]", 0.0, 1.0)
    scales = model.dynamics.scales(model.likelihood)
    scale_places = np.full((2, len(scales)), FIXED)
    for at, scale in enumerate(scales):
        if scale.name is not None:
            sd, most = (
                (LOG_SPREAD_SD, MAX_DISPERSION_SPREAD) if at == DISPERSION else (FIRM_SPREAD_SD, MAX_STATE_SPREAD)
            )
            scale_places[:, at] = (
                add(
                    scale.name, scale.mean, scale.sd, *np.clip([scale.least_typical, scale.most_typical], *scale.bounds)
                ),
                add(
                    scale.spread_name,
                    LOG_SCALE_SPREAD,
                    sd,
                    np.log(MIN_SCALE_SPREAD) if model.dynamics else -np.inf,
                    np.log(most),
                ),
            )

    numbers = np.array([rest for _, *rest in hypers]).reshape(-1, 4).T
    return Prior(
        top_mean=np.array([term.mean for term in model.terms for _ in term.columns]),
        top_sd=np.array([term.sd for term in model.terms for _ in term.columns]),
        levels=tuple(levels),
        effect=effect,
        correlation=correlation,
        slope=slope,
        guarded=int(levels[-1].index[1])
        if model.dynamics and model.elasticity == 1 and levels[-1].index[1] != FIXED
        else None,
        scales=scales,
        scale_means=scale_places[0],
        scale_spreads=scale_places[1],
        hyper_names=tuple(name for name, *_ in hypers),
        hyper_mean=numbers[0],
        hyper_sd=numbers[1],
        hyper_bounds=numbers[2:],
        crossed=tuple(crossed),
    )


def _crossed_spreads(model: Model) -> Iterator[tuple[str, Spread]]:
    """A store or an attribute may explain part of how series differ in their baseline, prices and first covariates."""
    for term, span in zip(model.terms, model.spans, strict=True):
        own = term.spreads[-1]
        varies = (
            own.learned and term.by_slot is None and not (term.hidden or term.tied) and span.stop <= CROSSED_COLUMNS
        )
        for column in term.columns:
            yield column, Spread(CROSSED_SHARE * own.value) if varies else NO_SPREAD


def in_user_units(model: Model, prior: Prior, hyper: Floats) -> Floats:
    """Hyperparameter x value, as users read them. A numeric covariate's spreads are per unit of it."""
    at = np.arange(len(hyper))[:, None]
    values = np.select([at == prior.correlation, at == prior.slope], [np.tanh(hyper), hyper], np.exp(hyper))
    for spreads in (*prior.levels, *prior.crossed):
        for term, span in zip(model.terms, model.spans, strict=True):
            if len(term.columns) == 1 and term.to_user is not None and spreads.index[span.start] != FIXED:
                values[spreads.index[span.start]] *= term.to_user[0, 0]
    return values
