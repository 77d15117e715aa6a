"""A product whose regular price was 2 in the last fitted week."""

from types import SimpleNamespace

import numpy as np
import pytest

from trainer.data.calendar import Calendar
from trainer.forecasting import planned_cuts


@pytest.fixture
def cuts(monkeypatch):
    recent = np.array([(np.log(2), 0)], [("log_regular_price", "f4"), ("last_cut", "f4")])
    monkeypatch.setattr(planned_cuts, "read_recent", lambda folder: recent)
    schema = SimpleNamespace(calendar=Calendar("integer", 0, 1, 10))
    fitted = SimpleNamespace(schema=schema, folder=None, records=lambda *_: {"last_slot": np.array([9])})

    def of(prices, slots=None):
        slots = np.array(slots or range(10, 10 + len(prices)))
        plan = planned_cuts.Plan(0 * slots, slots, np.log(prices, dtype="f4"), np.full(len(slots), np.nan))
        return np.exp(planned_cuts.planned_cuts(fitted, [plan]).now).round(3).tolist()

    return of


def test_alternatives_for_one_week_are_judged_alike_in_any_order(cuts):
    assert cuts([1.5, 2.6], [10, 10]) == [0.75, 1]
    assert cuts([2.6, 1.5], [10, 10]) == [1, 0.75]


def test_a_few_dear_weeks_do_not_make_the_others_promotions(cuts):
    assert cuts([2.6, 2, 2, 2, 2.6, 2, 2, 2]) == [1] * 8


def test_a_raise_that_is_held_is_the_new_regular_price(cuts):
    assert cuts([2.5, 2.5, 2.5, 2, 2.5, 2.5, 2.5]) == [1, 1, 1, 0.8, 1, 1, 1]
