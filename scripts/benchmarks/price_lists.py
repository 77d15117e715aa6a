"""A chain's price list on real sales: shared prices, ladders, and the demand that gains are counted on.

    python -m scripts.benchmarks.price_lists DATA [--run FOLDER]

DATA holds breakfast.parquet (dunnhumby, Breakfast at the Frat). It has no costs, so each product's is taken as 70% of
its median regular price. Ladders keep each own-label product at 50% to 70% of its sub-category's best-selling brand.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import trainer

IDS = ["store", "upc"]
COLUMNS = trainer.Columns(
    series=IDS,
    time="week_ending",
    units="units",
    covariates=["feature", "display"],
    regular_price="base_price",
    label="description",
)
ENDINGS = [tenth / 10 + 0.09 for tenth in range(10)]
LEAST, MOST, WEEKS = 0.5, 0.7, 4


def price_list(sales: pd.DataFrame) -> pd.DataFrame:
    """Every series, at its last regular price."""
    rows = sales.sort_values("week_ending").groupby(IDS).base_price.last().rename("price").reset_index()
    return rows.assign(cost=0.7 * rows.groupby("upc").price.transform("median"))


def own_label_ladders(sales: pd.DataFrame) -> pd.DataFrame:
    products = sales.groupby(["upc", "sub_category", "manufacturer"], observed=True).units.sum().reset_index()
    own = products.manufacturer == "PRIVATE LABEL"
    leaders = products[~own].sort_values("units").groupby("sub_category", observed=True).upc.last().rename("reference")
    ladders = products[own].merge(leaders, on="sub_category")[["upc", "reference"]]
    return ladders.assign(min_ratio=LEAST, max_ratio=MOST)


def broken(prices: pd.DataFrame, column: str, ladders: pd.DataFrame) -> pd.Series:
    """For each pair in each store, whether it is off its ladder."""
    references = prices.rename(columns={"upc": "reference"})
    pairs = prices.merge(ladders, on="upc").merge(references, on=["store", "reference"])
    return ~(pairs[f"{column}_x"] / pairs[f"{column}_y"]).between(LEAST - 1e-9, MOST + 1e-9)


def measure(run: trainer.Run, sales: pd.DataFrame, folder: Path) -> None:
    rows, ladders = price_list(sales), own_label_ladders(sales)
    cases = {
        "shared": {"shared_by": ["upc"], "max_change": 0.1},
        "shared, endings": {"shared_by": ["upc"], "max_change": 0.1, "endings": ENDINGS},
        "by store": {},
        "by store, ladders": {"ladders": ladders},
        "shared, ladders, endings": {"shared_by": ["upc"], "ladders": ladders, "endings": ENDINGS},
    }
    for name, options in cases.items():
        start = time.perf_counter()
        prices = pd.read_parquet(trainer.price(run, rows, output_dir=folder, pricing=trainer.PricingConfig(**options)))
        seconds, summary = time.perf_counter() - start, json.loads((folder / "summary.json").read_bytes())
        ranges = prices.groupby("upc")[["price", "recommended_price"]].agg(lambda own: own.max() / own.min() - 1)
        before, after = (broken(prices, column, ladders) for column in ranges.columns)
        print(
            f"{name}: {(prices.binding == 'infeasible').sum()} of {len(prices)} infeasible, "
            f"{prices.note.str.contains('moves towards').sum()} move towards their shared price; a product's dearest "
            f"store is {ranges.price.mean():.1%} above its cheapest, then {ranges.recommended_price.mean():.1%}; "
            f"{before.sum()} of {len(before)} pairs off their ladder, then {after.sum()}; "
            f"gain {summary['relative_gain']:+.1%}; {seconds:.1f} s"
        )

    weeks = pd.to_datetime(sales.week_ending).max() + pd.to_timedelta(7 * np.arange(1, WEEKS + 1), "D")
    plan = rows.assign(base_price=rows.price, feature=0, display=0).merge(pd.Series(weeks, name="week_ending"), "cross")
    forecast = run.predict(plan).groupby("upc")["mean"].sum() / WEEKS
    ratio = prices.groupby("upc").units.sum() / forecast
    print(
        f"Units that gains are for, over predict's: {prices.units.sum() / forecast.sum():.3f} in all, and "
        f"{ratio.min():.3f} to {ratio.max():.3f} by product"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--run", type=Path, help="a fit of these sales, to use again")
    arguments = parser.parse_args()
    sales = pd.read_parquet(arguments.data / "breakfast.parquet").query("price > 0 and base_price > 0")
    with tempfile.TemporaryDirectory() as folder:
        run = trainer.open_run(arguments.run) if arguments.run else trainer.fit(sales, columns=COLUMNS)
        measure(run, sales, Path(folder))


if __name__ == "__main__":
    main()
