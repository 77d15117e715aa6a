"""Measure markets' elasticities and joint prices against known demand.

python -m scripts.benchmarks.markets [PART ...] [--data FOLDER]
"""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import trainer
from scripts.measure import TRAINER, check, main, needs_data, timed
from trainer.simulation import draw
from trainer.simulation.scenarios import Shelves
from trainer.simulation.shelves import Demand, true_demand

CHANGE = 0.15
SEEDS = range(1, 11)  # of 30 markets each
LAYOUTS = {
    "found": trainer.Columns(),
    "declared": trainer.Columns(market=["category"]),
    "across groups": trainer.Columns(hierarchy=["brand"], market=["category"]),
}


def shelves(work: Path, _: Path | None) -> None:
    for layout in LAYOUTS:
        _measure(work, "nested_logit", layout)


def forms(work: Path, _: Path | None) -> None:
    for form in ("logit", "linear"):
        _measure(work, form, "found")


def speed(work: Path, _: Path | None) -> None:
    limits = ["pricing.endings=[0.49,0.99]", "pricing.max_index_change=0.02"]
    for products, categories in ((100_000, 5_000), (2_000, 1)):
        sales, truth = draw(Shelves(products=products, categories=categories, periods=26))
        run = trainer.fit(sales, output_dir=work / str(products), columns=LAYOUTS["declared"])
        truth.to_pandas()[["product", "price", "cost"]].to_csv(work / "costs.csv", index=False)
        keys = [f"run={run.path}", f"data.path={work / 'costs.csv'}", f"output_dir={work}"]
        for options in ([], limits):
            seconds = timed(*TRAINER, "price", *keys, *options).seconds
            check(f"seconds for {products:,} series in {categories:,} markets {' '.join(options)}", seconds, high=60)


@needs_data
def juice(work: Path, data: Path) -> None:
    sales = pd.read_csv(data / "orange_juice.csv")
    names: dict[str, Any] = {"series": ["store", "brand"], "hierarchy": ["brand"], "time": "week", "units": "units"}
    names["covariates"] = ["deal", "feat"]
    run = trainer.fit(sales, output_dir=work / "stores", columns=trainer.Columns(**names, market=["store"]))
    markets, brands = run.table("markets").to_pandas(), run.table("series").to_pandas().elasticity.mean()
    check("mean elasticity of a brand in a store", brands)
    check("mean elasticity of a store", markets.elasticity.mean(), low=brands)
    last = sales.sort_values("week").groupby(["store", "brand"]).tail(1)[["store", "brand", "price", "cost"]]
    check("claimed gain, %", 100 * priced(run, last, work)[2]["relative_gain"])
    run = trainer.fit(sales, output_dir=work / "brands", columns=trainer.Columns(**names))
    check("brands whose stores are taken for rivals", run.table("markets")["competes"].to_pylist().count("yes"), high=0)


def _measure(work: Path, form: str, layout: str) -> None:
    scores = pd.DataFrame([_score(work / f"{form} {layout} {seed}", form, layout, seed) for seed in SEEDS])
    print(f"{form}, markets {layout}:")
    check("  least share of the possible gain", scores.earned.min(), low=0.9)
    check("  largest gap from claimed to true gain, points", 100 * scores.gap.max(), high=2)
    check("  coverage of markets' elasticities", scores.elasticity.mean(), low=0.92)
    check("  coverage of a market's gain, random proposal", scores.random.mean(), low=0.9)
    check("  coverage of a market's gain, all cut by 5%", scores.cut.mean(), low=0.9)
    check("  coverage of a market's gain, chosen prices", scores.chosen.mean())
    check("  coverage of the whole list's gain, all three", scores.whole.mean())


def _score(work: Path, form: str, layout: str, seed: int) -> dict[str, float]:
    sales, truth = draw(Shelves(form=form), seed)
    run, demand = trainer.fit(sales, output_dir=work / "run", columns=LAYOUTS[layout]), true_demand(truth)
    rows = truth.to_pandas()[["product", "price", "cost"]]
    cost = rows.cost.to_numpy().reshape(demand.price.shape)
    markets = run.table("markets").to_pandas().sort_values("category")
    true = demand.market_elasticity[:, 0]
    scores = {"elasticity": ((markets.elasticity_lower < true) & (true < markets.elasticity_upper)).mean(), "whole": 0}
    now, random = _profit(demand, form, cost, demand.price), np.random.default_rng(seed).uniform(0.9, 1.1, len(rows))
    for name, ratio in {"random": random, "cut": 0.95, "chosen": None}.items():
        prices, markets, summary = priced(
            run, rows if ratio is None else rows.assign(proposed_price=rows.price * ratio), work
        )
        after = _profit(demand, form, cost, prices.recommended_price.to_numpy().reshape(cost.shape))
        markets, each, whole = markets.sort_values("category"), after / now - 1, after.sum() / now.sum() - 1
        scores[name] = ((markets.relative_gain_lower < each) & (each < markets.relative_gain_upper)).mean()
        scores["whole"] += (summary["relative_gain_lower"] < whole < summary["relative_gain_upper"]) / 3
    best = minimize(
        lambda ratio: -_profit(demand, form, cost, ratio.reshape(cost.shape) * demand.price).sum() / now.mean(),
        np.ones(cost.size),
        bounds=[(1 - CHANGE, 1 + CHANGE)] * cost.size,
    )
    return scores | {"earned": whole / (-best.fun / len(now) - 1), "gap": abs(summary["relative_gain"] - whole)}


def _profit(demand: Demand, form: str, cost: np.ndarray, price: np.ndarray) -> np.ndarray:
    return ((price - cost) * demand.at(form, price)).sum(axis=1)


def priced(run: trainer.Run, rows: pd.DataFrame, work: Path) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    path = trainer.price(run, rows, output_dir=work, pricing=trainer.PricingConfig(max_change=CHANGE))
    summary = json.loads((work / "summary.json").read_text())
    return pd.read_parquet(path), pd.read_parquet(work / "markets.parquet"), summary


if __name__ == "__main__":
    logging.getLogger("trainer").setLevel(logging.ERROR)
    main(__doc__, shelves, forms, speed, juice)
