import numpy as np
import pytest
from scipy import stats

from trainer.price_tests.regression import Adjustment, Contrast


def contrast(assigned):
    count = len(assigned)
    return Contrast.of(Adjustment.of(np.ones(count), np.zeros(count, int), np.zeros((count, 0))), assigned)


def test_without_covariates_the_error_is_welchs():
    treated = np.arange(20) < 6
    outcome = np.random.default_rng(0).normal(size=20) * (1 + 3 * treated)
    welch, slope = (
        stats.ttest_ind(outcome[treated], outcome[~treated], equal_var=False),
        contrast(1.0 * treated).slope(outcome),
    )
    assert slope.value / slope.standard_error == pytest.approx(welch.statistic)


def test_one_treated_unit_gets_students_interval():
    treated, outcome = np.arange(9) == 0, np.random.default_rng(0).normal(size=9)
    slope = contrast(1.0 * treated).slope(outcome)
    assert (slope.lower, slope.upper) == pytest.approx(stats.ttest_ind(outcome[:1], outcome[1:]).confidence_interval())


@pytest.mark.parametrize("strata", [1, 3])
def test_it_agrees_with_the_dense_formulas(strata):
    rng = np.random.default_rng(1)
    weight, covariates, outcome = rng.uniform(0.5, 2, 30), rng.normal(size=(30, 2)), rng.normal(size=30)
    assigned, stratum = rng.permutation(np.arange(30) < 8) * 0.1, np.arange(30) % strata
    design = np.sqrt(weight)[:, None] * np.column_stack([assigned, covariates, np.eye(strata)[stratum]])
    solver = np.linalg.pinv(design)
    annihilator = np.eye(30) - design @ solver
    spread = solver[0] ** 2 / np.diag(annihilator)
    roots = np.linalg.eigvalsh(annihilator @ np.diag(spread) @ annihilator)
    found = Contrast.of(Adjustment.of(weight, stratum, covariates), assigned)
    assert found.slope(outcome).value == pytest.approx(solver[0] @ (np.sqrt(weight) * outcome))
    assert found.slope(outcome).standard_error ** 2 == pytest.approx(
        spread @ (annihilator @ (np.sqrt(weight) * outcome)) ** 2
    )
    assert found.freedom == pytest.approx(roots.sum() ** 2 / (roots @ roots))


def test_a_quotients_interval_ends_where_the_difference_becomes_credible():
    rng, assigned = np.random.default_rng(2), np.arange(16) % 2 * 1.0
    bottom = assigned + rng.normal(0, 0.4, 16)
    top, found = -2 * bottom + rng.normal(0, 0.3, 16), contrast(assigned)
    quotient = found.quotient(top, bottom)
    assert [found.p_value(top - end * bottom) for end in (quotient.lower, quotient.upper)] == pytest.approx([0.05] * 2)
    assert found.quotient(top, bottom - assigned) is None
