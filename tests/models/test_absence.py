"""Which zeros are left out of a fit."""

from dataclasses import replace

import numpy as np
import pytest

from tests.fits import sales
from tests.models.test_program import observed
from trainer.models.absence import Sales, closures, find_absence


def absence(units, log_price=None, exposure=1.0, weekly=False):
    """Of series x period."""
    count, periods = units.shape
    slot, exposure = np.tile(np.arange(periods), count), np.broadcast_to(exposure, units.shape).ravel()
    rows = Sales(np.full(count, periods), slot, units.ravel(), log_price, exposure)
    found = find_absence(rows, *np.zeros((3, units.size), bool), weekly)
    return found.rows.reshape(units.shape), found.facts


def test_launches_gaps_and_ends_are_absences():
    units = np.random.default_rng(0).poisson(30, (4, 52)).astype(float)
    units[0, :32] = units[1, -20:] = units[2, 20:30] = 0
    rows, facts = absence(units)
    assert (rows == (units == 0)).all()
    assert facts["launched"].tolist() == [True, False, False, False]
    assert facts["silent_for"].tolist() == [0, 20, 0, 0]
    assert (facts["absences"].tolist(), facts["returns"].tolist()) == ([0, 1, 1, 0], [0, 0, 1, 0])


@pytest.mark.parametrize("weekly", [False, True])
@pytest.mark.parametrize(("rate", "size"), [(0.05, 100), (0.3, 100), (1.0, 100), (0.5, 0.5), (5.0, 0.3)])
def test_slow_and_lumpy_sellers_keep_their_zeros(rate, size, weekly):
    units = np.random.default_rng(0).negative_binomial(size, size / (size + rate), (500, 156)).astype(float)
    rows, facts = absence(units, weekly=weekly)
    assert rows.sum() < 0.005 * (units == 0).sum()
    assert (facts["closed_days"] > 0).mean() < 0.01


def test_zeros_that_a_high_price_or_a_stock_out_explains_are_kept():
    units, raised = np.full((1, 52), 3.0), np.arange(52) >= 40
    units[:, raised] = 0
    assert absence(units)[0].sum() == 12
    assert not absence(units, log_price=1.0 * raised)[0].any()
    assert not absence(units, exposure=1.0 * ~raised)[0].any()


def test_a_closed_weekday_keeps_its_special_opening():
    units = np.random.default_rng(0).poisson(30, (2, 84)).astype(float)
    units[0, 13::7] = 0
    rows, facts = absence(units, weekly=True)
    assert (rows == (units == 0)).all()
    assert facts["closed_days"].tolist() == [1 << 6, 0]


def test_a_period_in_which_a_whole_group_sold_nothing_is_a_closure():
    table = sales()
    closed, lone = (table.category == 1) & (table.time_period == 7), (table["product"] == 0) & (table.time_period == 9)
    observations = observed(table.assign(units_sold=table.units_sold * ~closed * ~lone))
    observations = replace(observations, closed=closures(*observations.shared_totals()[0]))
    assert np.argwhere(observations.closed).tolist() == [[1, 7]]
    assert observations.model.likelihood.name == "negative_binomial"
    assert len(observations.of(np.arange(48)).slot) == len(table) - closed.sum()
