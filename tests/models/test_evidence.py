import numpy as np
import pandas as pd
import pytest

import trainer
from trainer import Columns, InputError, ModelConfig, ReadOptions
from trainer.data.hierarchy import build_tree
from trainer.data.ingest.read_panel import read_panel
from trainer.models.declarations import build_model
from trainer.models.evidence import Evidence
from trainer.models.experiments import read_experiments
from trainer.simulation import draw
from trainer.simulation.scenarios import Chain

CROSS = 0.8


@pytest.fixture(scope="module")
def read():
    cells = [(region, area, store, sku) for region, area, store in ("NaS", "NbT", "EaU") for sku in (1, 2)]
    sales = pd.DataFrame(cells, columns=["region", "area", "store", "sku"])
    sales = sales.merge(pd.DataFrame({"time_period": [1, 2], "price": [1.0, 2.0], "units_sold": [5, 3]}), how="cross")
    panel = read_panel(sales, Columns(series=["store", "sku"], hierarchy=["region", "area"]), ReadOptions())
    model = build_model(ModelConfig(), panel.schema)
    tree = build_tree(panel.series, list(model.levels))

    def call(*rows):
        table = pd.DataFrame([{"elasticity": -3.0, "standard_error": 0.5} | row for row in rows])
        evidence = Evidence.of(
            read_experiments(table, ReadOptions(), model, panel, tree).series, tree, ["store", "sku"]
        )
        members = [*tree.keys, panel.series.select(["store", "sku"])]
        return {
            tuple(column[at].as_py() for column in keys.columns): (value[at], precision[at])
            for keys, precision, value in zip(members, evidence.precision, evidence.value, strict=True)
            for at in np.flatnonzero(precision)
        }

    yield call
    panel.rows.close()


def test_a_row_is_about_the_finest_thing_it_names(read):
    rows = [{"store": "S", "sku": 2}, {"region": "E"}, {"area": "b"}, {"region": "E", "area": "a"}, {}]
    assert read(*rows).keys() == {("S", 2), ("N", "b"), ("E", "a"), ()}  # E has no other area


def test_a_row_about_part_of_the_ids_is_shared_among_its_series(read):
    assert read({"sku": 2}) == dict.fromkeys([(store, 2) for store in "UST"], pytest.approx((-3, 4 / 3)))


def test_a_row_about_a_market_leaves_its_series_alone(read):
    assert read({"area": "b", "scope": "market", "start": 1, "end": 2}) == {}


def test_rows_about_one_thing_combine_by_precision(read):
    rows = [{"region": "N"}, {"region": "N", "elasticity": -1.0, "standard_error": 1.0}]
    assert read(*rows) == {("N",): pytest.approx((-2.6, 5.0))}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"store": "S", "sku": 9}, "store=S, sku=9, which the sales do not have"),
        ({"sku": 1, "scope": "market"}, "only part of a market"),
        ({"sku": 1, "scope": "all"}, "the scope 'all'"),
        ({"sku": 1, "start": "soon", "end": "later"}, "the start soon, which is no time"),
        ({"area": "a"}, "in several groups"),
        ({"shop": "S"}, "none of the columns"),
        ({"region": "N", "standard_error": 0.0}, "not above zero"),
        ({"region": "N", "standard_error": 1e-200}, "standard_error"),
    ],
)
def test_a_row_that_fits_nothing_is_refused(read, row, message):
    with pytest.raises(InputError, match=message):
        read(row)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Product 0 never changes price. Fixed spreads leave a fit nothing else to learn from an experiment."""
    sales = draw(Chain(products=60, categories=4, periods=40, cross_elasticity=CROSS))[0].to_pandas()
    constant = sales["product"] == 0
    sales.loc[constant, "units_sold"] = (sales.units_sold * sales.price**2)[constant].round().astype(int)
    sales.loc[constant, "price"] = 1.0

    def call(**experiment):
        return trainer.fit(
            sales,
            output_dir=tmp_path_factory.mktemp("run"),
            columns=Columns(market=["market"]),
            model=ModelConfig(elasticity_spreads=[0.5, 0.3]),
            experiments=pd.DataFrame([experiment]) if experiment else None,
        )

    return call


@pytest.fixture(scope="module")
def plain(fit):
    return fit()


@pytest.mark.parametrize(
    ("table", "row", "ids", "error"),
    [("series", 0, {"product": 0}, 0.05), ("series", 0, {"product": 0}, 0.4), ("groups", 2, {"category": 1}, 0.1)],
)
def test_an_experiment_pulls_by_the_conjugate_amount(fit, plain, table, row, ids, error):
    before = plain.table(table).to_pylist()[row]
    measured = before["elasticity"] - 1
    after = fit(**ids, elasticity=measured, standard_error=error).table(table).to_pylist()[row]
    weight = 1 / (1 + (error / before["elasticity_sd"]) ** 2)
    assert after["elasticity"] == pytest.approx(before["elasticity"] - weight, abs=0.02)
    assert after["elasticity_sd"] == pytest.approx(error * np.sqrt(weight), rel=0.03)


def test_the_cross_elasticity_is_exported_with_an_interval(plain):
    row = plain.table("hyperparameters").to_pandas().set_index("name").loc["cross_elasticity"]
    assert row["mean"] == pytest.approx(CROSS, abs=3 * row.sd)
    assert row.sd < 0.1
    assert [row.lower, row.upper] == pytest.approx([row["mean"] - 1.96 * row.sd, row["mean"] + 1.96 * row.sd], abs=1e-3)
