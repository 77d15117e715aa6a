"""The `offers` scenario: a draw from the purchase model."""

import numpy as np
import pyarrow as pa
from scipy.special import expit

from trainer.simulation.panels import CHUNK_CELLS, Emit
from trainer.simulation.scenarios import Offers

_LOWEST_PRICE = 0.05


def draw_offers(scenario: Offers, seed: int, emit: Emit) -> pa.Table:
    """Emit the offers and return the truth of each product that had one.

    Its conversion and elasticity are averages over the offers made, with `s` the chance that one is taken:
    `mean(s)` and `-c mean(P s (1 - s)) / mean(s)`.
    """
    rng = np.random.default_rng(seed)
    value = rng.normal(0.5, 1.0, scenario.products)
    usual_price = rng.normal(1.0, 0.3, scenario.products).clip(min=_LOWEST_PRICE)
    budget = rng.normal(0.0, scenario.customer_sd, scenario.customers)
    made, taken, response = np.zeros((3, scenario.products))
    for start in range(0, scenario.offers, CHUNK_CELLS):
        count = min(CHUNK_CELLS, scenario.offers - start)
        product = rng.integers(scenario.products, size=count, dtype=np.int32)
        customer = rng.integers(scenario.customers, size=count, dtype=np.int32)
        price = rng.normal(usual_price[product], scenario.price_variation).clip(min=_LOWEST_PRICE).round(2)
        log_odds = scenario.price_sensitivity * (value[product] + budget[customer] - price)
        chance = expit(log_odds.clip(min=-600))  # never exactly 0, which would leave an elasticity undefined
        emit(pa.table({"product": product, "customer": customer, "price": price, "bought": rng.random(count) < chance}))
        made += np.bincount(product, minlength=scenario.products)
        taken += np.bincount(product, chance, scenario.products)
        response += np.bincount(product, price * chance * (1 - chance), scenario.products)

    offered = np.flatnonzero(made).astype(np.int32)
    return pa.table(
        {
            "product": offered,
            "elasticity": -scenario.price_sensitivity * response[offered] / taken[offered],
            "value": value[offered],
            "conversion": taken[offered] / made[offered],
            "price_sensitivity": np.full(len(offered), float(scenario.price_sensitivity)),
            "customer_sd": np.full(len(offered), float(scenario.customer_sd)),
        }
    )
