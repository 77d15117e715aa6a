"""How good forecasts turned out, and the simple ones that they should beat."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trainer.data.calendar import Calendar
from trainer.data.panel import Rows
from trainer.inference.result import Floats
from trainer.posterior.forecasts.forecaster import QUANTILES
from trainer.posterior.predictor import Indices

BASELINES = ("seasonal_naive", "recent_median")
_CRPS_LEVELS = [(2 * step + 1) / 100 for step in range(50)]
LEVELS = tuple(sorted({*_CRPS_LEVELS, *QUANTILES.values()}))
REPORTED = [LEVELS.index(level) for level in QUANTILES.values()]
MIN_RECENT, MAX_RECENT = 13, 28  # rows in the recent median: four seasons, within these bounds


@dataclass
class Scores:
    """Sums over the rows scored so far."""

    sums: Counter[str] = field(default_factory=Counter)

    def add(self, actual: Floats, quantiles: Floats, baselines: dict[str, Floats]) -> None:
        """`quantiles` are at LEVELS. CRPS is twice the mean pinball loss over evenly spaced levels."""
        q05, q25, q50, q75, q95 = quantiles[:, REPORTED].T
        miss = actual[:, None] - quantiles[:, np.isin(LEVELS, _CRPS_LEVELS)]
        terms = {
            "rows": np.ones(len(actual)),
            "actual": actual,
            "error": np.abs(actual - q50),
            "crps": 2 * (miss * (np.array(_CRPS_LEVELS) - (miss < 0))).mean(axis=1),
            "coverage_50": (q25 <= actual) & (actual <= q75),
            "coverage_90": (q05 <= actual) & (actual <= q95),
            **{name: np.abs(actual - forecast) for name, forecast in baselines.items()},
        }
        self.sums.update({name: float(values.sum()) for name, values in terms.items()})

    def summary(self) -> dict[str, Any]:
        """A score that does not exist, such as WAPE where nothing sold, is None."""

        def ratio(name: str, over: str) -> float | None:
            return self.sums[name] / self.sums[over] if self.sums[over] else None

        return {
            "wape": ratio("error", "actual"),
            **{name: ratio(name, "rows") for name in ("crps", "coverage_50", "coverage_90")},
            "rows_scored": int(self.sums["rows"]),
            "baselines": {name: {"wape": ratio(name, "actual"), "crps": ratio(name, "rows")} for name in BASELINES},
        }


def usual_season(calendar: Calendar, history: int) -> int:
    """Periods in a day, a week or a year: the first that holds several, if the history holds it. Otherwise 1."""
    if calendar.days is None:
        return 1
    season = next((periods for days in (1, 7, 365.25) if (periods := round(days / calendar.days)) > 1), 1)
    return season if season <= history else 1


def baselines(rows: Rows, held: Indices, origin: int, season: int, otherwise: float) -> dict[str, Floats]:
    """For the rows at `held`, from their series' rows before `origin`. `rows` are sorted by series and slot."""
    past = rows.slot < origin
    series, units = rows.series[past].astype(np.int64), np.append(rows.units[past].astype(np.float64), np.inf)
    wanted, at = np.unique(rows.series[held], return_inverse=True)
    first, end = np.searchsorted(series, wanted), np.searchsorted(series, wanted, side="right")
    window = end[:, None] - 1 - np.arange(np.clip(4 * season, MIN_RECENT, MAX_RECENT))
    recent, count = np.sort(units[np.where(window >= first[:, None], window, -1)]), (window >= first[:, None]).sum(1)
    middle = np.take_along_axis(recent, np.stack([(count - 1) // 2, count // 2], axis=1), axis=1).mean(axis=1)
    median = np.where(count > 0, middle, otherwise)[at]

    phases = series * season + rows.slot[past] % season
    order = np.append(np.argsort(phases, kind="stable"), -1)
    asked = rows.series[held].astype(np.int64) * season + rows.slot[held] % season
    last = order[np.searchsorted(phases[order[:-1]], asked, side="right") - 1]
    naive = np.where(np.append(phases, -1)[last] == asked, units[last], median)
    return dict(zip(BASELINES, (naive, median), strict=True))
