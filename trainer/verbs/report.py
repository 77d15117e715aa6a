"""The `report` verb."""

import logging
from pathlib import Path

from threadpoolctl import threadpool_limits

from trainer.data.formats.sources import Source
from trainer.posterior.run import Run, open_run
from trainer.reporting.backtests import read_backtest
from trainer.reporting.figures.dynamics import effects_of
from trainer.reporting.findings import Findings
from trainer.reporting.page import Page, write_page
from trainer.reporting.predictive import check_posterior, check_run_priors
from trainer.reporting.promotions import read_promotions
from trainer.reporting.readouts import read_readout
from trainer.reporting.results import read_priced_markets, read_prices
from trainer.reporting.sections.backtest import backtest_section
from trainer.reporting.sections.causes import causes_section
from trainer.reporting.sections.checks import checks_section
from trainer.reporting.sections.dynamics import dynamics_section
from trainer.reporting.sections.elasticities import offers_section, series_section
from trainer.reporting.sections.method import method_section
from trainer.reporting.sections.opening import facts, opening
from trainer.reporting.sections.price_test import price_test_section
from trainer.reporting.sections.prices import prices_section
from trainer.reporting.sections.promotions import promotions_section
from trainer.reporting.sections.recovery import recovery_section
from trainer.reporting.sections.tables import tables_section
from trainer.reporting.sections.updates import changes_section, scores_section
from trainer.reporting.sections.validation import validation_section
from trainer.reporting.truth import read_truth
from trainer.reporting.validations import read_validation
from trainer.verbs.checks import output_folder

log = logging.getLogger("trainer")
UNCONVERGED = "This fit did not converge. Every figure on this page may still change, so do not set prices by it."


def report(
    run: str | Path | Run,
    *,
    output_dir: str | Path | None = None,
    truth: Source | None = None,
    backtest: str | Path | None = None,
    prices: str | Path | None = None,
    validation: str | Path | None = None,
    test: str | Path | None = None,
    promotions: str | Path | None = None,
) -> Path:
    """Write a run's results as one self-contained page, `report.html`, and return its path.

    Args:
        run: A fit, or its folder.
        output_dir: Where the page goes; by default, the run's folder.
        truth: A table of true values, as `simulate` writes.
        backtest: The output folder of `backtest`.
        prices: That of `price`.
        validation: That of `validate`.
        test: That of `read_test`.
        promotions: That of `promotions`.
    """
    findings = Findings(open_run(run))
    path = output_folder(findings.run.path if output_dir is None else output_dir) / "report.html"
    summary, schema = findings.run.summary, findings.fitted.schema
    known = None if truth is None else read_truth(findings, truth)
    advice = None if prices is None else read_prices(prices, schema.columns)
    markets = None if prices is None else read_priced_markets(prices, findings.fitted.market_names)
    held_out = None if backtest is None else read_backtest(backtest, schema.columns)
    planted = None if validation is None else read_validation(validation, findings.run)
    readout = None if test is None else read_readout(test)
    promoted = None if promotions is None else read_promotions(promotions, findings.fitted)
    warnings = [
        text for each in (findings.run, markets, readout, promoted) if each for text in each.summary["warnings"]
    ]

    with threadpool_limits(1):  # the matrices are too small for BLAS threads
        effects, sections = effects_of(findings), []
        if advice is not None:
            sections.append(prices_section(advice, markets, findings))
        if readout is not None:
            sections.append(price_test_section(readout, findings))
        if promoted is not None:
            sections.append(promotions_section(promoted))
        sections += [scores_section(findings), changes_section(findings)]
        if findings.has_elasticity:
            sections.append(offers_section(findings) if findings.offers else series_section(findings))
        if findings.has_elasticity and not findings.offers:
            sections.append(causes_section(findings))
        sections += [dynamics_section(findings, effects), tables_section(findings)]
        if held_out is not None:
            sections.append(backtest_section(held_out, findings))
        if known is not None:
            sections.append(recovery_section(known))
        if planted is not None:
            sections.append(validation_section(planted))
        sections.append(checks_section(check_run_priors(findings), check_posterior(findings), summary["rows_used"]))
        sections.append(method_section(findings))
    page = Page(
        title=f"Demand report: {findings.run.path.resolve().name}",
        facts=facts(summary["model"], schema, findings.count),
        opening=opening(findings, effects),
        sections=[section for section in sections if section.blocks],
        warnings=list(dict.fromkeys(warnings)),
        alarm="" if findings.run.converged else UNCONVERGED,
    )
    write_page(page, path)
    log.info(f"Report: {path}")
    return path
