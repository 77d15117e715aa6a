"""Elasticities where prices are set or recorded in ways that bias a plain regression.

python -m scripts.benchmarks.biases [promotions instruments zeros fish breakfast discounts retail] [--data FOLDER]
"""

from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import trainer
from scripts.measure import check, main, needs_data
from trainer import Columns, ModelConfig, ReadOptions
from trainer.models.pricing.promotions import LEAST_CUT, regular_prices
from trainer.simulation import draw

SEEDS = (1, 2, 3)
Change = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def measure(name: str, world: str, change: Change | None, bias: float, coverage: float, **settings: object) -> None:
    fits = []
    for seed in SEEDS:
        sales, truth = (table.to_pandas() for table in draw(world, seed))
        run = trainer.fit(change(sales, np.random.default_rng([seed, 9])) if change else sales, **settings)
        fits.append(run.elasticities().merge(truth[["product", "elasticity"]], on="product", suffixes=("", "_true")))
        fits[-1]["converged"] = run.converged
    rows = pd.concat(fits)
    check(f"{name}: bias", (rows.elasticity - rows.elasticity_true).mean(), -bias, bias)
    check(
        f"  {name}: coverage",
        rows.elasticity_true.between(rows.elasticity_lower, rows.elasticity_upper).mean(),
        coverage,
    )
    check(f"  {name}: share of fits that converged", rows.converged.mean(), 1)


