import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import trainer
from tests import fits
from trainer.data.ingest.read_panel import read_panel
from trainer.forecasting.backtests.holdout import coded_like

FORECASTS = ["mean", "q05", "q25", "q50", "q75", "q95", "seasonal_naive", "recent_median"]


def backtest(case, sales, folder, horizon, folds=1):
    settings = {"columns": case.columns, "model": getattr(case, "model", None)}
    summary = trainer.backtest(sales, output_dir=folder, backtest=trainer.BacktestConfig(horizon, folds), **settings)
    return summary, pd.read_parquet(folder / "backtest.parquet")


def test_folds_are_fits_and_forecasts_and_the_summary_scores_them(chain, predict, tmp_path):
    summary, rows = backtest(chain, chain.known, tmp_path / "out", 5, folds=2)
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == ["backtest.parquet", "summary.json"]
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [fold["origin"] for fold in summary["folds"]] == [70, 75]
    assert (rows.time_period == 64 + 5 * rows.fold + rows.horizon).all()
    assert len(rows) == summary["rows_scored"] == len(chain.future)
    assert summary["wape"] == pytest.approx((rows.q50 - rows.actual).abs().sum() / rows.actual.sum())
    assert summary["coverage_90"] == pytest.approx(rows.coverage_90.mean())
    assert (rows.coverage_90[rows.actual.between(rows.q05, rows.q95, "neither")] == 1).all()
    assert (rows.coverage_90[~rows.actual.between(rows.q05, rows.q95)] == 0).all()
    sums = rows.groupby("horizon")[["mean", "actual"]].sum()
    assert [each["bias"] for each in summary["by_horizon"]] == pytest.approx(sums["mean"] / sums.actual - 1)
    assert all(summary["wape"] < 0.6 * baseline["wape"] for baseline in summary["baselines"].values())
    both = rows[rows.fold == 1].merge(predict(chain, chain.future), on=["store", "category", "time_period"])
    np.testing.assert_allclose(both.mean_x, both.mean_y, rtol=1e-4)


def test_nothing_held_out_reaches_the_forecasts(shops, tmp_path):
    sales = pd.concat([shops.known, shops.new[shops.new.day >= 100]])
    _, honest = backtest(shops, sales, tmp_path, 30)
    later = sales.day >= 90
    changed = sales.assign(units_sold=sales.units_sold + 50 * later, open=np.where(sales.day == 95, 0.5, 1))
    summary, rows = backtest(shops, changed, tmp_path, 30)
    pd.testing.assert_frame_equal(rows[FORECASTS], honest[FORECASTS], check_exact=True)
    assert (rows.actual > honest.actual).all()
    assert summary["rows_scored"] == len(rows) - rows.censored.sum() == len(rows) - 60
    assert (summary["season"], summary["folds"][0]["origin"]) == (7, "2024-03-31")
    assert set(rows.basis) == {"fitted", "unseen_series"}


def test_the_whole_table_is_coded_as_a_folds_fit_would_code_it():
    table = fits.sales(products=4, periods=12).assign(heat=lambda rows: rows.time_period**2 / 7)
    table["stand"] = np.select([table.time_period > 9, table["product"] < 2], ["aisle", "end"], "shelf")
    read = partial(read_panel, table, trainer.Columns(covariates=["heat", "stand"]), trainer.ReadOptions())
    schema, series = read(before=8).schema, np.arange(4)
    found, expected = coded_like(read(), schema).rows.take(series), read(like=schema).rows.take(series)
    np.testing.assert_allclose(found.covariates, expected.covariates, atol=1e-5)
    assert (found.slot == expected.slot).all() and (found.covariates[found.slot > 9, 1] == -1).all()
    assert coded_like(read(), replace(schema, calendar=replace(schema.calendar, step=2))) is None


def test_a_fits_summary_is_never_replaced(chain):
    before = (chain.run.path / "summary.json").read_bytes()
    with pytest.raises(trainer.InputError, match="another output_dir"):
        backtest(chain, chain.known, chain.run.path, 5)
    assert (chain.run.path / "summary.json").read_bytes() == before


@pytest.mark.parametrize(("horizon", "folds", "message"), [(0, 1, "horizon"), (5, 0, "folds"), (40, 2, "too few")])
def test_impossible_folds_are_refused(chain, tmp_path, horizon, folds, message):
    with pytest.raises(trainer.InputError, match=message):
        backtest(chain, chain.known, tmp_path / "out", horizon, folds)
    assert not (tmp_path / "out").exists()


def test_replayed_orders_are_those_of_order_and_beat_the_benchmark(chain, tmp_path):
    ordering, folds = trainer.OrderingConfig(holding_cost=0.1), trainer.BacktestConfig(4, order_every=2)
    sales, ids = chain.known.query("time_period < 74"), ["store", "category"]
    summary = trainer.backtest(sales, output_dir=tmp_path, columns=chain.columns, backtest=folds, ordering=ordering)
    rows, scores = pd.read_parquet(tmp_path / "replay.parquet"), summary["ordering"]
    assert scores["cost"] == scores["folds"][0]["cost"] == pytest.approx(rows.cost.sum())
    assert scores["cost"] == pytest.approx(0.1 * rows.left.sum() + rows.lost.sum())
    assert scores["cost"] < 0.8 * scores["benchmark"]["cost"]
    assert scores["service_level"] == pytest.approx(
        (rows.groupby([*ids, rows.time_period // 2]).lost.sum() == 0).mean()
    )

    first = rows.query("time_period == 70")
    first = first.assign(on_hand=first.left + first.actual - first.lost - first.delivered)
    planned = sales.query("time_period in (70, 71)").merge(first[[*ids, "on_hand"]])
    placed = chain.run.order(planned, ordering=ordering).merge(first, on=ids)
    assert (placed.quantity - placed.delivered).abs().sum() < 0.01 * placed.quantity.sum()


@pytest.mark.parametrize(
    ("ordering", "every", "message"),
    [
        (trainer.OrderingConfig(lead_time=75), 1, "lead_time=75"),
        (trainer.OrderingConfig(holding_cost=-1), 1, "holding_cost must be positive"),
        ({"holding_cost": 1}, 1, "takes trainer.OrderingConfig"),
        (None, 2, "order_every"),
    ],
)
def test_an_impossible_replay_is_refused_before_any_fit(chain, tmp_path, ordering, every, message):
    settings = {"columns": chain.columns, "backtest": trainer.BacktestConfig(5, order_every=every)}
    with pytest.raises(trainer.InputError, match=message):
        trainer.backtest(chain.known, output_dir=tmp_path / "out", ordering=ordering, **settings)
    assert not (tmp_path / "out").exists()
