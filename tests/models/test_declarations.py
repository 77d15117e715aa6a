import pytest

from trainer import Columns, InputError, ModelConfig
from trainer.data.calendar import Calendar
from trainer.data.schema import Covariate, Schema
from trainer.models.declarations import build_model

DAILY, WEEKLY, NUMBERED = Calendar("D", 19000, 1, 800), Calendar("D", 19000, 7, 120), Calendar("integer", 0, 1, 120)


def schema(calendar, has_price=True, counts=True):
    return Schema(Columns(covariates=["promo"]), calendar, (Covariate("promo"),), has_price, counts, 20.0, 3.0)


@pytest.mark.parametrize(
    ("name", "calendar", "terms"),
    [
        ("elasticity", DAILY, ["weekday", "yearly", "level"]),
        ("elasticity", WEEKLY, ["yearly", "level"]),
        ("elasticity", Calendar("D", 19000, 7, 80), ["level"]),
        ("elasticity", NUMBERED, ["level"]),
        ("store", DAILY, ["promo:weekday", "weekday", "yearly", "day_of_month", "level"]),
        ("store", Calendar("D", 19000, 1, 60), ["promo:weekday", "weekday", "level"]),
        ("store", WEEKLY, ["yearly", "level"]),
        ("store", NUMBERED, ["level"]),
        ("local_level", DAILY, ["weekday", "yearly", "level"]),
        ("local_level", NUMBERED, ["level"]),
    ],
)
def test_default_terms_follow_the_calendar(name, calendar, terms):
    model = build_model(ModelConfig(name), schema(calendar))
    assert [term.name for term in model.terms] == ["baseline", "elasticity", "promo", *terms]
    assert build_model(model.config, schema(calendar)).columns == model.columns


def test_any_count_model_can_switch_on_calendar_terms():
    model = build_model(ModelConfig(weekday=True, level=True, interactions=["promo:weekday"]), schema(DAILY))
    assert all(model.span(name) for name in ("weekday", "level", "promo:weekday"))


def test_weights_get_a_likelihood_without_a_unit():
    model = build_model(ModelConfig("store"), schema(DAILY, has_price=False, counts=False))
    assert (model.likelihood.name, model.unit, model.elasticity) == ("tweedie", 20.0, None)


@pytest.mark.parametrize(
    ("config", "table", "message"),
    [
        (ModelConfig("shop"), schema(DAILY), "Unknown model"),
        (ModelConfig(), schema(DAILY, has_price=False), "needs prices"),
        (ModelConfig(weekday=True), schema(NUMBERED), "needs dates"),
        (ModelConfig(interactions=["promo:rain"]), schema(DAILY), "promo, weekday"),
        (ModelConfig(level=True, level_every=1), schema(DAILY), "raise model.level_every"),
        (ModelConfig(elasticity_spreads=[1.0]), schema(DAILY), "Give 2"),
        (ModelConfig(level_every=0), schema(DAILY), "must be positive"),
    ],
)
def test_impossible_options_are_refused(config, table, message):
    with pytest.raises(InputError, match=message):
        build_model(config, table)
