"""Amazon's pretrained Chronos-2, which has never been trained on the panel. It is given prices and covariates.

python -m scripts.peers.chronos2 PANEL OUT --horizon H [--folds F]

PANEL is one of `scripts.public_panels` as Parquet. OUT gets the held-out rows of series that have a past. It needs
`chronos-forecasting`, pandas and PyArrow but not this package, so PyTorch can have an environment of its own.
The first run downloads the model from Hugging Face.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from chronos import Chronos2Pipeline

MODEL = "amazon/chronos-2"
IDS, TARGET = ["product", "time_period"], "units_sold"
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
EVEN_LEVELS = [round(0.05 + 0.1 * step, 2) for step in range(10)]  # it gives no mean, so their average stands in


def forecast(pipeline: Chronos2Pipeline, panel: pd.DataFrame, origin: int, horizon: int) -> pd.DataFrame:
    """The ids, the mean and QUANTILES of a fold's rows. `panel` is indexed by the number of the period."""
    known = panel.columns.drop([*IDS, "category", TARGET])
    tasks, held_out = [], []
    for _, rows in panel[panel.index < origin + horizon].groupby("product"):
        if rows.index.min() < origin <= rows.index.max():
            whole = rows[[TARGET, *known]].astype(np.float32).reindex(range(rows.index.min(), origin + horizon))
            whole[known] = whole[known].ffill()
            past, future = whole.iloc[:-horizon], whole.iloc[-horizon:]
            tasks.append(
                {
                    "target": past[TARGET].to_numpy(copy=True),
                    "past_covariates": {name: past[name].to_numpy(copy=True) for name in known},
                    "future_covariates": {name: future[name].to_numpy(copy=True) for name in known},
                }
            )
            held_out.append(rows.loc[rows.index >= origin, IDS])
    levels = sorted({*QUANTILES.values(), *EVEN_LEVELS})
    by_series, _ = pipeline.predict_quantiles(tasks, prediction_length=horizon, quantile_levels=levels)
    values = [own[0].numpy()[rows.index - origin] for own, rows in zip(by_series, held_out, strict=True)]
    by_level = pd.DataFrame(np.maximum(np.concatenate(values), 0), columns=levels)
    found = pd.concat(held_out, ignore_index=True).assign(mean=by_level[EVEN_LEVELS].mean(axis=1))
    return found.assign(**{name: by_level[level] for name, level in QUANTILES.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("panel", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--horizon", type=int, required=True)
    parser.add_argument("--folds", type=int, default=3)
    options = parser.parse_args()
    panel = pd.read_parquet(options.panel)
    panel.index, times = pd.factorize(panel.time_period, sort=True)
    pipeline = Chronos2Pipeline.from_pretrained(MODEL)
    origins = range(len(times) - options.folds * options.horizon, len(times), options.horizon)
    found = pd.concat(forecast(pipeline, panel, origin, options.horizon) for origin in origins)
    found.to_parquet(options.out, index=False)


if __name__ == "__main__":
    main()