def roughened(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """With the drift and the spikes of the world `all`."""
    level = pd.Series(rng.normal(0, 0.03, len(sales))).groupby(sales["product"]).cumsum()
    level += (rng.random(len(sales)) < 0.015) * rng.uniform(1.5, 3, len(sales))
    return sales.assign(units_sold=np.floor(sales.units_sold * np.exp(level) + rng.random(len(sales))).astype(int))


def promotions(scratch: Path, data: Path | None) -> None:
    given = Columns(regular_price="regular_price")
    measure("regular price given", "promotions", None, 0.1, 0.92, columns=given)
    measure("regular price inferred", "promotions", None, 0.2, 0.85, model=ModelConfig(promotions=True))
    measure("given, with drift and spikes", "promotions", roughened, 0.1, 0.92, columns=given)
    measure("inferred, with drift and spikes", "promotions", roughened, 0.2, 0.85, model=ModelConfig(promotions=True))


def instruments(scratch: Path, data: Path | None) -> None:
    def blurred(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return sales.assign(cost=np.log(sales.cost) + rng.normal(0, 20, len(sales)))

    def needless(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return sales.assign(cost=sales.price * np.exp(rng.normal(0, 0.1, len(sales))))

    cost = Columns(instruments=["cost"])
    measure("prices follow demand", "follows", None, 0.1, 0.92, columns=cost)
    measure("with drift and spikes", "follows", roughened, 0.1, 0.92, columns=cost)
    measure("a weak instrument", "follows", blurred, np.inf, 0.9, columns=cost)
    measure("a needless one", "plain", needless, np.inf, 0.9, columns=cost)


def zeros(scratch: Path, data: Path | None) -> None:
    def thinned(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        sales = sales.assign(units_sold=rng.binomial(sales.units_sold, 2 / sales.units_sold.mean()))
        return sales[sales.units_sold > 0]

    def lines(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        sales = thinned(sales, rng)
        sales = sales.loc[sales.index.repeat(sales.units_sold)].assign(units_sold=1)
        days = 7 * (sales.time_period - sales.time_period.min()) + rng.integers(7, size=len(sales))
        return sales.assign(time_period=pd.Timestamp("2022-01-03") + pd.to_timedelta(days, "D"))

    measure("no rows of zeros", "plain", thinned, 0.1, 0.92)
    measure("transaction lines", "plain", lines, 0.1, 0.92, reading=ReadOptions(aggregate="week"))


@needs_data
def fish(scratch: Path, data: Path) -> None:
    columns = Columns(series=[], hierarchy=[], time="date", units="pounds", instruments=["stormy"])
    plain = ModelConfig(elasticity_sd=10, level=False, shocks=False, outliers=False, weekday=True, period_effects=False)
    for name, model in {"a wide prior and no states": plain, "defaults": ModelConfig()}.items():
        run = trainer.fit(pd.read_csv(data / "fulton_fish.csv"), columns=columns, model=model)
        row, judged = run.elasticities().iloc[0], model is plain
        check(f"fish, {name}: elasticity", row.elasticity, *(-1.34, -0.9) * judged)
        check("  its sd", row.elasticity_sd, *(0.33, 0.6) * judged)
        check("  without the instrument", row.elasticity_without_instruments)
        check("  F", run.summary["first_stage_f"])


@needs_data
def breakfast(scratch: Path, data: Path) -> None:
    sales = pd.read_parquet(data / "breakfast.parquet", filters=[("price", ">", 0), ("base_price", ">", 0)])
    sales = sales.sort_values(["store", "upc", "week_ending"], ignore_index=True)
    series, price = sales.groupby(["store", "upc"]).ngroup(), np.log(sales.price)
    cut = np.minimum(price - np.log(sales.base_price), 0)
    inferred = regular_prices(series.to_numpy(), price.to_numpy(), None, 7) > price
    check("breakfast: rows whose inferred cut agrees with base_price", (inferred == (cut <= -LEAST_CUT)).mean(), 0.9)
    columns = Columns(
        ["store", "upc"],
        ["category", "upc"],
        "week_ending",
        "units",
        covariates=["feature", "display"],
        regular_price="base_price",
    )
    fitted = trainer.fit(sales, columns=columns).elasticities()
    table = fitted.groupby("category")[["elasticity", "promo_elasticity"]].mean()
    rows = (
        pd.DataFrame({"units": np.log(sales.units.clip(lower=1)), "price": price, "cut": cut})
        .join(sales[columns.covariates])
        .astype(float)
    )
    for _ in range(20):  # take out series and week effects in turn
        for keys in (series, [sales.category, sales.week_ending]):
            rows -= rows.groupby(keys).transform("mean")
    for category, own in rows.groupby(sales.category):
        slopes = np.linalg.lstsq(own.iloc[:, 1:], own.units)[0]
        table.loc[category, ["least squares", "least squares, promotion"]] = slopes[0], slopes[0] + slopes[1]
    print(table.round(2).to_string())


def _order_lines(rng: np.random.Generator, a_week: int) -> pd.DataFrame:
    """A year of orders for 150 products at list prices. An elasticity of -1.5 acts on the number of orders."""
    weeks = np.arange(52)
    changed = np.maximum.accumulate(weeks * (rng.random((150, 52)) < 0.15), axis=1)
    move = np.take_along_axis(rng.normal(0, 0.1, changed.shape), changed, axis=1)
    orders = rng.poisson(a_week * np.exp(rng.normal(0, 0.5, (150, 1)) - 1.5 * move))
    product, week = np.repeat(np.indices(move.shape).reshape(2, -1), orders.ravel(), axis=1)
    day = pd.Timestamp("2023-01-02") + pd.to_timedelta(7 * week + rng.integers(0, 7, len(week)), "D")
    units, price = np.ceil(rng.lognormal(1.1, 1.1, len(week))), 6 * np.exp(move[product, week])
    return pd.DataFrame({"product": product, "time_period": day, "units_sold": units, "price": price})


def _weekly_elasticity(lines: pd.DataFrame | Path, columns: Columns | None = None) -> float:
    run = trainer.fit(lines, columns=columns, reading=ReadOptions(aggregate="week"))
    return float(np.mean(run.table("series")["elasticity"].to_numpy()))


def _uncorrected(lines: pd.DataFrame | Path, columns: Columns | None = None) -> float:
    with mock.patch("trainer.data.ingest.repairs.shows_discounts", return_value=False):
        return _weekly_elasticity(lines, columns)


def discounts(*_: Path | None) -> None:
    for a_week in (10, 3):
        found = []
        for seed in SEEDS:
            lines = _order_lines(rng := np.random.default_rng(seed), a_week)
            single = rng.random(len(lines)) < 0.25
            tiers = np.select([lines.units_sold >= 24, lines.units_sold >= 10], [0.7, 0.85], 1)
            paid = lines.assign(price=(lines.price * tiers).round(2))
            two_lists = lines.assign(
                price=(lines.price * np.where(single, 2, tiers)).round(2), units_sold=lines.units_sold.mask(single, 1)
            )
            fits = {"no discounts": _weekly_elasticity(lines)}
            for name, table in (("discounts", paid), ("and a dearer list", two_lists)):
                fits |= {name: _weekly_elasticity(table), f"{name}, prices paid": _uncorrected(table)}
            found.append(fits)
        print(f"{a_week} orders a week:\n{pd.DataFrame(found).mean().round(2).to_string()}")


@needs_data
def retail(_: Path, data: Path) -> None:
    columns = Columns(series=["StockCode"], time="InvoiceDate", units="Quantity", price="UnitPrice")
    check("Online Retail at list prices", _weekly_elasticity(data / "online_retail.parquet", columns))
    check("  at the prices paid", _uncorrected(data / "online_retail.parquet", columns))


if __name__ == "__main__":
    main(__doc__, promotions, instruments, zeros, fish, breakfast, discounts, retail)
