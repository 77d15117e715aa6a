"""One small run of each model, each awkward in its own way."""

import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

import trainer
from tests.fits import sales
from tests.reporting.pages import AWKWARD_NAMES
from trainer import Columns, ExportConfig, InferenceConfig, ModelConfig
from trainer.simulation import draw
from trainer.simulation.scenarios import Daily, Offers, Stores


@pytest.fixture(scope="session")
def catalogue(tmp_path_factory):
    """Awkward names, a constant price and dropped rows; exported as CSV, and then moved."""
    folder, table = tmp_path_factory.mktemp("catalogue"), sales()
    table.loc[table["product"] == 47, "price"] = 5.0
    table.loc[[100, 101], "price"] = None
    table["product"] = table["product"].map(lambda at: AWKWARD_NAMES[at] if at < len(AWKWARD_NAMES) else f"item {at}")
    table["category"] = table["category"].map(dict(enumerate(AWKWARD_NAMES)))
    as_csv = ExportConfig(format="csv")
    trainer.fit(table, output_dir=folder / "first", export=as_csv)
    run = trainer.open_run(shutil.move(folder / "first", folder / "moved [1]"))
    costs = table.groupby("product").price.last().reset_index().assign(cost=lambda rows: rows.price / 2)
    trainer.price(run, costs, output_dir=folder / "prices", export=as_csv)
    scores = trainer.backtest(table, output_dir=folder / "backtest", export=as_csv)
    truth = table.groupby("product").true.first().rename("elasticity").reset_index()
    page = trainer.report(run, truth=truth, backtest=folder / "backtest", prices=folder / "prices")
    return SimpleNamespace(run=run, sales=table, truth=truth, scores=scores, folder=folder, page=page)


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """No price and no hierarchy; stopped before it converges."""
    table, truth = draw(Stores(products=8, periods=70))
    run = trainer.fit(
        table,
        output_dir=tmp_path_factory.mktemp("stores"),
        columns=Columns(hierarchy=[], price=None, covariates=["promotion"]),
        model=ModelConfig(name="store", interactions=[]),
        inference=InferenceConfig(max_epochs=3),
    )
    return SimpleNamespace(run=run, truth=truth)


@pytest.fixture(scope="session")
def daily(tmp_path_factory):
    """One series, with no id column."""
    table = pd.DataFrame(draw(Daily(products=1, categories=1, periods=200))[0].to_pydict())
    folder = tmp_path_factory.mktemp("daily")
    return trainer.fit(table, output_dir=folder, columns=Columns(series=[], hierarchy=[]), model="local_level")


@pytest.fixture(scope="session")
def offers(tmp_path_factory):
    table, truth = draw(Offers(products=20, customers=60, offers=2_000, price_variation=0.3))
    run = trainer.fit(table, output_dir=tmp_path_factory.mktemp("offers"), model="purchase")
    return SimpleNamespace(run=run, truth=truth)
