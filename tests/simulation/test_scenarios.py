import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from trainer.errors import InputError
from trainer.simulation import SCENARIOS, draw, panels
from trainer.simulation.scenarios import Catalogue, Chain, Daily, Offers, Stores, Tiers


def panel(sales, column, series):
    return sales[column].to_numpy().reshape(series, -1)


def centred(values):
    return values - values.mean(axis=1, keepdims=True)


def test_catalogue_is_the_published_data():
    sales, truth = draw("catalogue", 42)
    assert (len(truth), len(sales)) == (11_798, 11_798 * 156)
    assert truth["elasticity"].to_numpy().mean() == pytest.approx(-1.5977, abs=5e-5)
    assert truth["global_elasticity"][0].as_py() == pytest.approx(-1.5977, abs=5e-5)
    assert sales.slice(0, 3).to_pydict() == {
        "product": [0, 0, 0],
        "category": [8, 8, 8],
        "time_period": [0, 1, 2],
        "price": [125.95, 125.95, 149.59],
        "units_sold": [550, 504, 388],
    }
    means = truth.to_pandas().groupby("category")["elasticity"].transform("mean")
    np.testing.assert_allclose(truth["group_elasticity"], means)


def test_min_units_of_zero_keeps_products_that_never_sell():
    sales, truth = draw(Catalogue(products=300, min_units=0))
    assert len(truth) == 300
    assert panel(sales, "units_sold", 300).sum(axis=1).min() == 0


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_fixes_the_draw_and_truth_has_a_row_a_series(name, monkeypatch):
    monkeypatch.setattr(panels, "CHUNK_CELLS", 2_000)
    scenario = SCENARIOS[name](products=40)
    sales, truth = draw(scenario, 1)
    assert (sales, truth) == draw(scenario, 1)
    assert truth != draw(scenario, 2)[1]
    ids = [
        name for name in ("category", "store", "product") if name in truth.column_names and name in sales.column_names
    ]
    assert (
        truth.select(ids)
        .to_pandas()
        .equals(
            sales.select(ids)
            .to_pandas()
            .drop_duplicates(ignore_index=True)
            .sort_values(ids if "store" in ids else "product", ignore_index=True)
        )
    )
    assert np.isfinite(truth["elasticity"].to_numpy()).all()
    assert sales["price"].to_numpy().min() > 0


@pytest.mark.parametrize("kind", [Chain, Stores, Daily])
def test_one_series_and_one_period_is_one_row(kind):
    assert [len(table) for table in draw(kind(products=1, periods=1))] == [1, 1]


@pytest.mark.parametrize(
    ("scenario", "spread"), [(Tiers(products=1_500, categories=60, periods=2, min_units=0), 0.3), (Chain(), 0.2)]
)
def test_series_spread_around_their_groups(scenario, spread):
    truth = draw(scenario)[1].to_pandas()
    assert (truth.elasticity - truth.group_elasticity).std() == pytest.approx(spread, rel=0.06)
    assert truth.groupby("category").group_elasticity.first().std() == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize("scenario", [Chain(), Stores(products=100), Daily(products=300)])
def test_sales_respond_to_price_changes_as_the_truth_says(scenario):
    sales, truth = (table.to_pandas() for table in draw(scenario))
    rows = sales.merge(truth[["product", "elasticity"]])
    effect = (rows.elasticity * np.log(rows.price)).groupby(rows["product"]).diff().dropna()
    change = np.log(rows.units_sold + 0.5).groupby(rows["product"]).diff().dropna()
    assert (effect @ change) / (effect @ effect) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", [Catalogue, Tiers, Chain])
def test_stock_caps_the_asked_share_and_changes_nothing_else(kind):
    free, truth = draw(kind(products=400))
    capped, capped_truth = draw(kind(products=400, stockout_share=0.25))
    demand, sold, stockout = (
        free["units_sold"].to_numpy(),
        capped["units_sold"].to_numpy(),
        capped["stockout"].to_numpy(),
    )
    assert (capped_truth, capped["price"]) == (truth, free["price"])
    assert stockout.mean() == pytest.approx(0.25, abs=0.01)
    assert (sold == demand)[~stockout].all()
    assert ((sold >= 1) & (sold <= demand))[stockout].all()
    assert sold.sum() < 0.97 * demand.sum()


def test_rival_prices_move_sales_by_the_cross_elasticity():
    plain, (sales, truth) = draw(Chain())[0], draw(Chain(cross_elasticity=0.5))
    assert sales["price"] == plain["price"]
    assert set(truth["cross_elasticity"].to_pylist()) == {0.5}
    market = truth["market"].to_numpy()
    rivals = (market[:, None] == market) & ~np.eye(1_500, dtype=bool)
    assert set(rivals.sum(axis=1)) == {3}
    index = rivals @ centred(np.log(panel(sales, "price", 1_500))) / 3
    lift = np.log((panel(sales, "units_sold", 1_500) + 0.5) / (panel(plain, "units_sold", 1_500) + 0.5))
    assert (index * lift).sum() / (index * index).sum() == pytest.approx(0.5, abs=0.04)


def test_stores_have_dates_promotions_holidays_and_closed_days():
    table = draw(Stores(products=100))[0]
    assert table.schema.field("time_period").type == pa.date32()
    sales = table.to_pandas(date_as_object=False).assign(log_units=lambda rows: np.log(rows.units_sold))
    weekday = sales.time_period.dt.day_of_week
    assert (weekday == 6).sum() < 0.4 * (weekday == 0).sum()
    for column, effect in [("promotion", 0.3), ("holiday", -0.3)]:
        means = sales.groupby(["product", weekday, column]).log_units.mean().unstack()
        assert (means[True] - means[False]).mean() == pytest.approx(effect, abs=0.06)


def test_offers_have_one_price_a_product_unless_asked():
    assert set(draw("offers")[0].to_pandas().groupby("product").price.nunique()) == {1}


def test_offers_convert_and_respond_as_the_truth_says():
    scenario = Offers(products=4, offers=400_000, price_variation=0.2)
    sales, truth = (table.to_pandas() for table in draw(scenario))
    for product, offers in sales.groupby("product"):
        conversion = offers.bought.mean()
        elasticity = np.polyfit(offers.price, offers.bought, 1)[0] * offers.price.mean() / conversion
        assert conversion == pytest.approx(truth.conversion[product], abs=0.006)
        assert elasticity == pytest.approx(truth.elasticity[product], abs=0.1)


@pytest.mark.parametrize(
    ("scenario", "seed", "message"),
    [
        ("catalog", 0, "choose from catalogue"),
        (Catalogue, 0, "no scenario"),
        (Catalogue(name="chain"), 0, "scenario.name"),
        (Catalogue(products=0), 0, "scenario.products"),
        (Catalogue(products=2.5), 0, "whole number"),
        (Catalogue(products=5, min_units=10**15), 0, "lower scenario.min_units"),
        (Catalogue(products=200, min_units=0, stockout_share=0.9), 0, "of periods sell"),
        (Chain(stockout_share=float("nan")), 0, "scenario.stockout_share"),
        (Offers(customers="many"), 0, "scenario.customers"),
        ("chain", -1, "seed"),
    ],
)
def test_bad_options_are_refused(scenario, seed, message):
    with pytest.raises(InputError, match=message):
        draw(scenario, seed)


def test_the_options_load_without_heavy_libraries():
    code = "import sys, trainer.simulation.scenarios; print({'numpy', 'pyarrow', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
