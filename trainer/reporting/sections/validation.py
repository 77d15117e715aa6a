"""How often the intervals held elasticities that were planted in the real sales."""

from trainer.reporting.figures import checks, recovery
from trainer.reporting.page import Block, Chart, Section, Table, Verdict
from trainer.reporting.validations import Validation
from trainer.reporting.words import counted, number, percent, sampled
from trainer.validation.real_prices import real_findings
from trainer.validation.scores import BLIND_SPOT, VERDICTS, findings

OTHER_FIT = "The validation had other data or another model than this run, so it may not speak for it."


def validation_section(validation: Validation) -> Section:
    summary, found = validation.summary, validation.found
    method = (
        f"In {counted(summary['series'], 'series')}, real sales were thinned along unrelated prices by a known "
        f"elasticity, and fitted again, {counted(len(summary['repeats']), 'time')}."
    )
    lead = " ".join([method, BLIND_SPOT, *summary["notes"]])
    rows = [
        (name, f"{of['intervals']:,}", percent(of["coverage"], 1), number(of["error"]), number(of["bias"], signed=True))
        for name, of in ({"All": summary} | {str(of["repeat"]): of for of in summary["repeats"]}).items()
    ]
    misses = "About one interval in twenty should miss." + sampled(recovery.RANKED_SERIES, len(found.true), "intervals")
    diagonal = "Honest intervals follow the diagonal: 80% intervals hold 80% of planted values."
    thinner = "Thinning leaves fewer sales than the real fit has. A positive bias is towards zero."
    blocks: list[Block] = [
        Chart("Estimates against planted values", misses, recovery.ranked(found)),
        Chart("Calibration on planted values", diagonal, checks.calibration(found.calibration, "planted values")),
        Table("Scores", thinner, ("Repeat", "Intervals", "Held", "Error", "Bias"), rows, wide=False),
    ]
    real = [Verdict(*found) for found in real_findings(summary) if validation.same_fit]
    return Section("validation", "Planted elasticities", lead, blocks, [_verdict(validation), *real])


def _verdict(validation: Validation) -> Verdict:
    summary = validation.summary
    detail = " ".join([*findings(summary), "This check cannot see prices that follow demand."])
    if not validation.same_fit:
        return Verdict(False, "The validation is of another fit", f"{OTHER_FIT} {detail}")
    if summary["status"] != "converged":
        return Verdict(False, "The validation comes from a fit that did not converge", detail)
    return Verdict(summary["verdict"] == "calibrated", VERDICTS[summary["verdict"]], detail)
