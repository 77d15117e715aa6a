"""A fit from start to end: read, declare, train, export. Every process runs all of it."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from trainer.data.hierarchy import build_tree
from trainer.data.load import read_panel
from trainer.data.panel import Panel
from trainer.errors import InputError
from trainer.inference.problem import build_problem
from trainer.models.declarations import build_model, declaration
from trainer.models.evidence import read_evidence
from trainer.models.observations import Observations
from trainer.models.rivals import own_rival_prices
from trainer.posterior.digest import merge_digests, own_digest
from trainer.posterior.fitted import names_of
from trainer.posterior.run import FORMAT_VERSION, Run, open_run
from trainer.posterior.summary import describe_data
from trainer.posterior.tables import check_names
from trainer.posterior.warm import warm_parameters
from trainer.runtime import folder as run_folder
from trainer.runtime.assembly import assemble
from trainer.runtime.cluster import Cluster, start
from trainer.runtime.job import Job, plain
from trainer.runtime.memory import Budget, plan_memory
from trainer.runtime.metrics import summary_writer
from trainer.runtime.preemption import listen
from trainer.runtime.publishing import Clock, publish
from trainer.runtime.training import train

log = logging.getLogger("trainer")


def run_job(job: Job) -> Run:
    declaration(job.model)
    summary_writer(job.metrics)
    cluster, folder, clock = start(job.cluster), job.output_dir, Clock()
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(listen(deferred=cluster.processes > 1))
        stack.enter_context(_one_voice(cluster))
        # The host's matrices are small. BLAS threads would only spin on cores that the devices need.
        stack.enter_context(threadpool_limits(1))
        with cluster.together():
            run_folder.check_writable(folder, "output_dir")
            earlier = None if job.warm_start is None else open_run(job.warm_start)
        budget = plan_memory(job.cluster, cluster)
        observations = _read(job, cluster, budget, stack)
        clock.lap("read")
        with cluster.together():
            warm = None if earlier is None else warm_parameters(earlier, observations)
            budget = budget.after(build_problem(observations, job.inference.rank), cluster.mesh)
        with cluster.together():
            if cluster.leads:
                stack.enter_context(run_folder.lock(folder))
                run_folder.claim(folder, plain(_manifest(job, observations)))
                stack.callback(run_folder.discard_staging, folder)
                run_folder.write_text(folder / "config.yaml", yaml.safe_dump(plain(job.settings()), sort_keys=False))
        log.info(describe_data(observations))
        for warning in observations.panel.audit.warnings:
            log.warning(warning)

        digest = own_digest(observations)
        digest = replace(digest, shared=merge_digests(cluster.gather(digest.shared)))
        engine = stack.enter_context(
            assemble(observations, cluster, job.inference, budget.blocks, budget.cache_dir, job.seed)
        )
        clock.lap("prepare")
        rows = observations.panel.audit.rows_used
        result = train(engine, lambda: warm(engine) if warm else engine.start(), job, folder, rows, cluster, stop)
        if job.inference.name == "nuts":
            from trainer.runtime.sampling import sample  # NumPyro is slow to import

            stop.deferred = False
            result = sample(observations, result, job.inference, job.seed, folder / run_folder.STAGING / "posterior")
            stop.deferred = True
        clock.lap("train")
        return publish(job, observations, digest, result, cluster, clock)


def _read(job: Job, cluster: Cluster, budget: Budget, stack: contextlib.ExitStack) -> Observations:
    with cluster.together():
        panel = read_panel(
            job.data,
            job.columns,
            job.reading,
            offers=declaration(job.model).offers,
            share=(cluster.process, cluster.processes),
            memory_bytes=budget.reading,
            cache_dir=budget.cache_dir,
            before=job.before,
        )
        stack.callback(panel.rows.close)
        observations = observe(job, panel)
        if job.inference.name == "nuts":
            from trainer.runtime.sampling import check_size

            check_size(observations, cluster.processes)
    fingerprints = cluster.gather(panel.fingerprint)
    owners = np.bincount(np.concatenate(cluster.gather(panel.facts.index)), minlength=panel.series.num_rows)
    with cluster.together():
        if len(set(fingerprints)) > 1 or (owners != 1).any():
            raise InputError("The processes read different tables. Give all of them the same data.path and settings.")
    return replace(with_rivals(observations, cluster), all_price_totals=cluster.total(observations.price_totals))


def observe(job: Job, panel: Panel) -> Observations:
    """Declare the model for this panel."""
    model = build_model(job.model, panel.schema)
    tree = build_tree(panel.series, list(model.levels))
    evidence = None if job.experiments is None else read_evidence(job.experiments, job.reading, model, panel, tree)
    observations = Observations(model, panel, tree, evidence=evidence)
    check_names(observations)
    return observations


def with_rivals(observations: Observations, cluster: Cluster) -> Observations:
    panel = observations.panel
    if not panel.schema.columns.market or panel.schema.calendar is None:
        return observations
    own = own_rival_prices(panel, observations.own_chunks())
    return replace(observations, rivals=replace(own, total=cluster.total(own.total), count=cluster.total(own.count)))


def _manifest(job: Job, observations: Observations) -> dict[str, Any]:
    panel, evidence = observations.panel, observations.evidence
    experiments = (
        evidence and hashlib.sha256(np.concatenate([*evidence.precision, *evidence.value]).tobytes()).hexdigest()
    )
    return {
        "format_version": FORMAT_VERSION,
        "schema": json.loads(panel.schema.to_json()),
        "names": names_of(observations.model),
        "reading": asdict(job.reading),
        "identity": {
            "data": {
                "fingerprint": panel.fingerprint,
                "rows": panel.audit.rows_used,
                "columns": asdict(panel.schema.columns),
            },
            "experiments": {"fingerprint": experiments},
            "model": asdict(observations.model.config),
            "inference": {"name": job.inference.name, "rank": job.inference.rank},
        },
    }


@contextlib.contextmanager
def _one_voice(cluster: Cluster) -> Iterator[None]:
    """Every process would say the same, so only the first logs."""
    level = log.level
    log.setLevel(level if cluster.leads else logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
