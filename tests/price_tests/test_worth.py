import numpy as np
import pytest

from trainer.price_tests.worth import Stake

CHANGES = np.linspace(-0.2, 0.2, 41)


def test_profits_after_a_test_match_a_simulation_of_it():
    stake, rng = Stake(100, 60, -2.5, 0.8), np.random.default_rng(0)
    true = rng.normal(-2.5, 0.8, 400_000)
    believed = -2.5 + (true + rng.normal(0, 0.4, len(true)) + 2.5) * 0.8**2 / (0.8**2 + 0.4**2)
    chosen = np.clip(0.6 * believed / (1 + np.minimum(believed, -1.01)) - 1, -0.2, 0.2)
    chosen[believed > -1.5] = 0.2
    earned = (100 * (1 + chosen) - 60) * (1 + chosen) ** true
    assert stake.profits(CHANGES, 0.4).max(1).mean() - 40 == pytest.approx(earned.mean() - 40, rel=0.03)


def test_a_test_costs_what_its_prices_lose_and_is_not_credited_with_a_gain():
    stake, half = Stake(100, 60, 0, 0), np.array([0.5, 0.5])
    assert stake.test_cost(np.array([0, -0.1]), half) == pytest.approx(5)
    assert stake.test_cost(np.array([0, 0.1]), half) == 0
