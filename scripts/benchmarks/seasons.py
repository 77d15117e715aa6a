"""Seasonal, delisted and closed goods: python -m scripts.benchmarks.seasons [PART ...] [--data FOLDER]"""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import trainer
from scripts.measure import check, main, needs_data
from scripts.public_panels import PANELS, columns_of

PRODUCTS, SEEDS = 40, 3
YEARS = pd.date_range("2021-01-04", periods=208, freq="7D")
HOURS = pd.date_range("2023-03-05", periods=28 * 24, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2023-01-02", periods=168)
# The times, how many of them are held out, and what multiplies demand. Every fifth product is `odd`.
CASES: dict[str, tuple[pd.DatetimeIndex, int, Callable[[pd.DataFrame], object]]] = {
    "a summer shop": (YEARS, 52, lambda rows: rows.month.between(6, 8)),
    "summer goods": (YEARS, 52, lambda rows: ~rows.odd | rows.month.between(6, 8)),
    "Christmas goods": (YEARS[:160], 12, lambda rows: ~rows.odd | (rows.month == 12)),
    "a peak of their own": (YEARS, 52, lambda rows: 1 + 2 * (rows.odd & (rows.month >= 11))),
    "a peak of one year": (YEARS, 52, lambda rows: 1 + 2 * rows.time_period.isin(YEARS[113:117])),
    "delisted goods": (YEARS[:112], 8, lambda rows: ~rows.odd | (rows.time_period < YEARS[84])),
    "closed days": (DAYS, 28, lambda rows: rows.open),
    "hours": (HOURS, 168, lambda rows: 1 + 3 * (rows.time_period.dt.hour == np.where(rows.odd, 8, 18))),
}


def cases(work: Path, _: Path | None) -> None:
    """The odd products' forecasts, for each true level of demand. Coverage is the chance of a sale in the band."""
    for (name, case), zeros in product(CASES.items(), ("recorded", "omitted")):
        folders = [work / f"{name}-{zeros}-{seed}" for seed in range(SEEDS)]
        if zeros == "omitted" and _shop(*case, 0).factor.all():
            continue
        rows = pd.concat(_forecast(_shop(*case, seed), zeros, folder) for seed, folder in enumerate(folders))
        rows = rows[rows.odd & ((rows.month == 3) | (name != "a peak of one year"))]
        for factor, part in rows.groupby("factor"):
            what = f"{name}, zeros {zeros}, demand times {factor:g}"
            if not factor:
                check(f"{what}: mean", part["mean"].mean(), high=2)
                continue
            check(f"{what}: mean over the truth", part["mean"].sum() / part.rate.sum(), 0.8, 1.2)
            held = stats.poisson.cdf(part.q95, part.rate) - stats.poisson.cdf(part.q05 - 1, part.rate)
            check(f"{what}: 90% coverage", held.mean(), 0.85, 0.95)


def _shop(times: pd.DatetimeIndex, ahead: int, factor: Callable[[pd.DataFrame], object], seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(PRODUCTS), times], names=["product", "time_period"]).to_frame(index=False)
    rows = rows.assign(category=rows["product"] % 4, odd=rows["product"] % 5 == 0, month=rows.time_period.dt.month)
    rows["open"] = np.tile(rng.random(len(times)) > 0.15, PRODUCTS).astype(int)
    rows["price"] = 4 * np.exp(np.repeat(rng.normal(0, 0.07, len(rows) // 4), 4)).round(2)
    rows["factor"] = np.asarray(factor(rows), float)
    rows["rate"] = 30 * rows.factor * (rows.price / 4) ** rng.normal(-1.8, 0.4, PRODUCTS)[rows["product"]]
    return rows.assign(units_sold=rng.poisson(rows.rate), past=rows.time_period < times[-ahead])


def _forecast(rows: pd.DataFrame, zeros: str, folder: Path) -> pd.DataFrame:
    columns = trainer.Columns(covariates=["open"] * (not rows.factor[rows.open == 0].any()))
    past = rows[rows.past & ((rows.units_sold > 0) | (zeros == "recorded"))]
    future = rows[~rows.past].reset_index(drop=True)
    run = trainer.fit(past, output_dir=folder / "run", columns=columns)
    return future.join(pd.read_parquet(trainer.predict(run, future, output_dir=folder))[["mean", "q05", "q95"]])


@needs_data
def departments(work: Path, data: Path) -> None:
    """The last 39 weeks of Walmart's departments."""
    sales = pd.read_parquet(data / "walmart_departments.parquet")
    later = sales.Date >= np.sort(sales.Date.unique())[-39]
    actual = sales.Weekly_Sales[later].clip(lower=0).to_numpy()
    for level in ("Dept", "Store"):
        names = {"series": ["Store", "Dept"], "hierarchy": [level], "time": "Date", "units": "Weekly_Sales"}
        columns = trainer.Columns(**names, price=None)
        run = trainer.fit(sales[~later], output_dir=work / level, columns=columns, model="store")
        path = trainer.predict(run, sales[later], output_dir=work, quantiles=[0.05, 0.5, 0.95, 0.999])
        found = pd.read_parquet(path)
        check(f"By {level}: converged, after {run.summary['epochs']} epochs", run.converged, low=1)
        check(f"By {level}: WAPE", np.abs(found.q50 - actual).sum() / actual.sum(), high=0.095)
        check(f"By {level}: bias of the mean", found["mean"].sum() / actual.sum() - 1, -0.05, 0.05)
        check(f"By {level}: 90% coverage", np.mean((found.q05 <= actual) & (actual <= found.q95)))
        check(f"By {level}: means above their 99.9% quantile", (found["mean"] > found["q99.9"] + 1).sum(), high=0)


@needs_data
def far_cuts(_: Path, data: Path) -> None:
    """How much of a cut below a series' lowest price so far shows in its sales, by an earlier regression."""
    found = []
    for name, share in product(("breakfast", "juice", "fresh", "avocado"), (1 / 3, 1 / 2, 2 / 3)):
        panel = PANELS[name](data).query("units_sold > 0")
        time = panel.time_period.rank(method="dense", pct=True)
        logs = panel.assign(price=np.log(panel.price), units_sold=np.log(panel.units_sold), past=time < share)
        names = ["price", *columns_of(panel).covariates, "units_sold"]
        found += [_beyond(rows, names) for _, rows in logs[time < 1.5 * share].groupby("category")]
    rows = pd.concat(found).query("cut > 0.02 and steepness > 1")
    bins = rows.groupby(pd.cut(rows.cut, [0, 0.2, 0.4, 0.6, np.inf]), observed=True)
    print(bins.agg(rows=("cut", "size"), cut=("cut", "mean"), shown=("shown", "mean")).round(2).to_string())


def _beyond(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    past = rows[rows.past].groupby("product")
    centred = (rows[names] - past[names].mean().reindex(rows["product"]).to_numpy()).dropna()
    fitted, later = (centred[wanted[centred.index]].to_numpy() for wanted in (rows.past, ~rows.past))
    slopes = np.linalg.lstsq(fitted[:, :-1], fitted[:, -1])[0]
    cut = (rows["product"].map(past.price.min()) - rows.price)[centred.index][~rows.past]
    missed = later[:, -1] - later[:, :-1] @ slopes
    return pd.DataFrame({"cut": cut, "steepness": -slopes[0], "shown": cut + missed / max(-slopes[0], 1)})


if __name__ == "__main__":
    main(__doc__, cases, departments, far_cuts)
