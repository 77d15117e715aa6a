import numpy as np
import pandas as pd
import pytest

import trainer
from trainer.data.panel import Rows
from trainer.data.schema import Covariate, Schema
from trainer.posterior.storage.recent import recent_values


def ahead(case, folder, horizon=3, **options):
    return pd.read_parquet(trainer.predict(case.run, output_dir=folder, horizon=horizon, **options))


def test_a_horizon_is_the_next_periods_at_the_last_prices(chain, predict, tmp_path, caplog):
    found = ahead(chain, tmp_path)
    assert "assumes that each series keeps its last price" in caplog.text
    assert "below their recent median price" in caplog.text
    assert found.groupby(["store", "category"]).time_period.agg(tuple).tolist() == [(70, 71, 72)] * 220
    last = chain.past.query("time_period == 69")[["store", "category", "price"]]
    rows = found[["store", "category", "time_period"]].merge(last)
    pd.testing.assert_frame_equal(found, predict(chain, rows), rtol=1e-4)


def test_a_horizon_takes_each_series_usual_covariates_and_says_so(shops, predict, tmp_path, caplog):
    found = ahead(shops, tmp_path)
    usual = shops.known.query("69 <= day < 90").groupby("product").promo.median()
    assert f"'promo' (on in {usual.sum():.0f} series)" in caplog.text
    rows = shops.future.query("day < 93")
    expected = predict(shops, rows.assign(promo=rows["product"].map(usual)))
    pd.testing.assert_frame_equal(found, expected[found.columns], rtol=1e-4)


def test_recent_values_are_medians_commonest_texts_and_last_regular_prices():
    schema = Schema(trainer.Columns(), None, (Covariate("flag"), Covariate("text", ("a", "b", "c"))), True, True, 1, 1)
    series, flag, text = np.array([(4, 1, 0), (4, 0, 1), (4, 1, 2), (4, 1, 2), (6, 1, 1), (6, 0, 1)]).T
    regular = np.array([1, 2, 3, np.nan, np.nan, np.nan])
    rows = Rows(series, series, series, np.arange(6.0), np.c_[flag, text], None, None, regular)
    found = recent_values(rows, schema)
    assert found["covariates"].tolist() == [[1, 2], [0, 1]]
    assert (found["index"].tolist(), found["log_price"].tolist()) == ([4, 6], [1, 4])
    np.testing.assert_equal(found["log_regular_price"], [3, np.nan])


def test_any_quantiles_are_named_and_ordered(chain, tmp_path):
    usual, found = ahead(chain, tmp_path), ahead(chain, tmp_path, quantiles=[0.975, 0.1, 0.05, 0.5, 0.999999, 1e-6])
    names = ["q0.0001", "q05", "q10", "q50", "q97.5", "q99.9999"]
    assert found.columns[3:].tolist() == ["mean", *names, "basis"]
    assert (np.diff(found[names]) >= 0).all()
    assert found.q10.between(usual.q05, usual.q25).all()
    np.testing.assert_allclose(found[["q05", "q50"]], usual[["q05", "q50"]], atol=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"horizon": bad}, f"horizon.*not {bad!r}") for bad in (0, -3, 2.5, "8", True, 10**9)),
        *(({"quantiles": [0.5, bad]}, f"quantiles has {bad!r}") for bad in (0, 1, 90, -0.1, np.nan, "high")),
        ({"quantiles": []}, "quantiles is empty"),
        ({"horizon": None}, "horizon.*data.path"),
        ({"data": "rows.csv"}, "horizon and data.path"),
    ],
)
def test_a_senseless_horizon_or_quantile_is_named(chain, tmp_path, options, message):
    with pytest.raises(trainer.InputError, match=message):
        ahead(chain, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
