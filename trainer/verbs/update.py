"""The `update` verb."""

from dataclasses import replace
from pathlib import Path

from trainer import config
from trainer.data.formats.sources import Source, local_path
from trainer.errors import InputError
from trainer.posterior import run as stored
from trainer.runtime.job import Job, check_section
from trainer.runtime.temporary_runs import TemporaryFolder
from trainer.updating.flow import run_update
from trainer.verbs.checks import renamed_columns
from trainer.verbs.run import Run, kind_of


def update(
    run: str | Path | stored.Run,
    data: Source,
    *,
    output_dir: str | Path | None = None,
    columns: config.Columns | None = None,
    reading: config.ReadOptions | None = None,
    cluster: config.ClusterConfig | None = None,
    export: config.ExportConfig | None = None,
    seed: int = 0,
) -> Run:
    """Score a run's forecast of new periods, learn from them, and write a whole new run. The old one is not changed.

    Args:
        run: A finished fit or update, or its folder.
        data: The rows of the new periods, with the fit's columns.
        output_dir: Where the new run is kept. Calling again with the same run, data and folder writes the same run.
            With none, it is in a temporary folder that lasts as long as the returned object.
        columns: May rename `price`.
        reading: How to read files, where that is ambiguous.
        cluster: The processes and memory to use.
        export: The tables' format.
        seed: Seeds the choice of series to score, where there are too many for all.
    """
    check_section("cluster", cluster, config.ClusterConfig)
    check_section("columns", columns, config.Columns)
    if output_dir is None and cluster is not None and (cluster.num_processes > 1 or cluster.detect):
        raise InputError("Several processes need one folder that all can reach. Set output_dir.")
    old, temporary = stored.open_run(run), None
    schema = stored.Fitted(old.path / "posterior", stored.read_manifest(old.path)).schema
    renamed = replace(schema.columns, **renamed_columns(columns, schema))  # type: ignore[arg-type]
    if output_dir is None:
        temporary = TemporaryFolder()
        output_dir = temporary.path
    sections = {"columns": renamed, "reading": reading, "cluster": cluster, "export": export, "seed": seed}
    job = Job.of(data, local_path(output_dir, "output_dir"), None, old.summary["inference"], **sections)
    new = run_update(old, job)
    return Run(new.path, _kind=kind_of(data, new) or getattr(run, "_kind", None), _temporary=temporary)
