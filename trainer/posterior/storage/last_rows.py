"""Each series' last few rows. An update reads its regular prices, runs of zeros and recent values from them."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from trainer.array_types import Indices, Records
from trainer.data.ingest.record_buffer import field_names, records_of
from trainer.data.panel import Rows
from trainer.models.observations import Observations
from trainer.models.pricing.promotions import dip_periods, window_of
from trainer.parallel import in_order
from trainer.posterior.storage import files

PREFIX = "last_rows-"
KEPT = 28  # four weeks of days, and more than any other recent window; promotions may ask for more


def count_kept(observations: Observations) -> int:
    calendar = observations.panel.schema.calendar
    assert calendar is not None
    longest_cut = window_of(calendar) + dip_periods(calendar)
    return max(KEPT, longest_cut if observations.model.config.promotions else 0)


def write_last_rows(folder: Path, part: int, observations: Observations) -> None:
    """For this process's series. A series with fewer rows repeats its first."""
    panel = observations.panel
    if panel.schema.calendar is None:
        return

    def of_series(series: Indices) -> Records:
        rows, counts = panel.rows.take(series), observations.counts(series)
        ends = np.cumsum(counts)
        window = np.maximum(ends[:, None] + np.arange(-count_kept(observations), 0), (ends - counts)[:, None])
        kept = {name: values[window] for name, values in vars(rows).items() if values is not None}
        kept = {name: values for name, values in kept.items() if name != "series" and all(values.shape[1:])}
        tested = np.zeros(len(series), bool) if observations.evidence is None else observations.evidence.tested[series]
        return records_of({"index": series, "tested": tested, **kept})

    dtype = of_series(panel.facts.index[:0]).dtype
    parts = in_order(of_series, observations.own_chunks())
    files.write_records(folder / f"{PREFIX}{part:05d}.npy", dtype, panel.facts.index, parts)


def rows_of(records: Records) -> Rows:
    """The rows that these records hold, one series after another."""
    real = np.diff(records["slot"], append=np.int32(-1)) != 0
    found = {field.name: None for field in fields(Rows)} | {"series": np.repeat(records["index"], real.sum(axis=1))}
    found |= {name: np.empty((int(real.sum()), 0), np.float32) for name in ("covariates", "instruments")}
    found |= {name: records[name][real] for name in field_names(records) if name in found}
    return Rows(**found)  # type: ignore[arg-type]
