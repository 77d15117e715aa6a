from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import trainer
from trainer.data.calendar import Calendar
from trainer.data.schema import Schema
from trainer.models.holiday_dates import with_holidays
from trainer.models.terms.holidays import holiday_terms

START = int(np.datetime64("2024-01-01").astype(int))


def schema_of(step=1, time="date", unit="D", start=START):
    return Schema(trainer.Columns(time=time), Calendar(unit, start, step, 366 // step), (), False, True, 1.0, 1.0)


def columns(region, periods=730, **calendar):
    """Indexed by date, beyond the fit too."""
    schema, slots = with_holidays(schema_of(**calendar), region), np.arange(periods)
    terms = holiday_terms(Schema.from_json(schema.to_json()), 0)
    names = [name for term in terms for name in term.columns]
    return pd.DataFrame(np.hstack([term.by_slot(slots) for term in terms]), schema.calendar.dates(slots), names)


def days(column):
    return column.index[column > 0].strftime("%Y-%m-%d").tolist()


def test_easter_moves_and_its_days_share_one_run_up():
    table = columns("DE")
    assert days(table["on_holiday=Good Friday"]) == ["2024-03-29", "2025-04-18"]
    assert table["near_holiday=before Good Friday"].idxmax() == pd.Timestamp("2024-03-28")
    assert table.loc["2025-04-22", "near_holiday=after Good Friday"] == 1
    assert "near_holiday=before Easter Monday" not in table
    assert table.loc["2025-05-28", "any_holiday=-1"] == 1


def test_a_country_has_its_regions_common_holidays_and_a_region_only_its_own():
    feast = "on_holiday=Corpus Christi"
    whole, bavaria = columns("DE"), columns("de-by")
    assert days(whole[feast]) == days(bavaria[feast]) == ["2024-05-30", "2025-06-19"]
    assert (whole.loc["2024-05-30", "any_holiday=+0"], bavaria.loc["2024-05-30", "any_holiday=+0"]) == (0, 1)
    assert feast not in columns("DE-HH")


@pytest.mark.parametrize(("time", "week"), [("week", "2024-11-25"), ("WeekEnding", "2024-12-02")])
def test_a_week_has_the_holidays_of_its_days(time, week):
    assert days(columns("US", 52, step=7, time=time)["on_holiday=Thanksgiving Day"]) == [week]


def test_months_and_hours_have_them_too():
    months = columns("US", 24, unit="M", start=54 * 12)
    assert days(months["on_holiday=Easter Sunday"]) == ["2024-03-01", "2025-04-01"]
    hours = replace(schema_of(), calendar=Calendar("s", START * 86400, 3600, 48))
    shared = holiday_terms(with_holidays(hours, "US"), 0)[0]
    assert shared.by_slot(np.arange(48))[:, 3].tolist() == [1] * 24 + [0] * 24


def test_names_do_not_follow_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    assert "Good Friday" in with_holidays(schema_of(), "DE").holidays


@pytest.mark.parametrize(
    ("region", "calendar", "message"),
    [
        ("XX", {}, "'XX'"),
        ("DE-ZZ", {}, "'ZZ'.*BY"),
        ("", {}, "''"),
        ("DE", {"unit": "integer"}, "'date' holds integers"),
    ],
)
def test_what_makes_no_sense_is_named(region, calendar, message):
    with pytest.raises(trainer.InputError, match=message):
        with_holidays(schema_of(**calendar), region)


def test_a_forecast_puts_the_rush_before_easter_on_its_new_date():
    rng, weeks = np.random.default_rng(0), pd.date_range("2022-01-03", "2024-03-01", freq="7D")
    rush = weeks.isin(pd.to_datetime(["2022-04-11", "2023-04-03"]))
    sales = pd.DataFrame({"product": np.repeat(range(20), len(weeks)), "time_period": np.tile(weeks, 20)})
    sales = sales.assign(price=rng.uniform(2, 3, len(sales)), units_sold=rng.poisson(np.tile(100 + 80 * rush, 20)))
    forecast = trainer.fit(sales, model=trainer.ModelConfig(holidays="GB")).predict(horizon=8)
    by_week = forecast.groupby("time_period")["mean"].mean()
    assert by_week.pop(pd.Timestamp("2024-03-25")) == pytest.approx(180, rel=0.1)
    assert by_week.to_numpy() == pytest.approx(100, rel=0.1)
