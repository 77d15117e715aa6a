"""A model's prior as arrays, with its learned spreads in one unconstrained vector of hyperparameters."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trainer.models.model import Model
from trainer.models.terms.base import Spread

Vector = NDArray[np.floating]
LOG_SPREAD_SD = 1.0  # of the log-normal prior on a learned spread: wide, yet it keeps the spread off zero
DISPERSION_SPREAD = Spread(0.5)
FIXED = -1


@dataclass(frozen=True)
class Spreads:
    """Some sds: `exp(hyper[index])`, or `fixed` where the index is FIXED."""

    index: NDArray[np.int64]
    fixed: Vector

    def at(self, hyper: Any, xp: ModuleType = np) -> Any:
        return xp.where(self.index == FIXED, self.fixed, xp.exp(xp.append(hyper, 0.0)[self.index]))

    @property
    def varies(self) -> NDArray[np.bool_]:
        return (self.index != FIXED) | (self.fixed > 0)


@dataclass(frozen=True)
class Prior:
    """Hyperparameters are log spreads, the inverse tanh of a correlation, a slope and the typical log dispersion."""

    top_mean: Vector
    top_sd: Vector
    levels: tuple[Spreads, ...]  # hierarchy levels, then the series
    effect: Spreads | None  # the shared effect's spread and drift
    # Positions in the hyperparameters. The correlation is between series, of columns 0 and 1.
    correlation: int | None
    slope: int | None  # of the baseline on a series' price level; it comes and goes with the correlation
    dispersion_mean: int | None
    dispersion_spread: int | None
    hyper_names: tuple[str, ...]
    hyper_mean: Vector  # each has an independent Normal prior
    hyper_sd: Vector

    def covariance(self, level: int, hyper: Vector) -> Vector:
        """Sigma: how children vary around their parent at a level. Level -1 is the series'."""
        sd = self.levels[level].at(hyper)
        covariance = np.diag(sd**2)
        if self._correlates(level):
            covariance[0, 1] = covariance[1, 0] = np.tanh(hyper[self.correlation]) * sd[0] * sd[1]
        return covariance

    def covariance_slopes(self, level: int, hyper: Vector) -> tuple[NDArray[np.int64], Vector]:
        """The hyperparameters that a level's Sigma depends on, and its derivative in each."""
        index, covariance = self.levels[level].index, self.covariance(level, hyper)
        positions = np.unique(index[index != FIXED])
        scaled = (index == positions[:, None])[:, :, None] * covariance
        slopes = scaled + scaled.mT
        if self._correlates(level):
            sd, slope = np.sqrt(np.diag(covariance)), np.zeros_like(covariance)
            slope[0, 1] = slope[1, 0] = sd[0] * sd[1] / np.cosh(hyper[self.correlation]) ** 2
            return np.append(positions, self.correlation), np.concatenate([slopes, slope[None]])  # type: ignore[arg-type]
        return positions, slopes

    def for_any_price_level(self, hyper: Vector, variance: float) -> Vector:
        """The hyperparameters for a series whose price level is not used: the baseline's spread takes in the slope."""
        hyper = hyper.copy()
        if self.slope is not None:
            baseline = self.levels[-1].index[0]
            widening = np.sqrt(1 + hyper[self.slope] ** 2 * variance / np.exp(2 * hyper[baseline]))
            hyper[baseline] += np.log(widening)
            hyper[self.correlation], hyper[self.slope] = np.arctanh(np.tanh(hyper[self.correlation]) / widening), 0.0
        return hyper

    def _correlates(self, level: int) -> bool:
        return self.correlation is not None and level in (-1, len(self.levels) - 1)

    @property
    def is_log_spread(self) -> NDArray[np.bool_]:
        return np.array(
            [at not in (self.correlation, self.slope, self.dispersion_mean) for at in range(len(self.hyper_names))],
            bool,
        )

    @property
    def pooled_columns(self) -> int:
        """How many coefficients have an uncertain group mean."""
        return int(np.any([self.top_sd > 0, *(spreads.varies for spreads in self.levels[:-1])], axis=0).sum())


def build_prior(model: Model) -> Prior:
    hypers: list[tuple[str, float, float]] = []

    def add(name: str, mean: float, sd: float) -> int:
        hypers.append((name, mean, sd))
        return len(hypers) - 1

    def place(name: str, spread: Spread) -> int:
        return add(name, float(np.log(spread.value)), LOG_SPREAD_SD) if spread.learned else FIXED

    levels = []
    for depth, level in enumerate((*model.levels, "series")):
        index: list[int] = []
        for term in model.terms:
            names = (term.name,) if term.tied else term.columns
            places = [place(f"spread[{level}, {name}]", term.spreads[depth]) for name in names]
            index += places * (len(term.columns) // len(names))
        fixed = [term.spreads[depth].value for term in model.terms for _ in term.columns]
        levels.append(Spreads(np.array(index), np.array(fixed)))

    effect = correlation = slope = dispersion_mean = dispersion_spread = None
    if model.effect is not None:
        name, spread, drift = model.effect.name, model.effect.spread, model.effect.drift
        places = [place(f"spread[{name}]", spread), place(f"drift[{name}]", drift)]
        effect = Spreads(np.array(places), np.array([spread.value, drift.value]))
    if model.config.correlated and model.elasticity == 1 and FIXED not in levels[-1].index[:2]:
        correlation = add("correlation[baseline, elasticity]", 0.0, 0.8)
        slope = add("slope[baseline, price level]", 0.0, 1.0)
    if (dispersion := model.likelihood.dispersion_name) is not None:
        dispersion_mean = add(dispersion, *model.likelihood.dispersion_prior)
        dispersion_spread = place(f"spread[series, log {dispersion}]", DISPERSION_SPREAD)

    return Prior(
        top_mean=np.array([term.mean for term in model.terms for _ in term.columns]),
        top_sd=np.array([term.sd for term in model.terms for _ in term.columns]),
        levels=tuple(levels),
        effect=effect,
        correlation=correlation,
        slope=slope,
        dispersion_mean=dispersion_mean,
        dispersion_spread=dispersion_spread,
        hyper_names=tuple(name for name, _, _ in hypers),
        hyper_mean=np.array([mean for _, mean, _ in hypers]),
        hyper_sd=np.array([sd for _, _, sd in hypers]),
    )


def in_user_units(model: Model, prior: Prior, hyper: Vector) -> Vector:
    """Hyperparameter x value, as users read them. A numeric covariate's spreads are per unit of it."""
    at = np.arange(len(hyper))[:, None]
    values = np.select([at == prior.correlation, at == prior.slope], [np.tanh(hyper), hyper], np.exp(hyper))
    for spreads in prior.levels:
        for term, span in zip(model.terms, model.spans, strict=True):
            if len(term.columns) == 1 and term.to_user is not None and spreads.index[span.start] != FIXED:
                values[spreads.index[span.start]] *= term.to_user[0, 0]
    return values
