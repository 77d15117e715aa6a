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
    order = best_order(demand[:, None], config)
    assert order.quantity == min(costs, key=costs.get)
    assert order.expected_cost == pytest.approx(min(costs.values()))
    assert order.service_level == np.mean(demand <= order.quantity)


@pytest.mark.parametrize("key", ["shortage_cost", "excess_cost", "pack_size"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_costs_and_packs_must_be_positive(key, value):
    with pytest.raises(InputError, match=f"ordering.{key}"):
        check_ordering(OrderingConfig(**{key: value}))


@pytest.mark.parametrize(
    ("key", "value"), [("lead_time", -1), ("lead_time", 1.5), *(("service_level", bad) for bad in (0, 1, 95, np.nan))]
)
def test_a_senseless_lead_time_or_service_level_is_named(key, value):
    with pytest.raises(InputError, match=f"ordering.{key}.*{value}"):
        check_ordering(OrderingConfig(**{key: value}))


@pytest.mark.parametrize("stock", [0, 15, 24, 200])
@pytest.mark.parametrize("pack", [1, 6])
def test_the_order_is_the_least_that_reaches_the_service_level_on_a_shelf(stock, pack):
    demand = np.random.default_rng(0).poisson(10, (500, 4)).astype(float)

    def play(quantity):
        shelf, missed = np.full(500, float(stock)), np.zeros((4, 500))
        for period, wanted in enumerate(demand.T):
            shelf += quantity * (period == 2)
            missed[period], shelf = np.maximum(wanted - shelf, 0), np.maximum(shelf - wanted, 0)
        return np.mean(missed[2:].sum(axis=0) == 0), missed[:2].sum(axis=0).mean()

    order = best_order(demand, OrderingConfig(pack_size=pack, lead_time=2, service_level=0.9), stock)
    assert order.quantity == next(quantity for quantity in range(0, 99, pack) if play(quantity)[0] >= 0.9)
    assert (order.service_level, order.lead_time_shortage) == pytest.approx(play(order.quantity))
