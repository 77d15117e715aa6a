"""A small chain, and tests of known effect in it."""

import numpy as np
import pandas as pd

import trainer

COLUMNS = trainer.Columns(series=["store", "product"])
START, WEEKS = 24, 32


def chain(stores=24, seed=0, level=5.0):
    """Six products in two categories. Stores drift, and those of one town move together."""
    rng = np.random.default_rng(seed)
    store, product, week = np.indices((stores, 6, WEEKS)).reshape(3, -1)
    eta = rng.normal(level, 0.5, stores)[store] + rng.normal(0, 0.1, WEEKS)[week]
    eta += (
        rng.normal(0, 0.005, (stores, WEEKS)).cumsum(1)[store, week] + rng.normal(0, 0.02, (3, WEEKS))[store % 3, week]
    )
    return pd.DataFrame(
        {
            "store": store,
            "product": product,
            "category": np.where(product < 3, "tea", "rice"),
            "time_period": week,
            "price": 2.0 + product,
            "cost": 0.6 * (2.0 + product),
            "units_sold": rng.poisson(np.exp(eta)).astype(float),
        }
    )


def halves(count=24, change=0.1, name="store"):
    return pd.DataFrame({name: np.arange(count), "change": np.arange(count) % 2 * change})


def changed(sales, arms, elasticity, where=True):
    """The sales, had the arms' prices changed in these rows from `START` on."""
    name = arms.columns[0]
    factor = 1 + sales[name].map(arms.set_index(name).change).fillna(0) * (where & (sales.time_period >= START))
    return sales.assign(price=sales.price * factor, units_sold=sales.units_sold * factor**elasticity)
