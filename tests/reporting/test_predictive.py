from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ks_2samp

import trainer
from tests.fits import PLAIN
from tests.programs import prior_predictive
from trainer.models.program import Program
from trainer.models.program_data import from_sample
from trainer.reporting.findings import Findings
from trainer.reporting.predictive import LEVELS, check_posterior, check_run_priors, take_rows
from trainer.reporting.prior_draws import prior_draws
from trainer.reporting.sections.checks import checks_section
from trainer.simulation import draw
from trainer.simulation.scenarios import SCENARIOS


@pytest.mark.parametrize("name", ["catalogue", "stores"])
def test_prior_draws_follow_the_numpyro_program(name, request):
    """Differences between rows cancel the wide baseline, and so show the lower levels."""
    fitted = Findings(request.getfixturevalue(name).run).fitted
    sample = fitted.data_summary.sample
    rows = take_rows(sample, np.array([0, 1, 30, 80, len(sample.series) - 1]))
    data = from_sample(fitted.model, fitted.tree, fitted.schema.calendar.length, rows)
    own, reference = prior_draws(fitted.model, data, 3_000, 0), prior_predictive(Program(fitted.model, data), 3_000)
    for contrast in np.vstack([np.eye(5)[:1], np.eye(5)[0] - np.eye(5)[1:]]):
        assert ks_2samp(np.log1p(own) @ contrast, np.log1p(reference) @ contrast).pvalue > 1e-3


def test_coverage_is_nominal_for_small_counts_from_the_model(catalogue):
    counts = np.random.default_rng(0).poisson(0.4, (200, 10_000))
    check = replace(check_posterior(Findings(catalogue.run)), observed=counts[0], simulated=counts[1:])
    assert check.coverage == pytest.approx(LEVELS, abs=0.015)


def test_the_check_passes_the_data_and_fails_noisier_ones(catalogue):
    findings = Findings(catalogue.run)
    prior, check = check_run_priors(findings), check_posterior(findings)
    assert [verdict.sound for verdict in checks_section(prior, check, 1918).verdicts] == [True, True]
    lost = np.random.default_rng(0).random(len(check.observed)) < 0.2
    verdict = checks_section(prior, replace(check, observed=check.observed * ~lost), 1918).verdicts[0]
    assert not verdict.sound
    assert "share of zeros" in verdict.detail


@pytest.mark.parametrize(
    ("world", "missed"), [("plain", []), ("shocks", ["Persistence of misses"]), ("spikes", ["Share of spikes"])]
)
def test_the_plain_regression_is_told_which_terms_it_lacks(world, missed):
    sales = draw(SCENARIOS[world](products=100, categories=2), 1)[0]
    findings = Findings(trainer.fit(sales, model=PLAIN))
    check = check_posterior(findings)
    assert [each.name for each in check.statistics if each.cure and not each.reproduced] == missed
    assert ("fit again" in checks_section(check_run_priors(findings), check, 1).verdicts[0].detail) == bool(missed)
