"""Forecasts of real sales beside LightGBM's and Chronos-2's, and Rossmann's published windows.

python -m scripts.benchmarks.boosting [PART ...] --data FOLDER [--cache FOLDER] [--chronos PYTHON] [--set KEY=VALUE ...]

Each panel is backtested on three folds at its end, and all tools are scored on the rows that all forecast. Times are
those of whole commands. `rossmann` is fev-bench's rossmann_1D task, and `holidays` a window full of moving feasts.
"""

import argparse
import hashlib
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.benchmarks.forecasts import ROSSMANN_DEFAULT
from scripts.measure import TRAINER, check, finish, timed
from scripts.public_panels import PANELS, columns_of

HORIZONS = {"juice": 12, "breakfast": 12, "gifts": 4, "fresh": 7, "avocado": 13, "walmart": 13}
ROSSMANN = (*ROSSMANN_DEFAULT, "model.holidays=DE")
SEASONS = {"fresh": 7}  # the others are weekly
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
PEERS = Path(__file__).parents[1] / "peers"


@dataclass(frozen=True)
class Benchmark:
    data: Path
    cache: Path
    overrides: list[str]
    folds: int
    chronos: Path | None  # a Python that has chronos-forecasting

    def panel(self, name: str) -> float:
        """Print all tools' scores, and return our pinball loss over LightGBM's."""
        panel, path = PANELS[name](self.data), self.cache / f"{name}.parquet"
        panel.to_parquet(path, index=False)
        covariates = f"data.columns.covariates=[{','.join(columns_of(panel).covariates)}]"
        _, seconds = self._backtest(name, path, HORIZONS[name], self.folds, covariates)
        ours = _keyed(pd.read_parquet(self.cache / name / "backtest.parquet"))
        peers = {
            "LightGBM": self._peer(name, panel, sys.executable, "boosted_trees", "--season", SEASONS.get(name, 52))
        }
        if self.chronos:
            peers["Chronos-2"] = self._peer(name, panel, self.chronos, "chronos2")
        for theirs, _ in peers.values():
            ours = ours[ours.index.isin(theirs.index)]
        found = {"ours": scores(ours) | {"seconds": seconds}}
        for tool, (theirs, their_seconds) in peers.items():
            theirs = theirs.join(ours.actual, how="inner")
            for band, ends in {"coverage_50": ("q25", "q75"), "coverage_90": ("q05", "q95")}.items():
                theirs[band] = theirs.actual.between(*(theirs[end] for end in ends))
            found[tool] = scores(theirs) | {"seconds": their_seconds}
        own, peer = found["ours"], found["LightGBM"]
        print(f"\n{name}: {len(ours):,} rows\n{pd.DataFrame(found).T.round(4).to_string()}")
        most_bias = 0.12 if name == "juice" else 0.07
        check(f"{name} pinball loss over LightGBM's", own["pinball"] / peer["pinball"], high=1.03)
        check(f"{name} bias of summed means", own["bias"], -most_bias, most_bias)
        check(f"{name} 50% coverage", own["coverage_50"], 0.46, 0.54)
        check(f"{name} 90% coverage", own["coverage_90"], 0.86, 0.94)
        return own["pinball"] / peer["pinball"]

    def rossmann(self) -> None:
        summary, seconds = self._backtest("rossmann", self.data / "rossmann.parquet", 48, 10, *ROSSMANN)
        errors = [fold["wape"] for fold in summary["folds"]]
        print(f"\nrossmann: {' '.join(f'{error:.4f}' for error in errors)} in {seconds:.0f} s")
        check("Rossmann mean WAPE of ten windows of 48 days", np.mean(errors), high=0.090)

    def holidays(self) -> None:
        sales, path = pd.read_parquet(self.data / "rossmann.parquet"), self.cache / "holidays.parquet"
        sales[pd.to_datetime(sales.Date) <= "2014-06-20"].to_parquet(path, index=False)
        summary, _ = self._backtest("holidays", path, 42, 1, *ROSSMANN)
        check("Rossmann WAPE from 10 May to 20 June 2014", summary["wape"], high=0.095)

    def _backtest(self, name: str, path: Path, horizon: int, folds: int, *settings: str) -> tuple[dict, float]:
        where = (f"data.path={path}", f"output_dir={self.cache / name}")
        folding = (f"backtest.horizon={horizon}", f"backtest.folds={folds}")
        usage = timed(*TRAINER, "backtest", *where, *folding, *settings, *self.overrides, allowed=(0, 3))
        if usage.exit_code:
            print(f"{name}: a fit did not converge")
        return json.loads((self.cache / name / "summary.json").read_text()), usage.seconds

    def _peer(
        self, name: str, panel: pd.DataFrame, python: str | Path, script: str, *own: object
    ) -> tuple[pd.DataFrame, float]:
        """A peer's forecasts and time, which are kept until the panel, the folds or its script change."""
        options = ("--horizon", HORIZONS[name], "--folds", self.folds, *own)
        source, path = (PEERS / f"{script}.py").read_text(), self.cache / f"{name}.parquet"
        recipe = repr((options, source, int(pd.util.hash_pandas_object(panel, index=False).sum())))
        out = self.cache / f"{script}-{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}.parquet"
        if not (clock := out.with_suffix(".seconds")).exists():
            clock.write_text(str(timed(python, "-m", f"scripts.peers.{script}", path, out, *options).seconds))
        return _keyed(pd.read_parquet(out)), float(clock.read_text())


def scores(rows: pd.DataFrame) -> dict[str, float]:
    """As `backtest` defines them."""
    miss, sold = rows[list(QUANTILES)].rsub(rows.actual, axis=0), rows.actual.sum()
    return {
        "wape": miss.q50.abs().sum() / sold,
        "pinball": 2 * (miss * (pd.Series(QUANTILES) - (miss < 0))).mean(axis=1).sum() / sold,
        "bias": rows["mean"].sum() / sold - 1,
        **rows[["coverage_50", "coverage_90"]].mean(),
    }


def _keyed(rows: pd.DataFrame) -> pd.DataFrame:
    """Indexed by text, since one tool writes back as dates or integers what the other leaves as it was."""
    return rows.set_index([rows["product"].astype(str), rows.time_period.astype(str).str[:10]])


def main() -> None:
    parts = [*HORIZONS, "rossmann", "holidays"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    parser.add_argument("--cache", type=Path, help="keeps the peers' results for next time, and our backtests to study")
    parser.add_argument("--chronos", type=Path, metavar="PYTHON", help="one with chronos-forecasting, to run that too")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="further keys for our backtests")
    parser.add_argument("--folds", type=int, default=3, help="of each panel; default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(options.data, options.cache or Path(scratch), options.set, options.folds, options.chronos)
        benchmark.cache.mkdir(parents=True, exist_ok=True)
        asked = options.parts or parts
        if ratios := [benchmark.panel(name) for name in asked if name in HORIZONS]:
            check(f"Geometric mean of {len(ratios)} ratios of pinball loss", np.exp(np.log(ratios).mean()), high=0.95)
        for name in asked:
            if name not in HORIZONS:
                getattr(benchmark, name)()
    finish()


if __name__ == "__main__":
    main()
