"""The steps before a fit that look along the calendar: closures, a drift of all prices, and seasons."""

from dataclasses import replace

import numpy as np

from trainer.models.absence import closures
from trainer.models.closing_flags import with_fixed_covariates
from trainer.models.declarations import build_model
from trainer.models.observations import Observations
from trainer.models.seasons.search import find_seasons
from trainer.models.terms.level import beside_inflation
from trainer.runtime.machines.cluster import Cluster


def with_calendar_facts(observations: Observations, cluster: Cluster) -> Observations:
    """Every process takes part, and gets the same."""
    observations = _with_fixed_covariates(observations, cluster)
    model, schema, drift = observations.model, observations.panel.schema, 0.0
    if model.dynamics:
        closure_totals, (moved, time) = map(cluster.total, observations.shared_totals())
        drift = round(float(moved / max(time, 1.0)), 4)  # the same however the sums were split
        observations = replace(observations, closed=closures(*closure_totals))

    wanted = bool(model.dynamics) if model.config.seasons is None else model.config.seasons
    seasons = find_seasons(observations, cluster.gather, cluster.total) if wanted else None
    config = replace(model.config, seasons=bool(model.config.seasons or seasons))
    if model.config.seasons is None and seasons and not seasons.has_profiles and schema.survey:
        schema = replace(schema, survey=replace(schema.survey, profiled=False))
    model = replace(build_model(config, schema), notes=model.notes)
    terms = tuple(beside_inflation(term, drift) for term in model.terms)
    panel = replace(observations.panel, schema=schema)
    return replace(observations, model=replace(model, terms=terms), panel=panel, seasons=seasons)


def _with_fixed_covariates(observations: Observations, cluster: Cluster) -> Observations:
    panel = observations.panel
    facts, chunks = panel.facts, map(panel.rows.take, observations.own_chunks())
    missing = cluster.total(np.array([(facts.last_slot - facts.first_slot + 1 - facts.n_obs).sum()], np.float64))
    parts = ((rows, observations.surprises(rows)) for rows in chunks)
    schema = with_fixed_covariates(panel.schema, parts, bool(missing[0]), cluster.gather)
    return replace(observations, panel=replace(panel, schema=schema))
