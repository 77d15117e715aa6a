"""Writing a finished fit: each process its own series, and then the first what they share."""

import contextlib
from pathlib import Path

import numpy as np

from trainer.data.writing import TableWriter, write_table
from trainer.errors import TrainerError
from trainer.inference.result import Result, SeriesPosterior
from trainer.models.observations import Observations
from trainer.posterior import audiences, offers, store, tables
from trainer.posterior.components import component_tables, wanted_by_default
from trainer.posterior.digest import Digest
from trainer.posterior.records import Flag, Recorder, Records


def export_series(
    folder: Path,
    observations: Observations,
    digest: Digest,
    result: Result,
    format: str,
    part: int | None,
    components: bool | None = None,
) -> dict[str, int]:
    """Write this process's records and rows of the tables, and count its flags. `part` is None for a lone process."""
    (folder / "posterior").mkdir(exist_ok=True)
    path = folder / "posterior" / f"series-{part or 0:05d}.npy"
    recorder, has_offers = (
        Recorder(observations, digest.constant_units, result),
        observations.panel.customers is not None,
    )
    if components is None:
        components = wanted_by_default(observations.model)

    def record(posterior: SeriesPosterior) -> Records:
        records = recorder.record(posterior)
        if has_offers:
            offers.assess(observations, result.shared, posterior, records)
        return _finite(records)

    store.write_records(path, recorder.dtype, observations.panel.facts.index, map(record, result.series))
    if has_offers:
        _write_audiences(path, observations, result)

    counts = dict.fromkeys((flag.label for flag in Flag), 0)
    with contextlib.ExitStack() as stack:

        def writer(name: str) -> TableWriter:
            stem = name if part is None else f"{name}.{format}/part-{part:05d}"
            return stack.enter_context(TableWriter(folder / "tables" / stem, format))

        coefficients = writer("coefficients")
        series = None if has_offers else writer("series")
        terms = writer("components") if components and not has_offers else None
        for records in store.read_records(path):
            coefficients.write(tables.coefficients_table(observations, records))
            if series is not None:
                extra = {name: values[records["index"]] for name, values in result.columns.items()}
                series.write(tables.series_table(observations, records, extra))
            if terms is not None:
                for table in component_tables(observations, result.shared.effects, records):
                    terms.write(table)
            for flag in Flag:
                counts[flag.label] += int(np.count_nonzero(records["flags"] & flag.value))
    return counts


def export_shared(folder: Path, observations: Observations, digest: Digest, result: Result, format: str) -> None:
    """Call it when `export_series` has ended on every process: products of offers are ranked against each other."""
    panel, shared = observations.panel, result.shared
    store.write_arrays(folder / "posterior" / "shared.npz", shared)
    store.write_arrays(folder / "posterior" / "digest.npz", digest.shared)
    if observations.rivals is not None:
        store.write_arrays(folder / "posterior" / "rivals.npz", observations.rivals)
    if panel.series.num_columns:
        write_table(panel.series, folder / "posterior" / "series")

    rows, overall = tables.hyperparameter_rows(observations, shared), None
    if panel.customers is None:
        name, parts = "period_effects", tables.period_effect_tables(observations, shared)
    else:
        write_table(panel.customers, folder / "posterior" / "customers")
        rows = offers.money_rows(observations, shared) | rows
        overall = _export_products(folder, observations, result, format)
        name, parts = "customers", offers.customer_tables(observations, shared, digest.shared.slot_count[0])
    with TableWriter(folder / "tables" / name, format) as writer:
        for part in parts:
            writer.write(part)
    write_table(tables.groups_table(observations, shared, overall), folder / "tables" / "groups", format)
    write_table(tables.hyperparameters_table(rows), folder / "tables" / "hyperparameters", format)


def _write_audiences(records_path: Path, observations: Observations, result: Result) -> None:
    index, records = observations.panel.facts.index, np.load(records_path, mmap_mode="r")
    parts = (
        _finite(audiences.describe_audiences(observations, result.shared, records[np.searchsorted(index, products)]))
        for products in observations.own_chunks()
    )
    path = records_path.with_name(records_path.name.replace("series-", audiences.FILE_PREFIX))
    store.write_records(path, audiences.AUDIENCE, index, parts)


def _export_products(folder: Path, observations: Observations, result: Result, format: str) -> tables.Estimate:
    """Write the series table from the records of all processes, and return the overall elasticity."""
    paths = [path for path in (folder / "posterior").iterdir() if path.name.startswith("series-")]
    records = np.concatenate([np.load(path) for path in paths])
    records, described = records[np.argsort(records["index"])], audiences.read_audiences(folder / "posterior")
    if not len(records) == len(described) == observations.panel.series.num_rows:
        raise TrainerError("Some processes' results are missing. Put output_dir on storage that all of them share.")
    columns, overall = offers.product_columns(observations, result.shared, records, described)
    write_table(
        tables.series_table(observations, records, columns | result.columns), folder / "tables" / "series", format
    )
    return overall


def _finite(records: Records) -> Records:
    if not all(np.isfinite(records[name]).all() for name in records.dtype.names or ()):
        raise TrainerError(
            "The fit met numbers too large to compute with, so no tables were written. "
            "Look for mistyped units, prices or covariates."
        )
    return records
