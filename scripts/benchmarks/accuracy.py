"""Error and coverage on simulations with known truth, and fits of public data, all with default settings.

python -m scripts.benchmarks.accuracy [catalogue groups topology stockouts public] [--data FOLDER]
"""

from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import TRAINER, against_truth, check, largest_gap, main, needs_data, series_of, timed
from trainer.simulation.scenarios import Catalogue, Chain, Scenario, Tiers

# Poisson regressions with store and week fixed effects, and deal and feat as controls.
ORANGE_JUICE = {
    "Tropicana Premium 64": -2.26,
    "Tropicana Premium 96": -1.59,
    "Floridas Natural 64": -1.52,
    "Tropicana 64": -2.15,
    "Minute Maid 64": -1.47,
    "Minute Maid 96": -2.09,
    "Citrus Hill 64": -2.84,
    "Tree Fresh 64": -2.20,
    "Florida Gold 64": -2.30,
    "Dominicks 64": -1.95,
    "Dominicks 128": -0.64,
}
PUBLIC = {
    "orange_juice.csv": "series=[store,brand] hierarchy=[brand] time=week units=units covariates=[deal,feat]",
    "online_retail.parquet": "series=[StockCode] hierarchy=[] time=InvoiceDate units=Quantity price=UnitPrice",
    "fresh_retail.parquet": "series=[store_id,product_id] hierarchy=[first_category_id,third_category_id] time=dt "
    "units=sale_amount price=discount availability=availability covariates=[holiday_flag,activity_flag]",
}


def scored(
    folder: Path, scenario: Scenario, seed: int = 42, stockout: str | None = None, correlated: bool = True
) -> pd.DataFrame:
    sales = trainer.simulate(scenario, output_dir=folder, seed=seed) / "sales.parquet"
    columns, model = trainer.Columns(stockout=stockout), trainer.ModelConfig(correlated=correlated)
    run = trainer.fit(sales, output_dir=folder / "run", columns=columns, model=model)
    check(f"{folder.name}: converged, in {run.summary['epochs']} epochs", run.converged, low=1)
    volume = pd.read_parquet(sales).groupby("product").units_sold.sum().rename("volume")
    return against_truth(series_of(run.path), folder / "truth.parquet").join(volume, on="product")


def catalogue(scratch: Path, data: Path | None) -> None:
    for seed in (42, 1, 2, 3):
        rows = scored(scratch / f"catalogue seed {seed}", Catalogue(), seed)
        tenths = rows.groupby(pd.qcut(rows.volume.rank(method="first"), 10), observed=True).covers.mean()
        check(f"  mean absolute error of {len(rows):,} products", rows.error.abs().mean(), high=0.065)
        check("  coverage", rows.covers.mean(), 0.935, 0.965)
        check("  lowest coverage of a tenth by volume", tenths.min(), low=0.92)
        check("  highest", tenths.max(), high=0.98)
    rows = scored(scratch / "catalogue uncorrelated", Catalogue(), correlated=False)
    check("  mean absolute error", rows.error.abs().mean())
    rows = scored(scratch / "catalogue unfiltered", Catalogue(min_units=0))
    check("  finite rows", np.isfinite(rows.select_dtypes("number")).all(axis=1).sum(), low=20_000)
    check("  coverage", rows.covers.mean(), low=0.92)
    check("  coverage of products that never sold", rows.covers[rows.volume == 0].mean())
    check("  mean absolute error", rows.error.abs().mean())


def groups(scratch: Path, data: Path | None) -> None:
    for scenario in (Tiers(), Chain()):
        rows = scored(scratch / scenario.name, scenario)
        check("  series coverage", rows.covers.mean(), 0.93, 0.97)
        check("  mean absolute error", rows.error.abs().mean())
    true = pd.read_parquet(scratch / "chain" / "truth.parquet").groupby("category").group_elasticity.first()
    found = pd.read_parquet(scratch / "chain" / "run" / "tables" / "groups.parquet").set_index("group")
    found, true = found.loc[true.index.astype(str)], true.to_numpy()
    check("  group coverage", ((found.elasticity_lower <= true) & (true <= found.elasticity_upper)).mean(), low=0.88)


def topology(scratch: Path, data: Path | None) -> None:
    sales = trainer.simulate(output_dir=scratch) / "sales.parquet"
    for devices, batch in ((1, 20_000), (1, 256), (3, 256), (4, 20_000)):
        folder = scratch / f"{devices}-{batch}"
        settings = (f"cluster.cpu_devices={devices}", f"inference.batch_size={batch}")
        timed(*TRAINER, "fit", f"data.path={sales}", f"output_dir={folder}", *settings)
        if folder.name != "1-20000":
            check(
                f"{devices} devices, batches of {batch}: largest gap in sds",
                largest_gap(scratch / "1-20000", folder),
                high=0.1,
            )


def stockouts(scratch: Path, data: Path | None) -> None:
    for scenario in (Catalogue(products=4_000, stockout_share=0.25), Chain(stockout_share=0.25)):
        check("  bias", scored(scratch / f"{scenario.name} ignoring stockouts", scenario).error.mean())
        rows = scored(scratch / f"{scenario.name} with stockouts", scenario, stockout="stockout")
        check("  bias", rows.error.mean(), -0.05, 0.05)
        check("  coverage", rows.covers.mean(), low=0.92)


@needs_data
def public(scratch: Path, data: Path) -> None:
    for name, columns in PUBLIC.items():
        settings = [f"data.columns.{key}" for key in columns.split()] + ["data.aggregate=week"] * ("online" in name)
        usage = timed(*TRAINER, "fit", f"data.path={data / name}", f"output_dir={scratch / name}", *settings)
        check(
            f"{name}: seconds for {trainer.open_run(scratch / name).summary['epochs']} epochs", usage.seconds, high=180
        )
        check("  peak GB", usage.peak_gb, high=4)
    brands = pd.read_parquet(scratch / "orange_juice.csv" / "tables" / "groups.parquet").set_index("group").elasticity
    check("orange juice: highest brand elasticity", brands.max(), high=0)
    check("  mean distance from fixed effects", (brands - pd.Series(ORANGE_JUICE)).abs().mean(), high=0.5)


if __name__ == "__main__":
    main(__doc__, catalogue, groups, topology, stockouts, public)
