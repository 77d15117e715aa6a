"""LightGBM as a retail team would use it: one untuned model of all series, forecasting each period ahead directly.

python -m scripts.peers.boosted_trees PANEL OUT --horizon H [--folds F] [--season S]

PANEL is one of `scripts.public_panels` as Parquet. OUT gets the held-out rows of series that have a past.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scripts.public_panels import columns_of

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
SETTINGS = {"learning_rate": 0.06, "num_leaves": 63, "min_data_in_leaf": 50, "feature_fraction": 0.7, "verbose": -1}
TREES = 200
# It learns from forecasts that it could have made in the past: from so many origins, so far back, in so many rows.
ORIGINS, LOOK_BACK, MAX_ROWS = 24, 160, 150_000
MIN_PAST, RECENT = 8, 26  # periods
WINDOWS = (1, 2, 4, 8, 13, 52, None)


@dataclass(frozen=True)
class Grid:
    """A panel as series x period arrays, with NaN where it has no row."""

    row: NDArray  # its position in the panel, or -1
    units: NDArray
    price: NDArray
    covariates: dict[str, NDArray]
    category: NDArray  # one a series
    price_in_group: NDArray  # the change of log price since the series began, less its category's mean change

    @classmethod
    def of(cls, panel: pd.DataFrame) -> "Grid":
        series, period = (pd.factorize(panel[name], sort=True)[0] for name in ("product", "time_period"))
        row = np.full((series.max() + 1, period.max() + 1), -1)
        row[series, period] = np.arange(len(panel))

        def cells(values: pd.Series) -> NDArray:
            return np.append(values.to_numpy(float), np.nan)[row]

        change = np.log(panel.price / panel.price.groupby(series).transform("first"))
        apart = change - change.groupby([panel.category, period]).transform("mean")
        covariates = {name: cells(panel[name]) for name in columns_of(panel).covariates}
        category = pd.factorize(panel.category, sort=True)[0][row.max(axis=1)]
        return cls(row, cells(panel.units_sold), cells(panel.price), covariates, category, cells(apart))

    def examples(self, origin: int, end: int, season: int, lag: int) -> pd.DataFrame:
        """The rows from `origin` to before `end`, described by what was known at `origin`. Units are over `scale`."""
        series, ahead = np.nonzero((self.row[:, origin:end] >= 0) & (self.row[:, :origin] >= 0).any(axis=1)[:, None])
        here = (series, origin + ahead)

        def past(values: NDArray, periods: int | None, statistic=np.nanmean) -> NDArray:
            with warnings.catch_warnings(action="ignore"):  # a window without rows gives NaN, which the trees accept
                return statistic(values[:, :origin][:, -(periods or origin) :], axis=1)[series]

        recent = past(self.units, RECENT)
        scale = 0.5 + np.where(np.isnan(recent), past(self.units, None), recent)
        x = {"row": self.row[here], "scale": scale, "target": self.units[here] / scale}
        x |= {"ahead": ahead, "phase": here[1] % season, "log_scale": np.log(scale), "category": self.category[series]}
        x["price_in_group"] = self.price_in_group[here]
        for periods in WINDOWS:
            x[f"units_{periods}"] = past(self.units, periods) / scale
            x[f"price_{periods}"] = np.log(self.price[here] / past(self.price, periods))
        for statistic in (np.nanmedian, np.nanstd, np.nanmax, np.nanmin):
            x[statistic.__name__] = past(self.units, RECENT, statistic) / scale
        x["discount"] = np.log(self.price[here] / past(self.price, RECENT, np.nanmax))
        x["seasons_ago"] = np.where(here[1] >= lag, self.units[series, np.maximum(here[1] - lag, 0)], np.nan) / scale
        for name, values in self.covariates.items():
            x[f"{name}_now"], x[f"{name}_usually"] = values[here], past(values, RECENT)
        return pd.DataFrame(x)


def forecast(grid: Grid, origin: int, horizon: int, season: int) -> pd.DataFrame:
    """The mean and QUANTILES, indexed by position in the panel."""
    lag = season * int(np.ceil(horizon / season))
    origins = np.unique(np.linspace(max(MIN_PAST, origin - LOOK_BACK), origin - 1, ORIGINS).astype(int))
    past = pd.concat(grid.examples(start, min(start + horizon, origin), season, lag) for start in origins)
    past = past.sample(min(len(past), MAX_ROWS), random_state=0)
    future = grid.examples(origin, origin + horizon, season, lag)
    features = future.columns.drop(["row", "scale", "target"])
    weight = past.scale / past.scale.mean()
    examples = lightgbm.Dataset(past[features], past.target, weight=weight, categorical_feature=["category"])
    objectives = {name: {"objective": "quantile", "alpha": level} for name, level in QUANTILES.items()}
    found = {}
    for name, objective in ({"mean": {"objective": "tweedie"}} | objectives).items():
        trees = lightgbm.train(SETTINGS | objective | {"num_threads": 1}, examples, TREES)
        found[name] = np.maximum(trees.predict(future[features]), 0) * future.scale.to_numpy()
    return pd.DataFrame(found, index=future.row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("panel", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--horizon", type=int, required=True)
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--season", type=int, default=52)
    options = parser.parse_args()
    panel = pd.read_parquet(options.panel).reset_index(drop=True)
    grid = Grid.of(panel)
    origins = grid.row.shape[1] - options.horizon * np.arange(options.folds, 0, -1)
    found = pd.concat(forecast(grid, origin, options.horizon, options.season) for origin in origins)
    found.join(panel[["product", "time_period"]]).to_parquet(options.out, index=False)


if __name__ == "__main__":
    main()
