"""SVI against NUTS on the same model: python -m scripts.benchmarks.nuts [PART ...] [--data FOLDER]"""

import json
from pathlib import Path

import pandas as pd

import trainer
from scripts.measure import TRAINER, check, main, needs_data, series_of, timed
from trainer.simulation import draw
from trainer.simulation.scenarios import SCENARIOS, Catalogue, Chain, Offers

SERIES = 200
DAILY_POSTERIORS = {"short": (-1.27, 0.33), "long": (-0.79, 0.33)}
DAILY_COLUMNS = ("series=[]", "hierarchy=[]", "time=date", "units=sales", "log_price=log_price")


def fit_both(label: str, path: Path, folder: Path, *settings: str) -> tuple[Path, Path]:
    """The SVI run and the NUTS run."""
    svi, nuts = (folder / f"{path.stem}_{method}" for method in ("svi", "nuts"))
    timed(*TRAINER, "fit", f"data.path={path}", f"output_dir={svi}", *settings)
    usage = timed(
        *TRAINER, "fit", f"data.path={path}", f"output_dir={nuts}", "inference=nuts", *settings, allowed=(0, 3)
    )
    summary = json.loads((nuts / "summary.json").read_text())
    check(f"{label}: NUTS seconds", usage.seconds)
    for name in ("r_hat", "ess", "divergences"):
        check(f"{label}: NUTS {name}", summary[name])
    check(f"{label}: NUTS exit code", usage.exit_code, high=0)
    return svi, nuts


def gaps(
    svi: pd.DataFrame, nuts: pd.DataFrame, mean: str = "elasticity", sd: str = "elasticity_sd"
) -> tuple[float, float]:
    """The mean distance in NUTS's sds, and the median ratio of SVI's sds to them."""
    return ((svi[mean] - nuts[mean]).abs() / nuts[sd]).mean(), (svi[sd] / nuts[sd]).median()


def table(run: Path, name: str) -> pd.DataFrame:
    return trainer.open_run(run).table(name).to_pandas()


def print_hyperparameters(svi: Path, nuts: Path) -> None:
    both = [table(run, "hyperparameters").set_index("name")[["mean", "sd"]] for run in (svi, nuts)]
    print(pd.concat(both, axis=1, keys=["svi", "nuts"]).to_string(float_format="{:.3g}".format), flush=True)


def panel(scenario: Catalogue | Chain, folder: Path) -> None:
    sales, path, name = draw(scenario)[0].to_pandas(), folder / f"{scenario.name}.parquet", scenario.name
    sales[sales["product"].isin(sales["product"].unique()[:SERIES])].to_parquet(path)
    svi, nuts = fit_both(name, path, folder)
    distance, ratio = gaps(series_of(svi), series_of(nuts))
    check(f"{name}: series", len(series_of(nuts)), SERIES, SERIES)
    check(f"{name}: mean distance of elasticities, in sds", distance, high=0.15)
    check(f"{name}: median ratio of sds", ratio, 0.9, 1.1)
    approximate, exact = table(svi, "groups"), table(nuts, "groups")
    for level, rows in exact.groupby("level"):
        distance, ratio = gaps(approximate.loc[rows.index], rows)
        check(f"{name}: {level} mean distance, in sds", distance)
        check(f"{name}: {level} median ratio of sds", ratio)
    print_hyperparameters(svi, nuts)


def catalogue(folder: Path, _: Path | None) -> None:
    panel(Catalogue(products=2 * SERIES), folder)


def chain(folder: Path, _: Path | None) -> None:
    panel(Chain(products=SERIES, categories=SERIES // 25), folder)


def all_terms(folder: Path, _: Path | None) -> None:
    """Series that drift, have shocks and spike."""
    path = folder / "all.parquet"
    draw(SCENARIOS["all"](products=40, categories=2, periods=104), 1)[0].to_pandas().to_parquet(path)
    svi, nuts = fit_both("all", path, folder)
    distance, ratio = gaps(series_of(svi), series_of(nuts))
    check("all: mean distance of elasticities, in sds", distance, high=0.15)
    check("all: median ratio of sds", ratio, 0.9, 1.1)
    print_hyperparameters(svi, nuts)


def supermarkets(folder: Path, _: Path | None) -> None:
    """A chain with markets, promotions, a display and an attribute."""
    path = folder / "supermarkets.parquet"
    sales = draw(SCENARIOS["supermarkets"](products=8, categories=2, stores=4, periods=40), 1)[0].to_pandas()
    sales.assign(brand=(sales["product"] % 3).map("brand {}".format)).to_parquet(path)
    columns = ("series=[store,product]", "market=[store,category]", "attributes=[brand]", "covariates=[display]")
    settings = (*(f"data.columns.{setting}" for setting in columns), "model.chain=[product]")
    svi, nuts = fit_both("supermarkets", path, folder, *settings)
    for name in ("series", "groups"):
        distance, ratio = gaps(table(svi, name), table(nuts, name))
        check(f"supermarkets, {name}: mean distance of elasticities, in sds", distance, high=0.15)
        check(f"supermarkets, {name}: median ratio of sds", ratio, 0.85, 1.15)
    print_hyperparameters(svi, nuts)


@needs_data
def daily(folder: Path, data: Path) -> None:
    settings = ("model=local_level", *(f"data.columns.{setting}" for setting in DAILY_COLUMNS))
    for name, (mean, sd) in DAILY_POSTERIORS.items():
        runs = fit_both(f"daily {name}", data / f"daily_sales_{name}.csv", folder, *settings)
        for method, run in zip(("SVI", "NUTS"), runs, strict=True):
            row = series_of(run).iloc[0]
            check(f"daily {name}: {method} elasticity", row.elasticity, mean - 0.1, mean + 0.1)
            check(f"daily {name}: {method} sd", row.elasticity_sd, 0.8 * sd, 1.2 * sd)


def offers(folder: Path, _: Path | None) -> None:
    path = folder / "offers.parquet"
    draw(Offers())[0].to_pandas().to_parquet(path)
    svi, nuts = fit_both("offers", path, folder, "model=purchase")

    def width_ratio(name: str, prefix: str) -> pd.Series:
        first, second = (
            rows[f"{prefix}upper"] - rows[f"{prefix}lower"] for rows in (table(svi, name), table(nuts, name))
        )
        return first / second

    hyperparameters = width_ratio("hyperparameters", "").set_axis(table(svi, "hyperparameters")["name"])
    ratios = {
        "price_sensitivity": hyperparameters["price_sensitivity"],
        "elasticity": width_ratio("series", "elasticity_").median(),
        "value": width_ratio("series", "value_").median(),
        "budget offset": width_ratio("customers", "budget_offset_").median(),
    }
    for name, ratio in ratios.items():
        check(f"offers: width of SVI's {name} interval over NUTS's", ratio, 0.8, 1.25)
    print_hyperparameters(svi, nuts)


if __name__ == "__main__":
    main(__doc__, all_terms, catalogue, chain, supermarkets, daily, offers)
