"""Write the simulated tables in examples/ that the walkthrough uses: python -m scripts.make_examples"""

from pathlib import Path

import numpy as np
import pandas as pd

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


if __name__ == "__main__":
    main()
