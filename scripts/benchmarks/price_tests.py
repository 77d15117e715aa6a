"""Price tests on real sales: python -m scripts.benchmarks.price_tests [PART ...] [--data FOLDER]"""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import check, main, needs_data

TESTS, WEEKS, CHANGE = 200, 12, 0.1
PLANTED, COMPLYING = -2.0, 0.8
COLUMNS = trainer.Columns(series=["store", "product"], hierarchy=[], time="week", units="units")


@needs_data
def experiment(scratch: Path, data: Path) -> None:
    """Dominick's test of oatmeal prices. The arms are model-labelled, from the step in each store's prices."""
    sales = pd.read_parquet(data / "oatmeal.parquet")
    arms = sales.groupby("store", as_index=False).arm.first()
    arms["change"] = arms.pop("arm").map({"control": 0, "high": 0.075, "low": -0.094})
    test = trainer.PriceTestConfig(start="161", end="196")
    summary = trainer.read_test(sales, assignment=arms, output_dir=scratch, columns=COLUMNS, test=test)
    check("Oatmeal's elasticity", summary["elasticity"], -0.54, -0.34)
    check("  Its standard error", summary["standard_error"], 0.1, 0.2)
    for arm in summary["arms"]:
        for name in ("units", "revenue", "profit"):
            check(f"  {arm['change']:+.1%}: change of {name}", arm[f"{name}_change"])


def rehearse(name: str, sales: pd.DataFrame, unit: str, scratch: Path) -> None:
    """Each test starts in a random week of the later half, and is planned on the weeks before it."""
    rng, results = np.random.default_rng(0), []
    sales = sales[["store", "product", "week", "units", "price"]].assign(product=pd.factorize(sales["product"])[0])
    first, last = sales.week.min(), sales.week.max()
    for seed in range(TESTS):
        start = int(rng.integers((first + last) // 2, last - WEEKS + 2))
        rows = sales[sales.week < start + WEEKS]
        test = trainer.PriceTestConfig(unit=unit, change=CHANGE, periods=WEEKS, start=str(start))
        plan = trainer.plan_test(rows, output_dir=scratch / "plan", columns=COLUMNS, test=test, seed=seed)
        balanced = pd.read_csv(scratch / "plan" / "assignment.csv")
        plain = balanced.assign(change=rng.permutation(balanced.change))
        for kind, arms, elasticity in (("never", balanced, 0), ("plain", plain, 0), ("planted", balanced, PLANTED)):
            made = arms.set_index(unit).change * (rng.random(len(arms)) < (COMPLYING if elasticity else 1))
            factor = 1 + rows[unit].map(made).fillna(0) * (rows.week >= start)
            tested = rows.assign(price=rows.price * factor, units=rng.binomial(rows.units, factor**elasticity))
            tested = tested[(tested.units > 0) | (rows.units == 0)]
            found = trainer.read_test(tested, assignment=arms, output_dir=scratch / "read", columns=COLUMNS, test=test)
            earlier = rows[rows.week < start].groupby(unit).units.sum()
            means = earlier.groupby(arms.set_index(unit).change).mean()
            facts = {"planned": plan["standard_error"], "gap": means.iloc[1] / means.iloc[0] - 1}
            results.append(found | found["arms"][0] | facts | {"kind": kind, "true": elasticity})
    table = pd.DataFrame(results)
    table["error"] = table.elasticity - table.true
    answered = table[table.elasticity.notna()]
    never, plain, planted = (answered[answered.kind == kind] for kind in ("never", "plain", "planted"))
    check(f"{name}, {len(balanced)} by {unit}: readouts without an elasticity", 1 - len(answered) / len(table))
    for label, of in (("zero", never), ("a planted effect", planted)):
        check(
            f"  Intervals that hold {label}",
            of.true.between(of.elasticity_lower, of.elasticity_upper).mean(),
            0.93,
            0.98,
        )
    check("  Mean error of the planted effect", planted.error.mean())
    check(
        "  Intervals of the change in units that hold zero",
        (never.units_change_lower * never.units_change_upper <= 0).mean(),
    )
    check("  Planned standard error", _root_mean_square(never.planned))
    check("  Real scatter", scatter := _root_mean_square(never.error))
    check("  Planned over real", _root_mean_square(never.planned) / scatter, 0.75, 1.25)
    check("  Scatter with plain random arms", _root_mean_square(plain.error), scatter)
    for label, of in (("balanced", never), ("plain random", plain)):
        check(f"  With {label} arms: reported standard error", _root_mean_square(of.standard_error))
        check("    Gap between the arms' earlier sales", _root_mean_square(of.gap))
        check("    Said to have moved apart beforehand", 1 - of.moved_together.mean())


def _root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def _weeks(dates: pd.Series) -> pd.Series:
    days = pd.to_datetime(dates)
    return (days - days.min()).dt.days // 7


def oatmeal(data: Path) -> pd.DataFrame:
    return pd.read_parquet(data / "oatmeal.parquet", filters=[("week", "<", 160)])


def breakfast(data: Path) -> pd.DataFrame:
    raw = pd.read_parquet(data / "breakfast.parquet", filters=[("price", ">", 0)])
    return raw.assign(product=raw.upc, week=_weeks(raw.week_ending))


def juice(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "orange_juice.csv").rename(columns={"brand": "product"})


def walmart(data: Path) -> pd.DataFrame:
    raw = pd.read_parquet(data / "walmart.parquet")
    days = raw.assign(product=raw["item"], week=_weeks(raw.date)).query("117 <= week <= 272")
    return days.groupby(["store", "product", "week"], as_index=False).agg({"units": "sum", "price": "mean"})


def _part(name: str, load: Callable[[Path], pd.DataFrame], unit: str) -> Callable[[Path, Path | None], None]:
    def part(scratch: Path, data: Path) -> None:
        rehearse(load.__name__, load(data), unit, scratch)

    part.__name__ = name
    return needs_data(part)


if __name__ == "__main__":
    logging.getLogger("trainer").setLevel(logging.ERROR)
    by_store = [_part(load.__name__, load, "store") for load in (oatmeal, breakfast, juice, walmart)]
    main(__doc__, experiment, *by_store, _part("products", breakfast, "product"))
