"""Six public data sets as panels of `product`, `category`, `time_period`, `price`, `units_sold` and covariates.

python -m scripts.public_panels --data FOLDER    prints their sizes

juice      Dominick's, Kilts Center, Chicago Booth (Montgomery 1997); for academic research only
avocado    Hass Avocado Board
walmart    Walmart, the M5 competition
breakfast  dunnhumby, Breakfast at the Frat
fresh      FreshRetailNet-50K, Dingdong
gifts      Online Retail, Daqing Chen, UCI repository
"""

import argparse
from pathlib import Path

import pandas as pd

from trainer import Columns

STANDARD = ("product", "category", "time_period", "price", "units_sold")


def columns_of(panel: pd.DataFrame) -> Columns:
    return Columns(covariates=[name for name in panel.columns if name not in STANDARD])


def juice(folder: Path) -> pd.DataFrame:
    """11 brands in 83 stores, by week."""
    raw = pd.read_csv(folder / "orange_juice.csv")
    return _panel(_joined(raw.store, raw.brand), raw.brand, raw.week, raw.price, raw.units, raw.deal, raw.feat)


def avocado(folder: Path) -> pd.DataFrame:
    """Two types in 54 regions, by week."""
    raw = pd.read_csv(folder / "avocado.csv", parse_dates=["Date"])
    return _panel(_joined(raw.region, raw.type), raw.type, raw.Date, raw.AveragePrice, raw["Total Volume"].round())


def walmart(folder: Path) -> pd.DataFrame:
    """14 items in 10 stores, over the last 156 whole weeks."""
    raw = pd.read_parquet(folder / "walmart.parquet")
    week = _weeks_since("2011-01-29", raw.date)
    days = _panel(_joined(raw["item"], raw.store), raw["item"], week, raw.price, raw.units, raw.snap)
    by_week = days[(week >= 117) & (week <= 272)].groupby(["product", "category", "time_period"])
    return by_week.agg({"price": "mean", "units_sold": "sum", "snap": "mean"}).reset_index()


def breakfast(folder: Path) -> pd.DataFrame:
    """55 products in 39 stores, by week. A week without a sale has no row."""
    raw = pd.read_parquet(folder / "breakfast.parquet", filters=[("price", ">", 0), ("base_price", ">", 0)])
    product, week = _joined(raw.store, raw.upc), pd.to_datetime(raw.week_ending)
    return _panel(product, raw.upc.astype(str), week, raw.price, raw.units, raw.feature, raw.display)


def fresh(folder: Path) -> pd.DataFrame:
    """Perishables in the first 14 stores, by day, in tenths of a unit. The price is a share of the list price."""
    raw = pd.read_parquet(folder / "fresh_retail.parquet", filters=[("store_id", "<", 14), ("discount", ">", 0)])
    product, tenths = _joined(raw.store_id, raw.product_id), (10 * raw.sale_amount).round()
    return _panel(product, raw.first_category_id, raw.dt, raw.discount, tenths, raw.holiday_flag, raw.activity_flag)


def gifts(folder: Path) -> pd.DataFrame:
    """The 1,200 products that sell in the most of 52 weeks, each from its first sale, at the week's median price."""
    raw = pd.read_parquet(folder / "online_retail.parquet", filters=[("Quantity", ">", 0), ("UnitPrice", ">", 0)])
    raw["week"] = _weeks_since("2010-11-29", raw.InvoiceDate)
    lines = raw[(raw.week >= 1) & (raw.week <= 52) & raw.StockCode.str[0].str.isdigit()]  # other codes are fees
    sold = lines.groupby(["StockCode", "week"]).agg({"UnitPrice": "median", "Quantity": "sum"})
    codes = sold.groupby("StockCode").size().nlargest(1_200).index.sort_values()
    weeks = sold.reindex(pd.MultiIndex.from_product([codes, sorted(set(sold.loc[codes].index.get_level_values(1)))]))
    weeks["UnitPrice"] = weeks.UnitPrice.groupby(level=0).ffill()
    weeks = weeks.dropna(subset="UnitPrice").rename_axis(["code", "week"]).reset_index()
    return _panel(weeks.code, weeks.code.str[:3], weeks.week, weeks.UnitPrice, weeks.Quantity.fillna(0))


PANELS = {load.__name__: load for load in (juice, avocado, walmart, breakfast, fresh, gifts)}


def _panel(*columns: pd.Series) -> pd.DataFrame:
    """The standard columns in their order, and then covariates, which keep their names."""
    names = [*STANDARD, *(covariate.name for covariate in columns[len(STANDARD) :])]
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    return first.astype(str).str.cat(second.astype(str), sep=" ")


def _weeks_since(day: str, times: pd.Series) -> pd.Series:
    return (pd.to_datetime(times) - pd.Timestamp(day)) // pd.Timedelta(weeks=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    data = parser.parse_args().data
    for name, load in PANELS.items():
        panel = load(data)
        series, groups, periods = (panel[column].nunique() for column in STANDARD[:3])
        print(f"{name}: {len(panel):,} rows; {series:,} series in {groups} groups over {periods} periods")
