"""Attributes, totals and reordering: python -m scripts.benchmarks.planning [PART ...] [--data FOLDER]"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import check, main, needs_data
from scripts.public_panels import PANELS, columns_of
from trainer.simulation import draw
from trainer.simulation.scenarios import SCENARIOS

SEEDS = (1, 2, 3)


def launches(seed: int, explained: float, products: int = 800) -> tuple[pd.DataFrame, pd.Series]:
    """A year of sales, and the elasticities of the products that came in its last week, which are one in four.

    Brand and size explain this share of the variance of elasticities within a category, and of levels.
    """
    rng, weeks = np.random.default_rng(seed), 52
    category, brand, size = rng.integers(8, size=products), rng.integers(20, size=products), rng.normal(size=products)

    def effects(sd: float) -> np.ndarray:
        told = rng.normal(size=20)[brand] + 0.7 * size
        own = np.sqrt(explained) * told / told.std() + np.sqrt(1 - explained) * rng.normal(size=products)
        return sd * own + rng.normal(0, 0.3, 8)[category]

    elasticity, level, change = effects(0.6) - 2, effects(0.8) + 3, rng.normal(0, 0.15, (products, weeks))
    eta = level[:, None] + elasticity[:, None] * change + rng.normal(0, 0.1, (8, weeks))[category]
    product, week = np.indices(eta.shape).reshape(2, -1)
    known = {"category": category, "brand": np.char.add("b", brand.astype(str)), "size": np.round(500 * 1.5**size)}
    sales = pd.DataFrame({"product": product, "time_period": week} | {name: known[name][product] for name in known})
    sales = sales.assign(
        price=3 * np.exp(change).ravel(), units_sold=rng.poisson(rng.gamma(20, np.exp(eta) / 20)).ravel()
    )
    return sales[(product % 4 > 0) | (week == weeks - 1)], pd.Series(elasticity)[::4]


def attributes(_: Path, __: Path | None) -> None:
    for explained, most in ((0.5, 0.75), (0.0, 1.03)):
        errors, covered = np.zeros(2), []
        for seed in SEEDS:
            sales, truth = launches(seed, explained)
            for at, names in enumerate(([], ["brand", "size"])):
                run = trainer.fit(sales, columns=trainer.Columns(attributes=names))
                found = run.elasticities().set_index("product").loc[truth.index]
                errors[at] += (found.elasticity - truth).abs().mean() / len(SEEDS)
            covered.append(truth.between(found.elasticity_lower, found.elasticity_upper).mean())
        print(f"Attributes explain {explained:.0%}: errors of {errors[0]:.3f} without them and {errors[1]:.3f} with")
        check("  Ratio", errors[1] / errors[0], high=most)
        check("  95% coverage", np.mean(covered), 0.92, 0.98)


@needs_data
def breakfast(_: Path, data: Path) -> None:
    """Each fifth of the products is held out in turn, in every fourth store over the last year."""
    sales = pd.read_parquet(data / "breakfast.parquet").query("price > 0")
    recent = sales.week_ending.isin(np.sort(sales.week_ending.unique())[-52:])
    sales = sales[recent & sales.store.isin(np.sort(sales.store.unique())[::4])]
    plain = trainer.Columns(["store", "upc"], ["category", "upc"], "week_ending", "units")
    plain, ids = replace(plain, covariates=["feature", "display"]), ["store", "upc"]
    own = trainer.fit(sales, columns=plain).elasticities().set_index(ids).elasticity
    fold = sales.upc.rank(method="dense") % 5
    for names in ([], ["manufacturer", "sub_category"], ["manufacturer", "sub_category", "store"]):
        gaps, forecasts = [], []
        for held in (fold == at for at in range(5)):
            columns, new = replace(plain, attributes=names), sales[held].reset_index(drop=True)
            forecasts.append(trainer.fit(sales[~held], columns=columns).predict(new).assign(actual=new.units))
            launched = trainer.fit(pd.concat([sales[~held], new.groupby(ids).tail(1)]), columns=columns)
            found = launched.elasticities().set_index(ids).elasticity
            gaps.append((found - own)[found.index.get_level_values("upc").isin(new.upc)].dropna())
        rows = pd.concat(forecasts)
        print(f"Unseen breakfast products, with attributes {names}")
        check("  Gap to the elasticity from their own sales", pd.concat(gaps).abs().mean())
        check("  WAPE", (rows.q50 - rows.actual).abs().sum() / rows.actual.sum())
        check("  90% coverage", rows.actual.between(rows.q05, rows.q95).mean())


def totals(_: Path, data: Path | None) -> None:
    """The last 13 periods of the world `all`, and of the public panels; 4 of `gifts` and 7 of `fresh`."""
    worlds = [_total_coverage(draw("all", seed)[0].to_pandas(), 13) for seed in SEEDS]
    check("World all: 90% coverage of category totals", np.mean([each[0] for each in worlds]), 0.86, 0.94)
    check("  Of the grand total", np.mean([each[1] for each in worlds]))
    for name, load in PANELS.items() if data else ():
        by_category, whole = _total_coverage(load(data), {"gifts": 4, "fresh": 7}.get(name, 13))
        print(f"{name}: 90% coverage of {by_category:.3f} for category totals, and {whole:.3f} for the grand total")


def _total_coverage(sales: pd.DataFrame, horizon: int) -> list[float]:
    later = sales.time_period >= np.sort(sales.time_period.unique())[-horizon]
    run, shares = trainer.fit(sales[~later], columns=columns_of(sales)), []
    series = run.elasticities()
    subtotals = series["product"][series.flag.str.contains("subtotal")]  # totals leave them out
    for names in (["category"], []):
        keys = [*names, "time_period"]
        bands = run.predict(sales[later], totals=names)
        sold = (
            sales[later & ~sales["product"].isin(subtotals)]
            .groupby(keys, as_index=False, observed=True)
            .units_sold.sum()
        )
        bands = bands.merge(sold.astype(bands[keys].dtypes.to_dict()), on=keys, validate="one_to_one")
        shares.append(bands.units_sold.between(bands.q05, bands.q95).mean())
    return shares


def reordering(_: Path, __: Path | None) -> None:
    """A year of weekly orders that take 2 weeks to arrive, in the world `all`, refitted every 6 weeks.

    Demand that finds no stock is lost, but the fits see it. The first weeks, before any order arrives, are not scored.
    """
    sales = draw(SCENARIOS["all"](products=200, categories=5, periods=158), SEEDS[0])[0].to_pandas()
    demand, lead, targets = sales.pivot(index="time_period", columns="product", values="units_sold"), 2, (0.8, 0.95)
    hand, arriving = np.zeros((len(targets), demand.shape[1])), np.zeros((lead, len(targets), demand.shape[1]))
    run, met, claimed = None, [], []
    for week in range(102, 156):
        if run is None or week % 6 == 0:
            run = trainer.fit(sales[sales.time_period < week], warm_start=run)
        rows, hand = sales[sales.time_period.between(week, week + lead)], hand + arriving[0]
        orders = []
        for at, target in enumerate(targets):
            stock = {"on_hand": hand[at][rows["product"]], "on_order": arriving[1:, at].sum(axis=0)[rows["product"]]}
            orders.append(run.order(rows.assign(**stock), lead_time=lead, service_level=target))
        met.append((hand >= demand.loc[week].to_numpy()).mean(axis=1))
        claimed.append([order.service_level.mean() for order in orders])
        hand = np.maximum(hand - demand.loc[week].to_numpy(), 0)
        arriving = np.concatenate([arriving[1:], [[order.quantity for order in orders]]])
    for target, share, claim in zip(
        targets, np.mean(met[lead:], axis=0), np.mean(claimed[:-lead], axis=0), strict=True
    ):
        check(f"Weeks without a shortage, for a target of {target}", share, target - 0.02, target + 0.02)
        check("  As the orders foretold", claim)


if __name__ == "__main__":
    main(__doc__, attributes, breakfast, totals, reordering)
