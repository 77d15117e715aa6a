"""The end of a fit: every process exports its part, and the first sums up and moves the results into place."""

import json
import logging
import time
from typing import Any

from trainer.inference.result import Result
from trainer.models.observations import Observations
from trainer.posterior.digest import Digest
from trainer.posterior.export import export_series, export_shared
from trainer.posterior.offers import offer_warnings
from trainer.posterior.run import FORMAT_VERSION, Run, open_run
from trainer.posterior.summary import describe_result, flag_warnings
from trainer.runtime import folder as run_folder
from trainer.runtime.cluster import Cluster
from trainer.runtime.job import Job

log = logging.getLogger("trainer")


class Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.seconds[phase], self._last = round(now - self._last, 3), now


def publish(
    job: Job, observations: Observations, digest: Digest, result: Result, cluster: Cluster, clock: Clock
) -> Run:
    staging, part = job.output_dir / run_folder.STAGING, cluster.process if cluster.processes > 1 else None
    with cluster.together():
        own_flags = export_series(staging, observations, digest, result, job.export.format, part, job.export.components)
    by_process = cluster.gather(own_flags)
    flags = {name: sum(counts[name] for counts in by_process) for name in own_flags}
    warnings = [*(offer_warnings(observations, flags) or flag_warnings(flags, observations)), *result.warnings]
    with cluster.together():
        if cluster.leads:
            export_shared(staging, observations, digest, result, job.export.format)
            clock.lap("export")
            summary = _summary(job, observations, result, cluster) | {
                "flags": {name: count for name, count in flags.items() if count},
                "warnings": [*observations.panel.audit.warnings, *warnings],
                "seconds": clock.seconds | {"total": round(sum(clock.seconds.values()), 3)},
            }
            run_folder.write_text(staging / "summary.json", json.dumps(summary, indent=2))
            run_folder.move_into_place(job.output_dir)
    run = open_run(job.output_dir)
    for warning in warnings:
        log.warning(warning)
    log.info(describe_result(run))
    if job.before is None:  # a backtest's folds are not kept
        log.info(f"Tables: {run.path / 'tables'}")
    return run


def _summary(job: Job, observations: Observations, result: Result, cluster: Cluster) -> dict[str, Any]:
    audit, model = observations.panel.audit, observations.model
    return {
        "format_version": FORMAT_VERSION,
        "status": "converged" if result.converged else "not_converged",
        "model": model.config.name,
        "likelihood": model.likelihood.name,
        "inference": job.inference.name,
        **result.summary,
        "series": observations.panel.series.num_rows,
        "rows_read": audit.rows_read,
        "rows_used": audit.rows_used,
        "dropped": audit.dropped,
        "devices": cluster.mesh.size,
        "processes": cluster.processes,
    }
