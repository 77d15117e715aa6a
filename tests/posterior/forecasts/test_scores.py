import numpy as np
import pytest
from scipy import stats

from trainer.data.panel import Rows
from trainer.posterior.forecasts.scores import BASELINES, LEVELS, Scores, baselines


def test_scores_of_a_normal_forecast():
    actual, scores = 10 + stats.norm.ppf((np.arange(2000) + 0.5) / 2000), Scores()
    for half in np.split(actual, 2):
        scores.add(half, np.tile(stats.norm.ppf(LEVELS, 10), (1000, 1)), dict.fromkeys(BASELINES, half + 2))
    summary = scores.summary()
    assert summary["crps"] == pytest.approx(1 / np.sqrt(np.pi), rel=0.005)
    assert summary["wape"] == pytest.approx(np.sqrt(2 / np.pi) / 10, rel=0.001)
    assert (summary["coverage_50"], summary["coverage_90"]) == (0.5, 0.9)
    assert summary["baselines"]["recent_median"] == pytest.approx({"wape": 0.2, "crps": 2})


def test_scores_of_nothing_do_not_exist():
    assert Scores().summary()["wape"] is None


def test_baselines_skip_gaps_and_see_only_the_past():
    series, slot, units = np.array(
        [(0, 0, 1), (0, 1, 2), (0, 3, 4), (0, 5, 9), (0, 6, 99), (0, 7, 99), (1, 3, 6), (1, 7, 99), (2, 6, 99)]
    ).T
    rows = Rows(series, slot, units, None, np.zeros((9, 0)), None, None)
    found = baselines(rows, np.flatnonzero(slot >= 6), origin=6, season=3, otherwise=0.5)
    assert found["seasonal_naive"].tolist() == [4, 2, 6, 0.5]
    assert found["recent_median"].tolist() == [3, 3, 6, 0.5]
