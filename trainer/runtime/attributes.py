"""The step between a fit's records and its tables that learns from `data.columns.attributes`."""

import logging
from pathlib import Path

import numpy as np

from trainer.data.writing import write_table
from trainer.inference.result import SharedPosterior
from trainer.models.observations import Observations
from trainer.posterior.attributes.revision import Revision
from trainer.posterior.attributes.shifts import FILE
from trainer.posterior.storage.files import write_arrays
from trainer.runtime.job import Job
from trainer.runtime.machines.cluster import Cluster

log = logging.getLogger("trainer")


def use_attributes(
    job: Job, observations: Observations, shared: SharedPosterior, records: Path, cluster: Cluster
) -> list[str]:
    """Revise this process's records, store the effects for unseen series, and return any warnings."""
    panel, model = observations.panel, observations.model
    if not panel.schema.columns.attributes:
        return []
    squares = cluster.total(np.array([(observations.price_level(panel.facts.index) ** 2).sum()]))
    revision = Revision(observations, shared, records, float(squares[0]) / panel.series.num_rows)
    with cluster.together():
        own = revision.own_estimates()
    by_process = cluster.gather(own)
    # Both keep draws that were made under the old prior, and would no longer agree with their tables.
    revisable = job.inference.name == "svi" and not model.subject.offers
    with cluster.together():
        effects = revision.learn(by_process)
        if effects is not None and revisable:
            revision.apply(effects)
        if cluster.leads:
            write_table(revision.table(effects), records.parents[1] / "tables" / "attributes", job.export.format)
            if effects is not None:
                write_arrays(records.with_name(FILE), effects)
    if effects is None:
        return ["The attributes explain nothing that the hierarchy does not, so they are not used."]
    log.info(f"The attributes help to explain: {', '.join(model.columns[at] for at in effects.coefficients)}.")
    return [] if revisable else ["With NUTS or offers, attributes shift only the forecasts of unseen series."]
