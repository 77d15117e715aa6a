import numpy as np
import pytest
from scipy.stats import poisson

from trainer import InputError, OrderingConfig
from trainer.decisions.orders import best_order, check_ordering, later_periods
from trainer.decisions.stock import deliveries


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


@pytest.mark.parametrize("key", ["shortage_cost", "excess_cost", "holding_cost", "pack_size"])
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


def test_only_one_of_the_two_costs_of_leftovers_may_be_set():
    with pytest.raises(InputError, match="Set only one"):
        check_ordering(OrderingConfig(excess_cost=2, holding_cost=0.2))


@pytest.mark.parametrize("seed", range(10))
def test_a_last_order_is_held_in_every_period_that_it_covers(seed):
    rng = np.random.default_rng(seed)
    config = OrderingConfig(rng.uniform(1, 4), pack_size=rng.choice([1, 4]), lead_time=2, holding_cost=0.3)
    demand, due = rng.poisson(6, (200, 5)).astype(float), rng.integers(0, 9, 4)

    def cost(quantity):
        shelf, total = np.zeros(200), 0.0
        for period, wanted in enumerate(demand.T):
            shelf += [*due, 0][period] + quantity * (period == 2) - wanted
            total += (period >= 2) * np.maximum(0.3 * shelf, -config.shortage_cost * shelf).mean()
            shelf = np.maximum(shelf, 0)
        return total

    order = best_order(demand, config, due)
    assert order.expected_cost == pytest.approx(cost(order.quantity))
    assert order.expected_cost == pytest.approx(min(map(cost, range(0, 40, config.pack_size))))


def long_run_cost(quantities=None, most=16):
    """A period's cost under Poisson(3) demand and a lead time of 2, by value iteration: the least, or a policy's.

    The state is the stock, and the order that arrives next period.
    """
    wanted, stock = np.arange(25), np.arange(2 * most)
    chance, balance = poisson.pmf(wanted, 3), stock[:, None] - wanted
    now = np.maximum(0.25 * balance, -balance) @ chance
    following = np.minimum(np.maximum(balance, 0)[:, None] + np.arange(most)[:, None], stock[-1])
    value = np.zeros((2 * most, most))
    for _ in range(150):
        by_order = now[:, None, None] + np.einsum("sndq,d->snq", value[following], chance)
        chosen = by_order.min(axis=2) if quantities is None else np.take_along_axis(by_order, quantities, 2)[..., 0]
        gain, value = chosen[0, 0] - value[0, 0], chosen
    return gain


def test_regular_orders_cost_nearly_the_least_possible_and_less_than_the_newsvendors():
    config = OrderingConfig(lead_time=2, holding_cost=0.25)
    exact = poisson.ppf((np.arange(4_000) + 0.5) / 4_000, 3)  # so that the rule is judged, and not the luck of draws
    demand = np.random.default_rng(0).permuted(np.tile(exact[:, None], 3 + later_periods(config, 1)), axis=0)

    def policy(later):
        quantities = np.zeros((32, 16, 1), int)
        for state in np.ndindex(16, 8):
            quantities[state] = best_order(demand[:, : 3 + later], config, np.array(state), later).quantity
        return quantities

    least = long_run_cost()
    assert least <= long_run_cost(policy(later_periods(config, 1))) < 1.01 * least
    assert long_run_cost(policy(0)) > 1.02 * least


def test_less_is_ordered_for_the_last_week_of_a_season():
    config, rng = OrderingConfig(holding_cost=0.2), np.random.default_rng(0)
    lasting = rng.poisson(100, (4_000, 3)).astype(float)
    assert best_order(lasting, config, later=2).quantity == pytest.approx(poisson.ppf(1 / 1.2, 100), abs=1)
    assert best_order(lasting * [1, 0, 0], config, later=2).quantity == pytest.approx(poisson.ppf(1 / 1.6, 100), abs=1)


@pytest.mark.parametrize(
    ("config", "periods", "expected"),
    [
        (OrderingConfig(lead_time=2), 3, [11, 3, 0]),
        (OrderingConfig(lead_time=2, holding_cost=0.2), 3, [8, 6, 0]),
        (OrderingConfig(lead_time=3, holding_cost=0.2), 5, [5, 9, 0, 0, 0]),
        (OrderingConfig(lead_time=1, holding_cost=0.2), 3, [11, 3, 0]),
    ],
)
def test_orders_without_a_date_arrive_when_regular_ones_would(config, periods, expected):
    stock = {"on_hand": np.array([5.0]), "on_order": np.array([6.0]), "on_order_2": np.array([3.0])}
    assert deliveries(stock, 0, periods, config).tolist() == expected
