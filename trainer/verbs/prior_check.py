"""The `prior_check` verb."""

import contextlib
import logging
from pathlib import Path

from trainer import config
from trainer.data.formats.sources import Source
from trainer.data.ingest.read_panel import read_panel
from trainer.models.declarations import declaration
from trainer.posterior.storage.data_summary import own_summary
from trainer.posterior.summary import describe_data
from trainer.reporting.page import Block, Opening, Page, Section, Tile, write_page
from trainer.reporting.predictive import check_priors
from trainer.reporting.sections.checks import prior_chart, prior_verdict, prior_warnings, scope
from trainer.reporting.sections.method import graph_chart, rows_table, rows_verdict
from trainer.reporting.sections.opening import facts
from trainer.runtime.fitting import observe, with_other_prices
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import start
from trainer.verbs.checks import output_folder

log = logging.getLogger("trainer")


def prior_check(
    data: Source,
    *,
    output_dir: str | Path,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    model: str | config.ModelConfig | None = None,
    seed: int = 0,
) -> Path:
    """Compare the sales that a model's priors expect with a table's, write `prior_check.html` and return its path.

    Nothing is fitted. A warning is logged for each way in which the priors make the observed sales implausible.

    Args:
        data: The sales, as for `fit`.
        output_dir: Where the page goes.
        columns: What the table's columns are called.
        reading: How to read files where that is ambiguous, and whether to add up transaction lines.
        model: A model's name, or a model with its options.
        seed: Seeds the simulated sales.
    """
    path = output_folder(output_dir) / "prior_check.html"
    job = Job.of(data, path.parent, model, columns=columns, reading=reading, seed=seed)
    offers, cluster = declaration(job.model).subject.offers, start(job.cluster)
    panel = read_panel(data, job.columns, job.reading, offers=offers)
    with contextlib.closing(panel.rows):
        observations = with_other_prices(observe(job, panel, cluster), cluster)
        sample = own_summary(observations).shared.sample
    log.info(describe_data(observations))
    declared, tree, audit = observations.model, observations.tree, panel.audit
    check = check_priors(declared, tree, observations.slots, sample, seed)

    verdict, warnings = prior_verdict(check), [*audit.warnings, *prior_warnings(check)]
    tiles = [
        Tile(
            each.name,
            each.text(each.observed),
            "within the priors' range" if each.plausible else "outside the priors' range",
        )
        for each in check.statistics
    ]
    lead = (
        "Nothing has been fitted yet. This page compares your table with sales simulated from the model's assumptions."
    )
    method: list[Block] = [rows_table(audit.rows_read, audit.dropped), graph_chart(declared, panel.schema, tree)]
    sections = [
        Section("checks", "Prior check", scope(check, audit.rows_used), [prior_chart(check)], [verdict]),
        Section("method", "Data and model", "", method, [rows_verdict(audit.rows_read, audit.dropped)]),
    ]
    about = facts(job.model.name, panel.schema, panel.series.num_rows)
    page = Page("Prior check", about, Opening(verdict.title, lead, tiles), sections, warnings)
    write_page(page, path)
    for warning in warnings:
        log.warning(warning)
    log.info(f"{verdict.title}.\nPrior check: {path}")
    return path
