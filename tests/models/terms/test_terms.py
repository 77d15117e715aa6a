import numpy as np
import pytest

from trainer.data.calendar import Calendar
from trainer.data.schema import Covariate
from trainer.models.terms import covariates, level, seasons
from trainer.models.terms.base import Inputs

START = np.datetime64("2023-01-01")  # a Sunday
DAYS = Calendar("D", int(START.astype(int)), 1, 100)


def slots(*dates):
    return (np.array(dates, "datetime64[D]") - START).astype(int)


def test_weekdays_are_named_rightly_and_sum_to_zero():
    term = seasons.weekday(DAYS, 0)
    columns = term.by_slot(np.arange(-1, 6))
    assert [term.columns[at] for at in columns.argmax(axis=1)[:3]] == ["weekday=Sat", "weekday=Sun", "weekday=Mon"]
    np.testing.assert_allclose(columns.sum(axis=0), 0, atol=1e-12)


def test_yearly_bumps_peak_in_their_months_and_join_up_after_a_leap_year():
    by_slot = seasons.yearly(DAYS, 0).by_slot
    assert by_slot(slots("2023-01-16", "2023-07-16", "2024-12-16")).argmax(axis=1).tolist() == [0, 6, 11]
    np.testing.assert_allclose(by_slot(slots("2023-01-01")), by_slot(slots("2025-01-01")))
    assert np.abs(np.diff(by_slot(np.arange(800)), axis=0)).max() < 0.021  # the steepest slope of a 30-day bump


def test_every_month_ends_on_the_last_knot():
    columns = seasons.day_of_month(DAYS, 0).by_slot(slots("2023-02-28", "2024-02-29", "2023-03-31", "2023-04-01"))
    assert columns.argmax(axis=1).tolist() == [10, 10, 10, 0]


def test_the_level_is_centred_and_flat_beyond_the_calendar():
    term = level.random_walk(DAYS, 7, 0)
    np.testing.assert_allclose(term.by_slot(np.arange(100)).mean(axis=0), 0, atol=1e-12)
    np.testing.assert_array_equal(term.by_slot(np.array([99])), term.by_slot(np.array([300])))
    assert term.steps_beyond(np.array([50, 99, 106, 120])).tolist() == [0, 0, 1, 3]


def test_an_unseen_level_has_no_effect_alone_or_in_an_interaction():
    text = covariates.covariate(Covariate("holiday", ("a", "b")), 0, 0)
    inputs = Inputs(np.array([1, 1]), None, np.zeros(2), np.array([[1.0], [-1.0]]))
    assert text.by_row(inputs).tolist() == [[-0.5, 0.5], [0, 0]]
    both = covariates.interaction(text, seasons.weekday(DAYS, 0), 0)
    assert both.columns[both.by_row(inputs)[0].argmax()] == "holiday=b:weekday=Mon"
    assert both.by_row(inputs)[0].max() == pytest.approx(0.5 * 6 / 7)
    assert not both.by_row(inputs)[1].any()
