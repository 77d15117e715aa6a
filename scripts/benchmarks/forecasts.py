"""Forecast accuracy, calibration and speed: python -m scripts.benchmarks.forecasts [PART ...] [--data FOLDER]"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.measure import TRAINER, check, main, needs_data, timed

ROSSMANN = (
    "data.columns.series=[Store]",
    "data.columns.hierarchy=[]",
    "data.columns.time=Date",
    "data.columns.units=Sales",
    "data.columns.price=null",
)
ROSSMANN_DEFAULT = (*ROSSMANN, "model=store", "data.columns.covariates=[Promo,StateHoliday,SchoolHoliday]")
ORANGE_JUICE = (
    "data.columns.series=[store,brand]",
    "data.columns.hierarchy=[brand]",
    "data.columns.time=week",
    "data.columns.units=units",
    "data.columns.covariates=[deal,feat]",
)


@needs_data
def rossmann(work: Path, data: Path) -> None:
    """The last 42 days. The time is the whole backtest's, so the fit alone takes less."""
    summary, seconds = _backtest(data / "rossmann.parquet", work, 42, *ROSSMANN_DEFAULT)
    check("Rossmann WAPE", summary["wape"], high=0.090)
    check("Rossmann 90% coverage", summary["coverage_90"], 0.85, 0.95)
    check("Rossmann 50% coverage", summary["coverage_50"])
    check("Rossmann default fit and forecast, seconds", seconds, high=180)


@needs_data
def cold_start(work: Path, data: Path) -> None:
    sales = pd.read_parquet(data / "rossmann.parquet")
    new, day = sales.Store > 1000, pd.to_datetime(sales.Date)
    future = sales[new & (day > "2013-01-07") & (day <= "2013-03-31")]
    for name, rows in {"old": sales[~new], "first": sales[new & (day <= "2013-01-07")], "future": future}.items():
        rows.to_parquet(work / f"{name}.parquet", index=False)
    timed(*TRAINER, "fit", f"data.path={work}/old.parquet", f"output_dir={work}/run", *ROSSMANN_DEFAULT)
    asked = (f"run={work}/run", f"data.path={work}/future.parquet", f"history={work}/first.parquet")
    timed(*TRAINER, "predict", *asked, f"output_dir={work}")
    forecast, actual = pd.read_parquet(work / "predictions.parquet"), future.Sales.to_numpy()
    check("Cold start WAPE", (forecast.q50 - actual).abs().sum() / actual.sum(), high=0.135)
    check("Cold start 90% coverage", ((forecast.q05 <= actual) & (actual <= forecast.q95)).mean())


@needs_data
def published(work: Path, data: Path) -> None:
    """1,000 stores and the published 23 features, beside a baseline."""
    sales = pd.read_parquet(data / "rossmann.parquet").query("Store <= 1000")
    sales["Kind"] = sales.StoreType.astype(str) + sales.Assortment.astype(str)
    sales.to_parquet(work / "sales.parquet", index=False)
    model = ("model=store_published", "data.columns.covariates=[Promo,StateHoliday,SchoolHoliday,Promo2,Kind]")
    usage = timed(*TRAINER, "fit", f"data.path={work}/sales.parquet", f"output_dir={work}/run", *ROSSMANN, *model)
    features = pd.read_parquet(work / "run" / "tables" / "coefficients.parquet").term.nunique() - 1
    check("Published Rossmann features", features, 23, 23)
    check("Published Rossmann fit, seconds", usage.seconds, high=60)


@needs_data
def orange_juice(work: Path, data: Path) -> None:
    """Weeks 149 to 160."""
    summary, _ = _backtest(data / "orange_juice.csv", work, 12, *ORANGE_JUICE)
    check("Orange juice WAPE", summary["wape"], high=0.47)
    check("Orange juice 90% coverage", summary["coverage_90"])


@needs_data
def rivals(work: Path, data: Path) -> None:
    summary, _ = _backtest(data / "orange_juice.csv", work, 12, *ORANGE_JUICE, "data.columns.market=[store]")
    check("Orange juice WAPE with rival prices", summary["wape"], high=0.465)


def orders(work: Path, _: Path | None) -> None:
    """A simulated fortnight of 500 stores, with a shortage three times as dear as an excess, in packs of 10."""
    timed(
        *TRAINER, "simulate", "scenario=stores", "scenario.products=500", "scenario.periods=134", f"output_dir={work}"
    )
    sales = pd.read_parquet(work / "sales.parquet")
    later = sales.time_period >= np.sort(sales.time_period.unique())[-14]
    sales[~later].to_parquet(work / "past.parquet", index=False)
    sales[later].to_parquet(work / "future.parquet", index=False)
    model = ("model=store", "data.columns.covariates=[promotion,holiday]")
    timed(*TRAINER, "fit", f"data.path={work}/past.parquet", f"output_dir={work}/run", *model)
    asked = (f"run={work}/run", f"data.path={work}/future.parquet", f"output_dir={work}")
    timed(*TRAINER, "order", *asked, "ordering.shortage_cost=3", "ordering.pack_size=10")
    ordered = pd.read_parquet(work / "orders.parquet").set_index("product")
    demand = sales[later].groupby("product").units_sold.sum().loc[ordered.index]

    def cost(quantity: pd.Series) -> float:
        return np.maximum(3 * (demand - quantity), quantity - demand).mean()

    check("Cost over that of ordering the mean", cost(ordered.quantity) / cost(ordered.expected_demand), high=1)
    check("Cost over the expected cost", cost(ordered.quantity) / ordered.expected_cost.mean())


def _backtest(path: Path, work: Path, horizon: int, *overrides: str) -> tuple[dict, float]:
    settings = (f"data.path={path}", f"output_dir={work}", f"backtest.horizon={horizon}")
    usage = timed(*TRAINER, "backtest", *settings, *overrides)
    return json.loads((work / "summary.json").read_text()), usage.seconds


if __name__ == "__main__":
    main(__doc__, rossmann, cold_start, published, orange_juice, rivals, orders)
