import numpy as np
import pytest

from trainer.updating.monitoring import score_warnings


def history(bias, coverage, periods=13, seed=0):
    rng = np.random.default_rng(seed)
    return [{"bias": rng.normal(bias, 0.05), "coverage_90": rng.normal(coverage, 0.02)} for _ in range(periods)]


@pytest.mark.parametrize(
    ("bias", "coverage", "words"), [(0.12, 0.9, "too high"), (-0.12, 0.9, "too low"), (0, 0.75, "held only")]
)
def test_lasting_faults_are_named(bias, coverage, words):
    (warning,) = score_warnings(history(bias, coverage), 7)
    assert words in warning


def test_chance_one_bad_week_and_faults_that_have_passed_are_not():
    assert sum(bool(list(score_warnings(history(0, 0.9, 5, seed), 7))) for seed in range(200)) <= 2
    assert not list(score_warnings(history(0, 0.9) + history(0.8, 0.2, 1), 7))
    assert not list(score_warnings(history(0.3, 0.6, 30) + history(0, 0.9), 7))
    assert not list(score_warnings(history(0.12, 0.9), 7, stockouts=True))
