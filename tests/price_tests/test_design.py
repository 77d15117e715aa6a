from dataclasses import replace

import numpy as np
import pytest

from tests.price_tests.chains import COLUMNS, START, WEEKS, chain
from trainer import ReadOptions
from trainer.price_tests.comparison import Comparison
from trainer.price_tests.design import draw_arms, expected_error
from trainer.price_tests.layout import Layout
from trainer.price_tests.sales import Sales

PERIODS = WEEKS - START


def totals_of(sales, stop):
    layout = Layout.of(Sales.read(sales, [], COLUMNS, ReadOptions()), "store")
    return layout.totals(np.arange(len(layout.unit)), START, stop), layout.stratum


def test_intervals_hold_a_planted_elasticity_and_the_plan_foretells_the_scatter():
    rng, errors, held, planned = np.random.default_rng(0), [], [], []
    for seed in range(8):
        sales = chain(12, seed)
        (past, stratum), (totals, _) = totals_of(sales, START), totals_of(sales, WEEKS)
        coming = Comparison.of(past, stratum, START, PERIODS)
        for _ in range(30):
            assigned = 0.1 * draw_arms(coming, stratum, np.array([6, 6]), rng)
            made = assigned[:, None] * (np.arange(WEEKS) >= START)
            tested = replace(
                totals, price=totals.price + made * totals.basket, quantity=totals.quantity * np.exp(-2 * made)
            )
            found = Comparison.of(tested, stratum, START, PERIODS).elasticity(assigned)
            errors.append(found.value + 2)
            held.append(found.lower < -2 < found.upper)
        planned.append(expected_error(past, stratum, assigned, PERIODS))
    assert 0.92 < np.mean(held) < 0.99
    assert np.mean(planned) == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.25)


def test_arms_are_balanced_and_still_random():
    rng, sizes = np.random.default_rng(0), np.array([8, 4])
    past, stratum = totals_of(chain(12), START)
    coming, sold = Comparison.of(past, stratum, START, PERIODS), past.quantity.sum(1)
    balanced = np.array([draw_arms(coming, stratum, sizes, rng) for _ in range(100)])
    plain = rng.permuted(balanced, axis=1)
    assert (balanced.sum(1) == 4).all() and len(np.unique(balanced, axis=0)) > 20
    assert (balanced @ sold).std() < 0.6 * (plain @ sold).std()
