import numpy as np
import pytest

from tests.fits import engine_for, sales
from trainer.data.calendar import Calendar
from trainer.models import dynamics
from trainer.models.seasons.cycle import Cycle
from trainer.models.seasons.decomposition import discoveries, irregular_and_seasonal, p_values, profiles_of
from trainer.models.seasons.off_season import off_seasons
from trainer.models.seasons.profiles import Seasons
from trainer.runtime.calendar_facts import with_calendar_facts
from trainer.runtime.machines.cluster import connected

WEEKS = Calendar("D", 18_631, 7, 156)
CYCLE, WEEK = Cycle(WEEKS), np.arange(156)
SEEN = np.ones((400, 156), bool)


def found_in(response, *columns):
    columns = np.array(columns, np.float32).reshape(-1, *SEEN.shape)
    paths = irregular_and_seasonal(CYCLE, response.astype(np.float32), columns, np.zeros(len(columns)), SEEN)
    return paths, p_values(CYCLE, paths, SEEN)


def test_a_phase_keeps_its_date_over_many_years():
    calendar = Calendar("D", 18_631, 7, 600)
    slots, cycle = np.arange(700), Cycle(calendar)
    days = calendar.dates(slots[cycle.cell(slots) % 52 == 20])
    assert np.ptp((days - days.astype("datetime64[Y]")).astype(int)) <= 14


def test_a_year_is_too_short_for_a_season():
    assert Cycle.of(Calendar("D", 18_631, 7, 52)) is None
    assert Cycle.of(Calendar("M", 600, 1, 20)).length == 12


def test_walks_and_launches_are_no_season():
    rng = np.random.default_rng(0)
    walks = rng.normal(0, 0.1, SEEN.shape).cumsum(axis=1) + rng.normal(0, 0.2, SEEN.shape)
    launches = np.minimum(WEEK - rng.integers(0, 30, (400, 1)), 0) / 10
    assert not discoveries(found_in(walks + launches)[1]).any()


def test_years_that_only_just_overlap_do_not_agree_by_their_common_level():
    cycle, week = Cycle(Calendar("D", 18_631, 7, 70)), np.arange(104)
    seen = np.tile(week < 70, (400, 1))
    response = np.random.default_rng(0).normal(0, 0.02, seen.shape) - 0.2 * (abs(week - 35) < 12)
    paths = irregular_and_seasonal(cycle, response, np.zeros((0, *seen.shape)), np.zeros(0), seen)
    assert not discoveries(p_values(cycle, paths, seen)).any()


def test_a_lone_season_is_found_among_many_paths():
    response = np.random.default_rng(0).normal(0, 0.2, SEEN.shape)
    response[7] += WEEK % 52 > 42
    assert discoveries(found_in(response)[1])[7]


def test_a_season_is_found_apart_from_a_price_that_follows_it():
    rng, summer = np.random.default_rng(0), 1.0 * (WEEK % 52 // 13 == 2)
    price = 0.2 * summer + rng.normal(0, 0.1, SEEN.shape)
    paths, p_value = found_in(summer - 2 * price + rng.normal(0, 0.1, SEEN.shape), price)
    assert discoveries(p_value).all()
    profile = profiles_of(CYCLE, paths, SEEN)[:, -52:].mean(axis=0)
    np.testing.assert_allclose(profile.reshape(4, 13).mean(axis=1), [-0.25, -0.25, 0.75, -0.25], atol=0.05)


def test_a_cell_has_no_say_in_its_own_profile():
    paths = np.zeros((1, 104), np.float32)
    paths[0, [10, 62]] = 1, 0.5
    cycle = Cycle(Calendar("D", 18_631, 7, 104))
    profile = profiles_of(cycle, paths, np.ones((1, 104), bool))[0]
    assert profile[[10, 62, 114]] == pytest.approx([0.5, 1, 0.75], abs=0.02)


@pytest.mark.parametrize(
    ("rate", "seasonal"),
    [
        (30 * (WEEK % 52 // 13 == 2), True),
        (2 * (WEEK % 52 // 13 == 2), True),
        (30 * (WEEK % 52 // 13 == 2) * (WEEK > 52), True),
        (30 * ((WEEK < 60) | (WEEK > 80)), False),
        (30 * ((WEEK > 30) & (WEEK < 120)), False),
        (0.2 + 0 * WEEK, False),
        (0.02 + 0 * WEEK, False),
    ],
    ids=["summer", "slow summer", "launched", "one stockout", "one life", "slow", "rare"],
)
def test_an_off_season_is_one_that_the_years_agree_on(rate, seasonal):
    units = np.random.default_rng(0).poisson(rate, SEEN.shape)
    series, shares = off_seasons(CYCLE, units, ~SEEN)
    assert len(series) / len(units) == pytest.approx(float(seasonal), abs=0.01)
    if seasonal:
        np.testing.assert_allclose(shares.mean(axis=0), rate[-52:] == 0, atol=0.2)


def test_the_wildest_series_has_a_mean_near_its_median():
    own = dynamics.Dynamics((dynamics.level(WEEKS), dynamics.shocks()))
    assert own.variances(np.full(3, 0.5), np.ones(3)) == pytest.approx([4, 1])


def test_the_days_after_a_season_that_ends_in_midweek_are_off_season_too():
    calendar, day = Calendar("D", 18_631, 1, 728), np.arange(728)
    cycle, on_sale = Cycle(calendar), (day % 364 >= 59) & (day % 364 < 121)
    units = cycle.sums(0 * day, day, 1, [30.0 * on_sale])[0]
    shares = np.vstack([np.zeros(52), off_seasons(cycle, units, units < 0)[1]])
    seasons = Seasons(np.array([calendar.start, calendar.length]), None, None, np.array([1]), shares)
    off = seasons.may_be_off(calendar, 0 * day, day)
    assert off[~on_sale].all() and not off[70:110].any()


@pytest.mark.parametrize("swing", [0, 1])
def test_only_a_profile_calls_for_the_season_term(swing):
    table = sales(products=6, periods=156)
    table["units_sold"] = (table.units_sold * np.exp(swing * np.sin(table.time_period * 2 * np.pi / 52))).round()
    with engine_for(table.query("product > 0 or time_period % 52 < 30")) as (_, observations):
        found = with_calendar_facts(observations, connected())
    assert found.seasons.off_row.any()
    assert ("season" in found.model.columns) == bool(swing)
