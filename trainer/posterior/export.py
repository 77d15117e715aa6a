"""Writing a finished fit: each process its own series, and the first what they share."""

import contextlib
from pathlib import Path

import numpy as np

from trainer.data.writing import TableWriter, write_table
from trainer.errors import TrainerError
from trainer.inference.result import Result
from trainer.models.observations import Observations
from trainer.posterior import store, tables
from trainer.posterior.digest import Digest
from trainer.posterior.records import Flag, Recorder, Records


def export_series(
    folder: Path, observations: Observations, digest: Digest, result: Result, format: str, part: int | None
) -> dict[str, int]:
    """Write this process's records and rows of the tables, and count its flags. `part` is None for a lone process."""
    (folder / "posterior").mkdir(exist_ok=True)
    path = folder / "posterior" / f"series-{part or 0:05d}.npy"
    recorder = Recorder(observations, digest.constant_units, result)
    parts = (_finite(recorder.record(posterior)) for posterior in result.series)
    store.write_records(path, recorder.dtype, observations.panel.facts.index, parts)

    counts = dict.fromkeys((flag.label for flag in Flag), 0)
    with contextlib.ExitStack() as stack:

        def writer(name: str) -> TableWriter:
            stem = name if part is None else f"{name}.{format}/part-{part:05d}"
            return stack.enter_context(TableWriter(folder / "tables" / stem, format))

        series, coefficients = writer("series"), writer("coefficients")
        for records in store.read_records(path):
            extra = {name: values[records["index"]] for name, values in result.columns.items()}
            series.write(tables.series_table(observations, records, extra))
            coefficients.write(tables.coefficients_table(observations, records))
            for flag in Flag:
                counts[flag.label] += int(np.count_nonzero(records["flags"] & flag.value))
    return counts


def export_shared(folder: Path, observations: Observations, digest: Digest, result: Result, format: str) -> None:
    panel, shared = observations.panel, result.shared
    store.write_arrays(folder / "posterior" / "shared.npz", shared)
    store.write_arrays(folder / "posterior" / "digest.npz", digest.shared)
    if observations.rivals is not None:
        store.write_arrays(folder / "posterior" / "rivals.npz", observations.rivals)
    if panel.series.num_columns:
        write_table(panel.series, folder / "posterior" / "series")
    if panel.customers is not None:
        write_table(panel.customers, folder / "posterior" / "customers")

    write_table(tables.groups_table(observations, shared), folder / "tables" / "groups", format)
    rows = tables.hyperparameter_rows(observations, shared)
    write_table(tables.hyperparameters_table(rows), folder / "tables" / "hyperparameters", format)
    if panel.schema.calendar is not None:
        with TableWriter(folder / "tables" / "period_effects", format) as writer:
            for part in tables.period_effect_tables(observations, shared):
                writer.write(part)


def _finite(records: Records) -> Records:
    if not all(np.isfinite(records[name]).all() for name in records.dtype.names or ()):
        raise TrainerError(
            "The fit met numbers too large to compute with, so no tables were written. "
            "Look for mistyped units, prices or covariates."
        )
    return records
