"""Coverage and error of the default fit, in simulated worlds and for elasticities planted in real sales.

python -m scripts.benchmarks.calibration [worlds planted] [--data FOLDER] [--only NAME,NAME] [--seeds 3]

`planted` also fits each table with the first release and its dense level, which it exports from the git history.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import trainer
from scripts.measure import check, main, needs_data, series_of
from scripts.public_panels import PANELS, columns_of
from scripts.release import export_release, run_from
from trainer.data.ingest.read_panel import read_panel
from trainer.models.declarations import build_model
from trainer.simulation import draw
from trainer.validation.planting import Planted, plant
from trainer.validation.sample import draw_sample

# The lowest and highest coverage, and the largest mean error.
WORLDS = {
    "plain": (0.925, 0.975, 0.21),
    "drift": (0.925, 0.975, 0.275),
    "shocks": (0.925, 0.975, 0.29),
    "spikes": (0.925, 0.975, 0.24),
    "life": (0.925, 0.975, 0.42),
    "all": (0.925, 0.975, 0.31),
    "inflation": (0.90, np.inf, np.inf),
    "tails": (0.93, np.inf, np.inf),
}
PLANTED_COVERAGE, PLANTED_ERROR_RATIO = (0.925, 0.98), 1.03


def scored(run: Path, truth: pd.DataFrame) -> pd.DataFrame:
    """`truth` has each product's `true` elasticity."""
    rows = series_of(run).merge(truth[["product", "true"]], on="product", validate="one_to_one")
    covers = rows.true.between(rows.elasticity_lower, rows.elasticity_upper)
    return rows.assign(error=rows.elasticity - rows.true, covers=covers)


def show(name: str, fits: list[pd.DataFrame], converged: list[bool], low: float, high: float, error: float) -> None:
    rows, by_seed = pd.concat(fits), ", ".join(f"{fit.covers.mean():.3f}" for fit in fits)
    check(f"{name}: coverage ({by_seed})", rows.covers.mean(), low, high)
    check(f"  {name}: mean error", rows.error.abs().mean(), high=error)
    check(f"  {name}: bias", rows.error.mean())
    check(f"  {name}: fits that converged", sum(converged), low=len(converged))


def worlds(scratch: Path, data: Path | None) -> None:
    for name in filter(wanted, WORLDS):
        fits, converged = [], []
        for seed in seeds():
            sales, truth = draw(name, seed)
            run = trainer.fit(sales, output_dir=scratch / f"{name}-{seed}")
            fits.append(scored(run.path, truth.to_pandas().rename(columns={"elasticity": "true"})))
            converged.append(run.converged)
        show(name, fits, converged, *WORLDS[name])


@needs_data
def planted(scratch: Path, data: Path) -> None:
    release = export_release(scratch / "release")
    for name in filter(wanted, PANELS):
        table = PANELS[name](data)
        panel = read_panel(table, columns_of(table), trainer.ReadOptions())
        sample = draw_sample(panel, panel.series.num_rows, sys.maxsize, np.random.default_rng(0))
        model = build_model(trainer.ModelConfig(), panel.schema).config
        fits, converged, released = [], [], []
        for seed in seeds():
            known, folder = plant(sample, model, np.random.default_rng(seed)), scratch / f"{name}-{seed}"
            truth = sample.series.to_pandas().assign(true=known.elasticity)
            run = trainer.fit(known.sales, output_dir=folder / "now", columns=known.columns, reading=known.reading)
            fits.append(scored(run.path, truth))
            converged.append(run.converged)
            every = 7 if panel.schema.calendar.days == 1 else 4
            released.append(scored(fit_with_level(release, known, every, folder), truth))
        before = pd.concat(released)
        show(name, fits, converged, *PLANTED_COVERAGE, PLANTED_ERROR_RATIO * before.error.abs().mean())
        check(f"  {name}: coverage of the release with a level", before.covers.mean())
        check(f"  {name}: its mean error", before.error.abs().mean())


def fit_with_level(release: Path, known: Planted, every: int, folder: Path) -> Path:
    pq.write_table(known.sales, folder / "sales.parquet")
    keys = [f"data.columns.{key}={getattr(known.columns, key)}" for key in ("time", "units", "price")]
    keys += [f"data.columns.covariates=[{','.join(known.columns.covariates)}]", f"data.path={folder / 'sales.parquet'}"]
    keys += ["model.level=true", f"model.level_every={every}", f"output_dir={folder / 'release'}"]
    run_from(release, "fit", *keys)
    return folder / "release"


def wanted(name: str) -> bool:
    return OPTIONS.only is None or name in OPTIONS.only.split(",")


def seeds() -> range:
    return range(1, OPTIONS.seeds + 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--only")
    parser.add_argument("--seeds", type=int, default=3)
    OPTIONS, sys.argv[1:] = parser.parse_known_args()
    if unknown := set(OPTIONS.only.split(",") if OPTIONS.only else ()) - {*WORLDS, *PANELS}:
        parser.error(f"no world or panel is called {unknown.pop()}")
    main(__doc__, worlds, planted)
