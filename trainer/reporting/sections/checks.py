"""Whether the model reproduces the data, before the fit and after it."""

import numpy as np

from trainer.reporting.figures import checks
from trainer.reporting.page import Chart, Section, Verdict
from trainer.reporting.predictive import DRAWS, OFFERS_A_BATCH, Check
from trainer.reporting.words import counted, percent

LEAST_COVERED = 0.85  # by 90% intervals


def checks_section(prior: Check, posterior: Check, rows_used: int) -> Section:
    what = f"batches of {OFFERS_A_BATCH} offers" if posterior.offers else "sales"
    fitted = "Where the model fits, the averages lie on the diagonal."
    if posterior.offers:
        fitted += " Budgets were learned from these same offers, so a somewhat steeper line is normal."
    if posterior.rows.censored.any():
        fitted += " A sold-out row counts as a simulated demand at or above its sales."
    blocks = [
        Chart("Observed against fitted", fitted, checks.observed_and_fitted(posterior)),
        Chart(
            "Do the intervals hold the sales?",
            "The model has seen these rows, so a little above the diagonal is normal.",
            checks.calibration(posterior.coverage, what),
        ),
        Chart(
            "After the fit: does simulated data look like yours?",
            "The posterior predictive check. The line should lie in or close to the bars; mind the narrow scales.",
            checks.statistics(posterior),
        ),
        prior_chart(prior),
    ]
    return Section(
        "checks", "Model checks", scope(posterior, rows_used), blocks, [_fit(posterior), prior_verdict(prior)]
    )


def scope(check: Check, rows_used: int) -> str:
    rows = f"all {counted(rows_used, 'row')}"
    if len(check.observed) < rows_used:
        rows = f"a random {len(check.observed):,} of the {rows_used:,} rows, from {counted(check.series, 'series')}"
    return f"The model simulates {DRAWS} data sets for {rows}, and they are compared with the real one."


def prior_chart(prior: Check) -> Chart:
    caption = "The prior predictive check. The bars should spread widely, with the line anywhere among them."
    return Chart("Before the fit: did the assumptions allow for your data?", caption, checks.statistics(prior))


def prior_warnings(prior: Check) -> list[str]:
    return [
        f"The priors make the observed sales implausible ({statistic.contrast()}). Check the table's units and prices, "
        "or change the priors: model.elasticity_mean, model.elasticity_sd, model.baseline_sd, model.period_effect_sd."
        for statistic in prior.statistics
        if not statistic.plausible
    ]


def prior_verdict(prior: Check) -> Verdict:
    if odd := [statistic.contrast() for statistic in prior.statistics if not statistic.plausible]:
        return Verdict(False, "The priors did not expect data like these", f"They miss the {'; '.join(odd)}.")
    return Verdict(True, "The priors allow for data like these", "The model's starting assumptions are wide enough.")


def _fit(posterior: Check) -> Verdict:
    covered = posterior.covered(0.9)
    cases = len(posterior.observed) / (OFFERS_A_BATCH if posterior.offers else 1)
    narrow = covered < min(LEAST_COVERED, 0.9 - 3 * np.sqrt(0.09 / cases))
    odd = [statistic.contrast() for statistic in posterior.statistics if not statistic.reproduced]
    detail = f"Its 90% intervals hold {percent(covered)} of the sales it was fitted to."
    if odd:
        detail += f" It misses the {'; '.join(odd)}."
    if cures := [each.cure for each in posterior.statistics if each.cure and not each.reproduced]:
        detail += f" Its elasticities may be surer than they should be: fit again with {' '.join(cures)}."
    if odd or narrow:
        return Verdict(False, "The model does not fully reproduce the data", detail)
    return Verdict(True, "The model reproduces the data", detail)
