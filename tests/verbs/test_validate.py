import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import trainer
from tests.fits import sales
from tests.reporting.pages import charts, words
from trainer import Columns, InputError, PreemptedError, ValidateConfig
from trainer.cli import main
from trainer.runtime import fitting
from trainer.validation.real_prices import real_findings
from trainer.verbs import validate as verb

TWICE = ValidateConfig(repeats=2)


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validate")
    sales().to_parquet(path := folder / "sales.parquet")
    summary = trainer.validate(path, output_dir=folder / "out", validate=TWICE)
    rows = pd.read_parquet(folder / "out" / "validation.parquet")
    return SimpleNamespace(folder=folder / "out", sales=path, summary=summary, rows=rows)


def test_planted_elasticities_are_found_and_summed_up(checked):
    rows, summary = checked.rows, checked.summary
    assert list(rows)[:5] == ["product", "category", "repeat", "planted", "elasticity"]
    assert rows.groupby("repeat").size().to_dict() == {1: 48, 2: 48}
    assert rows.planted.nunique() > 90 and rows.planted.corr(rows.elasticity) > 0.7
    assert summary["coverage"] == rows.planted.between(rows.elasticity_lower, rows.elasticity_upper).mean() > 0.88
    assert summary["error"] == pytest.approx((rows.elasticity - rows.planted).abs().mean())
    assert summary["bias"] == pytest.approx((rows.elasticity - rows.planted).mean())
    assert json.loads((checked.folder / "summary.json").read_text()) == summary
    assert not (checked.folder / verb.FITS).exists()


def test_real_prices_that_are_unrelated_to_demand_pass_both_checks(checked):
    summary = checked.summary
    assert summary["replication"] > 0.85 and summary["replication_count"] == 48
    assert 0.05 < summary["replication_gap"] < 0.5
    assert abs(summary["next_price_effect"]) < 3 * summary["next_price_effect_sd"] < 0.3
    assert [passed for passed, *_ in real_findings(summary)] == [True, True]


def test_prices_that_follow_demand_and_an_elasticity_that_changed_fail_them(tmp_path):
    table = sales()
    follows = table.groupby("product").units_sold.transform(lambda units: (units + 1).shift().bfill() / units.mean())
    table["price"] *= follows**0.1
    swing = table.price / table.groupby("product").price.transform("mean")
    table["units_sold"] = (table.units_sold * swing ** (1.5 * (table.time_period >= 20))).round()
    summary = trainer.validate(table, output_dir=tmp_path, validate=ValidateConfig(repeats=1))
    assert [passed for passed, *_ in real_findings(summary)] == [False, False]


def test_a_stopped_command_resumes_and_says_what_it_cannot_see(checked, tmp_path, monkeypatch, capsys):
    command = ["validate", f"data.path={checked.sales}", f"output_dir={tmp_path}", "validate.repeats=2"]
    command += ["experiments=tests.csv", "warm_start=earlier", "export.format=csv"]
    run_job, resumed = verb.run_job, []

    def stopping_once(job):
        resumed.append((run := run_job(job)).summary["resumed_from_step"])
        if len(resumed) == 1:
            raise PreemptedError("Stopped.")
        return run

    monkeypatch.setattr(verb, "run_job", stopping_once)
    assert (main(command), main(command)) == (75, 0)
    assert np.sign(resumed).tolist() == [0, 1, 0, 0, 0, 0]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "validation.csv"), checked.rows, check_dtype=False)
    said = capsys.readouterr().out
    assert f"held {checked.summary['coverage']:.1%} of 96" in said and "epoch" not in said
    assert "cannot see prices that follow demand" in said and "did not use experiments or warm_start" in said


def test_the_report_shows_it_and_notices_another_fit(checked, tmp_path):
    run = trainer.fit(checked.sales, output_dir=tmp_path / "run")
    page = trainer.report(run, validation=checked.folder)
    assert f"held {checked.summary['coverage']:.1%} of 96" in words(page) and "another fit" not in words(page)
    assert "cannot see prices that follow demand" in words(page)
    assert "Estimates against planted values" in charts(page)

    other = shutil.copytree(checked.folder, tmp_path / "other")
    (other / "summary.json").write_text(json.dumps(checked.summary | {"fingerprint": "0"}))
    assert "The validation is of another fit" in words(trainer.report(run, validation=other))
    (other / "summary.json").write_text("{}")
    with pytest.raises(InputError, match="Run `validate` again"):
        trainer.report(run, validation=other)
    with pytest.raises(InputError, match="not a validation's"):
        trainer.validate(checked.sales, output_dir=run.path)


@pytest.fixture
def settled(tmp_path, monkeypatch):
    """Calls `validate` or `fit` on seasonal sales, and returns the model that it settles on without training it."""
    table = sales(periods=160)
    table["units_sold"] *= 1 + 4 * (table.time_period % 52 > 40)

    def stop(model):
        raise PreemptedError(model)

    monkeypatch.setattr(verb, "_fit", lambda *_: None)
    monkeypatch.setattr(verb, "_compared", lambda *_: None)
    monkeypatch.setattr(verb, "_summary", lambda panel, sample, model, *_: stop(model))
    monkeypatch.setattr(fitting, "assemble", lambda observations, *_, **__: stop(observations.model.config))

    def call(function, **settings):
        with pytest.raises(PreemptedError) as stopped:
            function(table, output_dir=tmp_path, **settings)
        return stopped.value.args[0]

    return call


@pytest.mark.parametrize("settings", [{}, {"model": "store", "columns": Columns(price=None)}])
def test_it_settles_the_options_that_a_fit_settles(settled, settings):
    checked, fitted = settled(trainer.validate, **settings), settled(trainer.fit, **settings)
    assert checked == fitted and fitted.seasons


def test_a_model_that_needs_prices_is_checked_on_invented_ones(settled):
    assert settled(trainer.validate, columns=Columns(price=None, market="category")).name == "elasticity"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "purchase"}, "is for offers"),
        ({"validate": ValidateConfig(repeats=0)}, "validate.repeats"),
        ({"validate": ValidateConfig(series=-1)}, "validate.series"),
        ({"columns": Columns(series=["planted"])}, "name of a column of the results"),
        ({}, "needs 4 periods or more"),
    ],
)
def test_what_cannot_be_validated_is_refused(tmp_path, settings, message):
    table = sales(periods=3)
    with pytest.raises(InputError, match=message):
        trainer.validate(table.assign(planted=table["product"]), output_dir=tmp_path, **settings)
    assert not list(tmp_path.iterdir())
