"""Totals and drivers."""

import numpy as np
import pandas as pd
import pytest

import trainer
from trainer.cli import main

IDS = ["store", "category", "time_period"]


def test_totals_add_up_and_are_wider_than_independent_series_would_make_them(chain):
    rows = chain.run.predict(chain.future).assign(sold=chain.future.units_sold)
    totals = chain.run.predict(chain.future, totals=["category"]).set_index(IDS[1:]).sort_index()
    assert list(totals) == ["mean", "q05", "q25", "q50", "q75", "q95"]
    rows["width"] = rows.q95 - rows.q05
    summed = rows.assign(square=rows.width**2).groupby(IDS[1:]).sum(numeric_only=True)
    assert totals["mean"].to_numpy() == pytest.approx(summed["mean"].to_numpy())
    assert 0.8 < summed.sold.between(totals.q05, totals.q95).mean() < 0.98
    assert (totals.q95 - totals.q05).between(1.3 * np.sqrt(summed.square), summed.width).all()


def test_a_total_of_one_series_is_its_forecast(shops):
    rows = shops.future[shops.future["product"] < 5].assign(open=lambda rows: rows.day % 3 / 2)
    own, totals = shops.run.predict(rows), shops.run.predict(rows, totals="product")
    for name in ("q05", "q50", "q95"):
        assert totals[name].sum() == pytest.approx(own[name].sum(), rel=0.02)
    assert not totals.q95[own.q95 == 0].any()


def test_the_series_of_an_unseen_group_share_what_is_unknown_of_it(chain):
    rows = chain.new.query("category == 'c11' and time_period == 70")
    own, total = chain.run.predict(rows), chain.run.predict(rows, totals=[])
    assert (total.q95 - total.q05).item() > 2 * np.sqrt(((own.q95 - own.q05) ** 2).sum())


def test_totals_are_by_any_column_of_the_rows(chain):
    rows = chain.future.assign(region=np.where(chain.future.store < 5, "north", None))
    totals = chain.run.predict(rows, totals=["region", "time_period"], quantiles=[0.1])
    assert list(totals) == ["region", "time_period", "mean", "q10"]
    assert totals.region.isna().tolist() == [False] * 10 + [True] * 10
    with pytest.raises(trainer.InputError, match=r"'region'.*store, category"):
        chain.run.predict(horizon=1, totals=["region"])
    with pytest.raises(trainer.InputError, match="same series in the same period"):
        chain.run.predict(pd.concat([rows, rows.head(1)]), totals=[])


def test_the_command_writes_the_grand_total_and_drivers_beside_the_forecasts(chain, tmp_path):
    words = ["predict", f"run={chain.run.path}", f"output_dir={tmp_path}", "horizon=2", "totals=[]", "explain=true"]
    assert main(words) == 0
    rows, totals, drivers = (
        pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("predictions", "totals", "drivers")
    )
    assert totals["mean"].tolist() == pytest.approx(rows.groupby("time_period")["mean"].sum().tolist())
    assert list(drivers) == [*IDS, "driver", "units"]
    assert drivers.groupby(IDS, sort=False).units.sum().tolist() == pytest.approx(rows["mean"].tolist())


def by_driver(run, rows):
    drivers = run.predict(rows, explain=True)
    return pd.DataFrame(drivers.units.to_numpy().reshape(len(rows), -1), columns=drivers.driver.unique())


def test_a_price_cut_moves_the_price_driver_and_not_the_baseline(chain):
    rows = chain.future.query("store == 0 and category == 'c0'")
    usual, cut = (by_driver(chain.run, rows.assign(price=price)) for price in (3.0, 2.4))
    assert cut.baseline.to_numpy() == pytest.approx(usual.baseline, rel=0.02)
    assert (cut.price - usual.price).to_numpy() == pytest.approx(cut.sum(axis=1) - usual.sum(axis=1), rel=0.15)


def test_drivers_recover_a_promotion_a_weekday_and_a_closure(shops):
    rows = shops.future.assign(open=1.0 * (shops.future.day != 95))
    drivers, saturday = by_driver(shops.run, rows), pd.to_datetime(rows.time_period).dt.day_of_week == 5
    assert drivers.sum(axis=1).to_numpy() == pytest.approx(shops.run.predict(rows)["mean"], abs=1e-9)
    assert not drivers.promo[~rows.promo].any()
    promoted = drivers[rows.promo & ~saturday].sum()
    assert promoted.promo / promoted.baseline == pytest.approx(np.expm1(0.4), abs=0.07)
    assert (drivers.weekday[saturday] > 0).all()
    assert (drivers.baseline[rows.day == 95] > 0).all()
    assert (drivers.availability[rows.day == 95] < 0).all()


def test_only_a_grand_total_warns_of_its_bands(chain, caplog):
    chain.run.predict(horizon=1, totals=["category"])
    assert "too narrow" not in caplog.text
    chain.run.predict(horizon=1, totals=[])
    assert "A grand total" in caplog.text
