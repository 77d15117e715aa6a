import numpy as np
import pytest
from scipy import stats

from trainer.data.panel import Rows
from trainer.forecasting.backtests.holdout import with_zeros_until
from trainer.forecasting.backtests.scores import BASELINES, LEVELS, Scores, baselines, row_scores

SHARES = (np.arange(2000) + 0.5) / 2000


def scored(truth, forecast):
    """Outcomes in exact proportion to `truth`: the lower half one period ahead, and the upper half two."""
    scores = Scores(2)
    for ahead, actual in enumerate(np.split(truth.ppf(SHARES), 2)):
        quantiles, simple = np.tile(forecast.ppf(LEVELS), (1000, 1)), dict.fromkeys(BASELINES, actual + 2)
        scores.add(np.full(1000, ahead), row_scores(actual, forecast.mean(), quantiles, simple))
    return scores


def test_scores_of_a_normal_forecast():
    scores = scored(stats.norm(10), stats.norm(10))
    summary, (low, high) = scores.summary(), scores.by_horizon()
    assert summary["crps"] == pytest.approx(1 / np.sqrt(np.pi), rel=0.005)
    assert summary["wape"] == pytest.approx(np.sqrt(2 / np.pi) / 10, rel=0.001)
    densities = stats.norm.pdf(stats.norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95]))
    assert summary["pinball"] == pytest.approx(2 * densities.mean() / 10, rel=0.001)
    assert (summary["coverage_50"], summary["coverage_90"]) == (0.5, 0.9)
    assert summary["baselines"]["recent_median"] == pytest.approx({"wape": 0.2, "crps": 2})
    assert summary["bias"] == pytest.approx(0, abs=1e-9)
    assert (low["horizon"], high["horizon"], high["rows_scored"]) == (1, 2, 1000)
    assert high["bias"] == pytest.approx(10 / (10 + np.sqrt(2 / np.pi)) - 1, rel=0.001)


@pytest.mark.parametrize("rate", [0.02, 0.3, 1, 4, 30])
def test_a_right_forecast_of_small_counts_covers_as_it_says(rate):
    summary = scored(stats.poisson(rate), stats.poisson(rate)).summary()
    assert (summary["coverage_50"], summary["coverage_90"]) == pytest.approx((0.5, 0.9), abs=0.015)


def test_too_narrow_a_forecast_of_small_counts_covers_too_little():
    truth, forecast, counts = stats.nbinom(0.5, 0.2), stats.poisson(2), np.arange(12)
    inside = np.diff(np.clip(forecast.cdf(np.arange(-1, 12)), 0.05, 0.95)) / forecast.pmf(counts)
    assert scored(truth, forecast).summary()["coverage_90"] == pytest.approx(truth.pmf(counts) @ inside, abs=0.015)


def test_scores_of_nothing_do_not_exist():
    assert Scores(1).summary()["wape"] is None


def test_series_of_transaction_lines_go_on_with_zeros():
    series, slot, units = np.array([(0, 0, 1), (0, 1, 2), (1, 3, 4), (1, 4, 5), (2, 2, 7)]).T
    sold = Rows(series, slot, units, 0.1 * units, np.zeros((5, 0)), units > 0, None)
    on_open_days = with_zeros_until(sold, np.array([6, 0, 5]), np.array([0, 1, 2, 4, 5]))
    assert on_open_days.slot.tolist() == [0, 1, 2, 4, 5, 3, 4, 2, 4]
    rows = with_zeros_until(sold, 4, np.arange(9))
    assert rows.slot.tolist() == [0, 1, 2, 3, 3, 4, 2, 3]
    assert rows.units.tolist() == [1, 2, 0, 0, 4, 5, 7, 0]
    assert rows.log_price == pytest.approx([0.1, 0.2, 0.2, 0.2, 0.4, 0.5, 0.7, 0.7])
    assert rows.stockout.tolist() == (rows.units > 0).tolist()


def test_baselines_skip_gaps_and_see_only_the_past():
    series, slot, units = np.array(
        [(0, 0, 1), (0, 1, 2), (0, 3, 4), (0, 5, 9), (0, 6, 99), (0, 7, 99), (1, 3, 6), (1, 7, 99), (2, 6, 99)]
    ).T
    rows = Rows(series, slot, units, None, np.zeros((9, 0)), None, None)
    found = baselines(rows, np.flatnonzero(slot >= 6), origin=6, season=3, otherwise=0.5)
    assert found["seasonal_naive"].tolist() == [4, 2, 6, 0.5]
    assert found["recent_median"].tolist() == [3, 3, 6, 0.5]
