"""Tables given to a run that was fitted from a Polish export of daily lines, by week."""

import logging
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import trainer
from trainer import Columns, ExportConfig, InputError, ReadOptions

COLUMNS = Columns(time="day", price="tag", covariates=["display"])
READING = ReadOptions(aggregate="week", encoding="cp1250", decimal=",")
ROW = {"product": ["Łódź"], "day": "2024-06-03", "display": "end"}
VERBS = pytest.mark.parametrize("verb", [trainer.predict, trainer.order, trainer.price])


@pytest.fixture(scope="module")
def weekly(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("weekly"), np.random.default_rng(0)
    product, day = np.indices((3, 140)).reshape(2, -1)
    tag = rng.uniform(1, 2, (3, 20)).round(2)[product, day // 7]
    sales = pd.DataFrame({"product": np.array(["Łódź", "b", "c"])[product], "tag": tag})
    sales["day"] = pd.date_range("2024-01-01", periods=140)[day].date
    sales = sales.assign(display=np.where(day // 7 % 2, "end", "aisle"), units_sold=rng.poisson(40 / tag**2))
    sales.to_csv(folder / "sales.csv", sep=";", decimal=",", encoding="cp1250", index=False)
    (folder / "tests.csv").write_text("product,elasticity,standard_error\nŁódź,-1.250,1\n", encoding="utf-8")
    settings = {"columns": COLUMNS, "reading": READING, "experiments": folder / "tests.csv"}
    run = trainer.fit(folder / "sales.csv", output_dir=folder / "run", **settings)
    return SimpleNamespace(run=run, sales=sales, folder=folder, settings=settings)


def result(verb, weekly, rows, folder, **options):
    return pd.read_parquet(verb(weekly.run, rows, output_dir=folder, **options))


def test_experiments_and_draws_are_not_forced_into_the_format_of_the_sales(weekly):
    drawn = weekly.run.draws(series=weekly.folder / "tests.csv")
    assert drawn.series["product"].to_pylist() == ["Łódź"]
    assert drawn.elasticity.mean() == pytest.approx(-2, abs=0.3)


def test_order_refuses_two_rows_in_one_period(weekly, tmp_path):
    for name, day in (("a.csv", "2024-06-03"), ("b.csv", "2024-06-05")):
        pd.DataFrame(ROW | {"day": day}).to_csv(tmp_path / name, index=False)
    with pytest.raises(InputError, match=r"a\.csv, row 2 and .*b\.csv, row 2 are the same series in the same week"):
        trainer.order(weekly.run, tmp_path, output_dir=tmp_path / "out")


def test_order_refuses_too_long_a_series(weekly, tmp_path):
    rows = pd.DataFrame(ROW | {"product": "b", "day": pd.date_range("2024-06-03", periods=2001, freq="7D").date})
    with pytest.raises(InputError, match="2,001 rows"):
        trainer.order(weekly.run, rows, output_dir=tmp_path)


@pytest.mark.parametrize("verb", [trainer.predict, trainer.order])
def test_unseen_levels_and_missing_prices_are_named(verb, weekly, tmp_path, caplog):
    result(verb, weekly, pd.DataFrame(ROW | {"product": ["b", "c"], "display": "End"}), tmp_path)
    assert "'display' has values that the fit never saw: 'End' in 2 rows" in caplog.text
    assert "no column 'tag' or 'price'" in caplog.text


@VERBS
def test_the_fits_options_and_every_name_for_the_price_give_one_result(verb, weekly, tmp_path):
    rows = pd.DataFrame(ROW | {"tag": 1.125, "cost": 1})
    expected = result(verb, weekly, rows, tmp_path, columns=COLUMNS)
    for name, columns in (("price", None), ("price", COLUMNS), ("shelf", Columns(price="shelf"))):
        path = tmp_path / "rows.csv"
        rows.rename(columns={"tag": name}).to_csv(path, sep=";", decimal=",", encoding="cp1250", index=False)
        pd.testing.assert_frame_equal(result(verb, weekly, path, tmp_path, columns=columns), expected)
    with pytest.raises(InputError, match=r"data\.columns\.time is 'week', but the run was fitted with 'day'"):
        result(verb, weekly, rows, tmp_path, columns=Columns(time="week"))


@VERBS
def test_a_guessed_code_page_is_reported_once(verb, chain, tmp_path, caplog):
    chain.future[:1].assign(cost=1, note="café").to_csv(tmp_path / "rows.csv", encoding="cp1252", index=False)
    result(verb, chain, tmp_path / "rows.csv", tmp_path)
    assert caplog.text.count("Windows-1252") == 1


def test_every_row_of_a_history_is_accounted_for(chain, predict, caplog):
    history = chain.past[:10].assign(price=[0.0, *[3.0] * 9])
    predict(chain, chain.future[:1], history=history)
    assert "10 rows read, 0 used, 10 dropped: 1 zero or negative price, 9 belonging to 1 series" in caplog.text


@pytest.mark.parametrize(
    ("verb", "name"), [("predict", "predictions"), ("order", "orders"), ("price", "prices"), ("backtest", "backtest")]
)
def test_no_verb_replaces_its_input(verb, name, weekly, tmp_path):
    path, run = tmp_path / f"{name}.csv", [] if verb == "backtest" else [weekly.run]
    path.write_text("mine")
    for data in (path, tmp_path, tmp_path / "*.csv"):
        with pytest.raises(InputError, match="would replace"):
            getattr(trainer, verb)(*run, data, output_dir=tmp_path, export=ExportConfig("csv"))
    assert path.read_text() == "mine"


def test_a_backtest_takes_the_settings_of_a_fit(weekly, tmp_path, caplog):
    settings = weekly.settings | {"checkpoint": trainer.CheckpointConfig(keep=5)}
    with caplog.at_level(logging.INFO, "trainer"):
        metrics = trainer.MetricsConfig(tensorboard=True)
        trainer.backtest(weekly.folder / "sales.csv", output_dir=tmp_path, metrics=metrics, **settings)
    (config,) = tmp_path.glob(".folds/*/config.yaml")
    assert all(text in config.read_text("utf-8") for text in ("keep: 5", "tests.csv", "tensorboard: true"))
    assert "are kept in" in caplog.text
