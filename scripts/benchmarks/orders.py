"""Weekly orders replayed on real sales, beside ordering up to four weeks of a seasonal 13-week mean.

python -m scripts.benchmarks.orders [PANEL ...] --data FOLDER [--cache FOLDER]

The terms are those of the VN2 competition: six orders with a lead time of two weeks, where a lost sale costs 1 and a
unit left at the end of a week 0.2. Six such windows are spread over each panel's last year.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import check, finish
from scripts.public_panels import PANELS, columns_of

ORDERING = trainer.OrderingConfig(shortage_cost=1, holding_cost=0.2, lead_time=2)
WINDOWS, WEEKS, WEEKS_APART = 6, 6, 9
SHOWN = ("cost", "stock_cost", "service_level", "fill_rate")
INVENTORY = trainer.Columns(["Store", "Product"], ["Department"], "week", "units", None, availability="in_stock")


def window(sales: pd.DataFrame, columns: trainer.Columns, folder: Path) -> dict[str, float]:
    """The scores of a table's last weeks. A window that is already in `folder` is not played again."""
    if not (folder / "summary.json").exists():
        model, folds = "elasticity" if columns.price else "store", trainer.BacktestConfig(WEEKS)
        trainer.backtest(sales, output_dir=folder, columns=columns, model=model, backtest=folds, ordering=ORDERING)
    own = json.loads((folder / "summary.json").read_text())["ordering"]
    return {name: own[name] for name in SHOWN} | {f"benchmark_{name}": own["benchmark"][name] for name in SHOWN}


def panel(name: str, data: Path, cache: Path) -> None:
    sales = pd.read_parquet(data / "inventory.parquet") if name == "inventory" else PANELS[name](data)
    columns = INVENTORY if name == "inventory" else columns_of(sales)
    times = sales[columns.time]
    ends = np.sort(times.unique())[::-WEEKS_APART][:WINDOWS]
    found = {str(end)[:10]: window(sales[times <= end], columns, cache / f"{name}-{at}") for at, end in enumerate(ends)}
    table = pd.DataFrame(found).T.sort_index()
    table["ratio"] = table.cost / table.benchmark_cost
    print(f"\n{name}, by each window's last week\n{table.round(3).to_string()}\n{table.mean().round(3).to_string()}")
    check(f"{name} cost over the benchmark's", table.cost.sum() / table.benchmark_cost.sum(), high=0.9)


def main() -> None:
    names = ["inventory", *(name for name in PANELS if name != "fresh")]  # that one is daily
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("panels", nargs="*", metavar="PANEL", help=f"{', '.join(names)}; default: inventory, walmart")
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    parser.add_argument("--cache", type=Path, help="keeps the backtests, so that a stopped benchmark resumes")
    options = parser.parse_args()
    if unknown := set(options.panels) - set(names):
        parser.error(f"no weekly panel is called {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.panels or ("inventory", "walmart"):
            panel(name, options.data, options.cache or Path(scratch))
    finish()


if __name__ == "__main__":
    main()
