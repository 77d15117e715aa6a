import sys
from dataclasses import replace

import numpy as np
import pytest

import trainer
from trainer import Columns, InputError, ModelConfig, Term
from trainer.data.calendar import Calendar
from trainer.data.schema import Covariate, Schema
from trainer.models.declarations import build_model
from trainer.models.terms import custom
from trainer.models.terms.base import Inputs

COVARIATES = (Covariate("display"), Covariate("celsius", None, 11.3, 7.7), Covariate("sky", ("rain", "sun")))
MONDAYS = Calendar("D", 19723, 7, 60)  # from 1 January 2024
SCHEMA = Schema(Columns(covariates=[spec.name for spec in COVARIATES]), MONDAYS, COVARIATES, True, True, 20.0, 3.0)
CODED = np.array([[0, (25 - 11.3) / 7.7, 1], [1, 0, 0], [1, 2, -1]], np.float32)
ROWS = Inputs(np.array([0, 1, 5]), np.array([1.1, 1.0, 0.8]), np.ones(3), CODED)


@pytest.fixture(autouse=True)
def no_terms(monkeypatch):
    monkeypatch.setattr(custom, "_REGISTERED", {})


def model_with(term, **options):
    trainer.register_term("mine", term)
    return build_model(ModelConfig(terms="mine", **options), custom.with_custom_terms(SCHEMA, ["mine"]))


def values(model, name="mine", rows=ROWS):
    return model.design(rows.slot, model.row_columns(rows))[:, model.span(name)].T.tolist()


def test_a_term_gets_times_and_covariates_as_the_table_had_them():
    assert values(model_with(Term(lambda time: time == np.datetime64("2024-01-08")))) == [[0, 1, 0]]
    heat = Term(lambda celsius, sky: np.c_[celsius >= 25, sky == "sun"], reads=["celsius", "sky"], columns=["a", "b"])
    model = model_with(heat)
    assert values(model) == [[1, 0, 1], [1, 0, 0]]
    assert model.columns[model.span("mine")] == ("mine=a", "mine=b")


@pytest.mark.parametrize("name", ["price:mine", "display:price", "price:sky", "price:weekday"])
def test_price_slopes_are_how_the_design_moves_with_log_price(name):
    model = model_with(Term(np.square, reads="celsius"), interactions=[name])
    before, after = (replace(ROWS, log_price=ROWS.log_price + rise) for rise in (0, 1))
    moved = np.subtract(*(model.design(ROWS.slot, model.row_columns(rows)) for rows in (after, before)))
    np.testing.assert_allclose(model.elasticity_weights(model.price_slopes(ROWS)), moved, rtol=1e-5, atol=1e-6)
    assert np.flatnonzero(model.with_price).tolist() == list(range(len(model.columns)))[model.span(name)]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term(np.log, reads="price"), "add 'price:mine' to model.interactions"),
        (Term(np.log, reads="wind"), "It can read: time, display, celsius, sky"),
        (Term(lambda time: time.day), "failed on NumPy arrays of time_period: AttributeError"),
        (Term(lambda time: 1.0), r"returned the shape \(\) for 3 rows"),
        (Term(lambda celsius: celsius - celsius.mean(), reads="celsius"), "when it comes with other rows"),
        (Term(np.log, reads="display"), "not a finite number at display=0"),
        (np.log, "is a ufunc. Give trainer.Term"),
    ],
)
def test_a_faulty_term_is_named(term, message):
    with pytest.raises(InputError, match=message):
        values(model_with(term))


@pytest.mark.parametrize("options", [{"sd": 0}, {"mean": "high"}, {"spread": -1}, {"reads": []}, {"columns": [1]}])
def test_senseless_arguments_are_refused(options):
    with pytest.raises(InputError, match="A Term"):
        Term(np.square, **options)


@pytest.mark.parametrize("name", ["elasticity", "weekday", "os:getcwd", "", "display"])
def test_a_name_that_is_taken_or_is_no_word_is_refused(name):
    def use():
        trainer.register_term(name, Term(np.isnat))
        custom.with_custom_terms(SCHEMA, [name])

    with pytest.raises(InputError, match="name"):
        use()


def test_a_stored_term_must_be_known_and_unchanged_only_when_rows_need_it():
    trainer.register_term("mine", Term(np.square, reads="celsius"))
    stored = Schema.from_json(custom.with_custom_terms(SCHEMA, ["mine"]).to_json())
    custom._REGISTERED.clear()
    model = build_model(ModelConfig(terms=["mine"]), stored)
    with pytest.raises(InputError, match=r"Call trainer.register_term\('mine'"):
        values(model)
    trainer.register_term("mine", Term(np.abs, reads="celsius"))
    with pytest.raises(InputError, match="other values than when the run was fitted"):
        values(model)
    trainer.register_term("mine", Term(lambda celsius: celsius * celsius, reads="celsius"))
    assert values(model)[0][0] == 625


def test_an_installed_term_is_imported_by_its_entry_point_and_never_by_its_name(tmp_path, monkeypatch):
    (tmp_path / "shop_terms.py").write_text("import trainer\nheat = trainer.Term(abs, reads='celsius')\n")
    (info := tmp_path / "shop_terms-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: shop-terms\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[demand_trainer.terms]\nheat = shop_terms:heat\nlost = shop_terms:lost\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("shop_terms", "shop_terms:heat"):
        with pytest.raises(InputError, match="Known terms: heat, lost"):
            custom.find_term(name)
    assert "shop_terms" not in sys.modules
    assert custom.find_term("heat") is sys.modules["shop_terms"].heat
    with pytest.raises(InputError, match="could not be loaded from shop_terms:lost"):
        custom.find_term("lost")
    del sys.modules["shop_terms"]
