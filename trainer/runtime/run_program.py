"""A run's model as a NumPyro program on a table of sales, for users who do their own inference."""

import contextlib
import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trainer.config import ClusterConfig, ReadOptions
from trainer.data.formats.sources import Source
from trainer.data.ingest.read_panel import read_panel
from trainer.data.panel import Panel
from trainer.errors import InputError
from trainer.models.pricing.break_search import find_breaks
from trainer.models.pricing.breaks import restated
from trainer.models.program import Program
from trainer.models.program_data import from_observations
from trainer.posterior.fitted import Fitted
from trainer.runtime.fitting import observations_of, prepared
from trainer.runtime.machines.cluster import start

log = logging.getLogger("trainer")


@dataclass(frozen=True, eq=False, repr=False)
class RunProgram(Program):
    """A NumPyro model that takes no arguments. The axes of its site `coefficients` are `series` and `columns`."""

    series: Any  # a table of ids

    @property
    def columns(self) -> list[str]:
        """The coefficients that differ between series."""
        return [self.model.columns[at] for at in self.stages[-1].free]

    def __repr__(self) -> str:
        return f"<NumPyro model of {len(self.data.group):,} series in {len(self.data.slot):,} rows>"


def run_program(fitted: Fitted, sales: Source, reading: ReadOptions, experiments: Source | None) -> RunProgram:
    """The rows go through the steps that come before a fit, with the run's terms, priors and scaling."""
    schema, model, cluster = fitted.schema, fitted.model, start(ClusterConfig())
    if experiments is None and schema.survey and schema.survey.tested:
        log.warning("The run was fitted with experiments, and this program has none. Pass them as experiments=.")
    reading = replace(reading, aggregate=reading.aggregate or fitted.reading.aggregate)
    panel = read_panel(
        sales, schema.columns, reading, offers=schema.calendar is None, like=schema, fallback=fitted.reading
    )
    with contextlib.closing(panel.rows):
        for warning in panel.audit.warnings:
            log.warning(warning)
        panel, breaks = _with_all_periods(panel), None
        if fitted.breaks is not None:
            breaks = find_breaks(panel, cluster.gather)
            panel = restated(panel, breaks)
        observations = prepared(observations_of(model, panel, breaks, experiments, reading), cluster)
        ids = panel.series.select(schema.columns.series)
        return RunProgram(observations.model, from_observations(observations), ids)


def _with_all_periods(panel: Panel) -> Panel:
    """Periods after the run's get effects and states too."""
    if (calendar := panel.schema.calendar) is None:
        return panel
    if panel.facts.first_slot.min() < 0:
        raise InputError(
            f"The sales begin before the run's first period, {calendar.times(np.arange(1))[0]}. "
            "Leave those rows out, or fit a run to them."
        )
    calendar = replace(calendar, length=max(calendar.length, int(panel.facts.last_slot.max()) + 1))
    return replace(panel, schema=replace(panel.schema, calendar=calendar))
