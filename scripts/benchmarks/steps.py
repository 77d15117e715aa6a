"""Large steps in a price that are no price tests, one that is, and how often real sales are flagged for them.

python -m scripts.benchmarks.steps [planted flags] [--data FOLDER]
"""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import check, main, needs_data
from scripts.public_panels import PANELS, columns_of
from trainer.simulation import draw

SEEDS = range(1, 6)
WORLDS = ("plain", "drift", "shocks", "spikes", "life", "all", "inflation", "tails")


def planted(work: Path, _: Path | None) -> None:
    clean = _scores("no step", 1, 0.0, 1)
    _scores("a true cut of 40%", 0.6, None, 5, clean)
    for factor in (1.5, 1 / 1.5, 100, 0.01):
        _scores(f"a currency, times {factor:.3g}", factor, 0.0, 1, clean)
    for factor in (1.5, 1 / 1.5, 6, 100):
        _scores(f"a pack, times {factor:.3g}", factor, -1.0, 5, clean)


def _scores(name: str, factor: float, response: float | None, every: int, clean: float = np.inf) -> float:
    """Every so many products of `plain` take the step halfway. Sales answer with this elasticity, or their own."""
    fits = []
    for seed in SEEDS:
        sales, truth = (table.to_pandas() for table in draw("plain", seed))
        true = truth.set_index("product").elasticity
        step = np.where((sales["product"] % every == 0) & (sales.time_period > sales.time_period.median()), factor, 1)
        units = sales.units_sold * step ** (sales["product"].map(true) if response is None else response)
        units = np.floor(units + np.random.default_rng(seed).random(len(units))).astype(int)
        found = trainer.fit(sales.assign(price=100 * sales.price * step, units_sold=units)).elasticities()
        fits.append(found.assign(true=found["product"].map(true)))
    rows = pd.concat(fits)
    check(f"{name}: coverage", rows.true.between(rows.elasticity_lower, rows.elasticity_upper).mean(), low=0.9)
    check("  error", error := (rows.elasticity - rows.true).abs().mean(), high=1.2 * clean)
    return error


@needs_data
def flags(work: Path, data: Path) -> None:
    for name in (*PANELS, *WORLDS):
        table = PANELS[name](data) if name in PANELS else draw(name, 1)[0]
        run = trainer.fit(table, output_dir=work / name, columns=columns_of(table) if name in PANELS else None)
        for flag in ("price_break", "clearance"):
            count, series = run.summary["flags"].get(flag, 0), len(run.elasticities())
            check(f"{name}: % of {series:,} series with {flag}", 100 * count / series, high=1)


if __name__ == "__main__":
    logging.getLogger("trainer").setLevel(logging.ERROR)
    main(__doc__, planted, flags)
