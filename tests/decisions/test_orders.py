import numpy as np
import pytest

from trainer import InputError, OrderingConfig
from trainer.decisions.orders import best_order, check_ordering


@pytest.mark.parametrize("seed", range(30))
def test_the_order_equals_a_brute_force_search(seed):
    rng = np.random.default_rng(seed)
    config = OrderingConfig(*rng.uniform(0.2, 6, 2), pack_size=rng.choice([0.5, 1, 6, 10, 500]))
    demand = rng.negative_binomial(2, rng.uniform(0.02, 0.9), rng.integers(1, 60)).astype(float)
    costs = {
        quantity: np.mean(
            [
                config.shortage_cost * max(one - quantity, 0) + config.excess_cost * max(quantity - one, 0)
                for one in demand
            ]
        )
        for quantity in np.arange(0, demand.max() + 2 * config.pack_size, config.pack_size)
    }
    order = best_order(demand, config)
    assert order.quantity == min(costs, key=costs.get)
    assert order.expected_cost == pytest.approx(min(costs.values()))
    assert order.service_level == np.mean(demand <= order.quantity)


@pytest.mark.parametrize("key", ["shortage_cost", "excess_cost", "pack_size"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_costs_and_packs_must_be_positive(key, value):
    with pytest.raises(InputError, match=f"ordering.{key}"):
        check_ordering(OrderingConfig(**{key: value}))
