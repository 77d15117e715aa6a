"""Write the simulated tables in examples/ that the manual uses: python -m scripts.make_examples"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import trainer

FOLDER = Path(__file__).parents[1] / "examples"
ELASTICITIES = {"Coffee": -2.6, "Juice": -2.0, "Pasta": -1.5}
PRODUCTS_EACH, WEEKS, WEEKS_AHEAD = 12, 52, 4


def main() -> None:
    rng, weeks = np.random.default_rng(0), pd.date_range("2025-01-06", periods=WEEKS + WEEKS_AHEAD, freq="7D")
    sales, costs = [], []
    for aisle, typical in ELASTICITIES.items():
        season = rng.normal(0, 0.03, len(weeks)).cumsum() + rng.normal(0, 0.08, len(weeks))
        for number in range(1, PRODUCTS_EACH + 1):
            sku, regular, leaflet = (
                f"{aisle[:3].upper()}-{number:02d}",
                rng.integers(1, 8) + 0.99,
                rng.random(len(weeks)) < 0.1,
            )
            price = (regular * rng.choice([1.1, 1, 0.9, 0.75], len(weeks), p=[0.2, 0.5, 0.15, 0.15])).round(2)
            eta = rng.normal(3.5, 0.8) + rng.normal(typical, 0.3) * np.log(price / regular) + 0.3 * leaflet + season
            units = rng.poisson(rng.gamma(40, np.exp(eta) / 40))
            columns = {
                "sku": sku,
                "aisle": aisle,
                "week": weeks,
                "price": price,
                "leaflet": np.where(leaflet, "yes", "no"),
            }
            sales.append(pd.DataFrame(columns | {"units": units}))
            costs.append({"sku": sku, "price": regular, "cost": round(regular * rng.uniform(0.35, 0.65), 2)})
    table = pd.concat(sales)
    table[table.week < weeks[WEEKS]].to_csv(FOLDER / "sales.csv", index=False)
    table[table.week >= weeks[WEEKS]].drop(columns="units").to_csv(FOLDER / "next_weeks.csv", index=False)
    pd.DataFrame(costs).to_csv(FOLDER / "costs.csv", index=False)


def price_test(stores: int = 20, each: int = 3, earlier: int = 30, periods: int = 8) -> None:
    """A chain whose prices stood still until a test raised them by 10% in half its stores, of which one forgot."""
    rng, markets = np.random.default_rng(1), {"Coffee": -1.4, "Pasta": -0.5}
    shape = (stores, len(markets), each, earlier + periods)
    store, category, product, week = np.indices(shape).reshape(4, -1)
    names, weeks = np.array(list(markets)), pd.date_range("2025-06-09", periods=shape[-1], freq="7D")
    regular = (rng.integers(2, 8, shape[1:3]) + 0.49)[category, product]
    level = rng.normal(4.5, 0.4, stores)[store] + rng.normal(0, 0.3, shape[1:3])[category, product]
    level += rng.normal(0, 0.01, (stores, shape[-1])).cumsum(1)[store, week] + rng.normal(0, 0.05, shape[-1])[week]
    usual = rng.poisson(rng.gamma(100, np.exp(level) / 100))
    table = pd.DataFrame(
        {
            "store": store + 101,
            "product": [
                f"{name[:3].upper()}-{number + 1}" for name, number in zip(names[category], product, strict=True)
            ],
            "category": names[category],
            "time_period": weeks[week],
            "price": regular,
            "cost": (regular * rng.uniform(0.55, 0.7, shape[1:3])[category, product]).round(2),
            "units_sold": usual,
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        test = trainer.PriceTestConfig(unit="store", change=0.1, periods=periods)
        trainer.plan_test(table[week < earlier], output_dir=folder, test=test)
        arms = pd.read_csv(Path(folder) / "assignment.csv")
    arms.to_csv(FOLDER / "assignment.csv", index=False)
    made = np.where(arms.index == arms.change.idxmax(), 0, arms.change)
    factor = 1 + made[store] * (week >= earlier)
    table["price"] = (regular * factor).round(2)
    table["units_sold"] = rng.binomial(usual, factor ** np.array(list(markets.values()))[category])
    table.to_csv(FOLDER / "stores.csv", index=False)
    today = table[week == earlier - 1][["store", "product", "price", "cost"]]
    today.to_csv(FOLDER / "store_prices.csv", index=False)


if __name__ == "__main__":
    main()
    price_test()
