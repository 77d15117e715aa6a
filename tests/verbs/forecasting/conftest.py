"""One simulated chain, and its fit on all but the last periods and some series."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import trainer

ORIGIN = 70
COLUMNS = trainer.Columns(series=["store", "category"], market=["store"])


def simulate_chain():
    """A cut by a whole category sells more (-3) than a cut by one of its series (-2). Levels drift together."""
    rng, stores, categories, periods = np.random.default_rng(0), 24, 12, 80
    common = rng.normal(0, 0.15, (categories, periods))
    log_price = common + rng.normal(0, 0.05, (stores, categories, periods))
    rival = (log_price.sum(axis=1, keepdims=True) - log_price) / (categories - 1)
    shared = rng.normal(0, 0.04, common.shape).cumsum(axis=1) + rng.normal(0, 0.04, common.shape) - common
    level = rng.normal(4, 0.5, (stores, categories, 1)) + rng.normal(0, 0.4, (categories, 1))
    units = rng.poisson(rng.gamma(60, np.exp(level + shared - 2 * log_price + 0.6 * rival) / 60))
    store, category, period = np.indices(units.shape).reshape(3, -1)
    ids = {"store": store, "category": [f"c{at}" for at in category], "time_period": period}
    return pd.DataFrame({**ids, "price": 3 * np.exp(log_price).ravel(), "units_sold": units.ravel()})


@pytest.fixture(scope="package")
def chain(tmp_path_factory):
    sales = simulate_chain()
    known = (sales.store < 20) & (sales.category != "c11")
    past, future = sales[known & (sales.time_period < ORIGIN)], sales[known & (sales.time_period >= ORIGIN)]
    run = trainer.fit(past, output_dir=tmp_path_factory.mktemp("chain"), columns=COLUMNS)
    return SimpleNamespace(
        run=run, columns=COLUMNS, past=past, future=future.reset_index(drop=True), new=sales[~known], known=sales[known]
    )


@pytest.fixture(scope="package")
def shops(tmp_path_factory):
    """Daily weights with a weekly pattern and a level that wanders. Shops from 60 on are not in the fit."""
    rng, shape = np.random.default_rng(1), (70, 120)
    days = pd.date_range("2024-01-01", periods=shape[1])
    promo = rng.random(shape) < 0.3
    eta = rng.normal(1, 0.6, (70, 1)) + rng.normal(0, 0.02, shape).cumsum(axis=1) + 0.4 * promo
    mean = np.exp(eta + 0.5 * (days.day_of_week == 5))
    units = rng.gamma(rng.poisson(2 * np.sqrt(mean) / 0.05), 0.025 * np.sqrt(mean))
    shop, day = np.indices(shape).reshape(2, -1)
    sales = pd.DataFrame({"product": shop, "time_period": days[day].date, "day": day, "open": 1.0})
    sales = sales.assign(promo=promo.ravel(), units_sold=units.ravel())
    columns = trainer.Columns(price=None, covariates=["promo"], availability="open")
    past = sales[(shop < 60) & (day < 90)]
    model = trainer.ModelConfig("store", level_every=7, shocks=False, day_of_month=False)
    run = trainer.fit(past, output_dir=tmp_path_factory.mktemp("shops"), columns=columns, model=model)
    future = sales[(shop < 60) & (day >= 90)].reset_index(drop=True)
    return SimpleNamespace(
        run=run, columns=columns, model=model, future=future, new=sales[shop >= 60], known=sales[shop < 60]
    )


@pytest.fixture
def predict(tmp_path):
    def call(case, rows, **options):
        table = pd.read_parquet(trainer.predict(case.run, rows, output_dir=tmp_path, **options))
        if "units_sold" not in rows:
            return table
        actual = rows.units_sold.to_numpy()
        covered = (table.q05 <= actual) & (actual <= table.q95)
        return table.assign(covered=covered, error=(table.q50 - actual).abs() / actual.mean())

    return call
