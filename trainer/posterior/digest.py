"""What a run keeps of its data, so that it can forecast and be checked without them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trainer.models.observations import ModelRows, Observations

SAMPLED_SERIES = 400
SAMPLED_ROWS = 200_000
MAX_ROWS_A_SERIES = 2_500


@dataclass(frozen=True)
class Sample:
    """The rows of a seeded sample of series, sorted by series and slot."""

    series: NDArray[np.integer]
    slot: NDArray[np.integer]
    units: NDArray[np.floating]  # in the user's unit
    price: NDArray[np.floating]  # 1 in a table without prices
    columns: NDArray[np.floating]  # of the model's terms by row
    offset: NDArray[np.floating]
    censored: NDArray[np.bool_]


@dataclass(frozen=True)
class SharedDigest:
    slot_count: NDArray[np.floating]  # group x slot: rows observed
    slot_totals: NDArray[np.floating]  # group x slot x row column: their sums of the model's columns by row
    sample: Sample


@dataclass(frozen=True)
class Digest:
    shared: SharedDigest
    constant_units: NDArray[np.bool_]  # for each of this process's series


def own_digest(observations: Observations) -> Digest:
    """One pass over this process's rows."""
    group, slots, panel = observations.tree.group, observations.slots, observations.panel
    totals = np.zeros((1 + observations.row_width, (group.max() + 1) * slots), np.float32)
    wanted = np.clip(SAMPLED_ROWS * len(group) // panel.audit.rows_used, 50, SAMPLED_SERIES)
    sampled = np.zeros(len(group), bool)
    sampled[np.random.default_rng(0).choice(len(group), min(wanted, len(group)), replace=False)] = True

    constant, samples = [np.zeros(0, bool)], [_empty_sample(observations.row_width)]
    for series in observations.own_chunks():
        rows = observations.of(series)
        starts = np.cumsum(rows.counts) - rows.counts
        constant.append(np.minimum.reduceat(rows.units, starts) == np.maximum.reduceat(rows.units, starts))
        first = int(group[series].min())
        cell = np.repeat((group[series] - first).astype(np.int64) * slots, rows.counts) + rows.slot
        for total, weights in zip(totals, (None, *rows.columns.T), strict=True):
            sums = np.bincount(cell, weights)
            total[first * slots :][: len(sums)] += sums
        for at in np.flatnonzero(sampled[series]):
            kept = np.sort(np.random.default_rng(series[at]).permutation(rows.counts[at])[:MAX_ROWS_A_SERIES])
            samples.append(_sample(rows, starts[at] + kept, series[at], observations.model.unit))
    by_slot = totals.T.reshape(-1, slots, len(totals))
    return Digest(SharedDigest(by_slot[..., 0], by_slot[..., 1:], _join(samples)), np.concatenate(constant))


def merge_digests(parts: list[SharedDigest]) -> SharedDigest:
    counts, totals = (np.sum([getattr(part, name) for part in parts], axis=0) for name in ("slot_count", "slot_totals"))
    return SharedDigest(counts, totals, _join([part.sample for part in parts]))


def _sample(rows: ModelRows, kept: NDArray[np.integer], series: int, unit: float) -> Sample:
    nothing = np.zeros(len(kept), np.float32)
    return Sample(
        series=np.full(len(kept), series, np.int32),
        slot=rows.slot[kept],
        units=rows.units[kept] * np.float32(unit),
        price=np.exp(nothing if rows.log_price is None else rows.log_price[kept]),
        columns=rows.columns[kept],
        offset=nothing if rows.offset is None else rows.offset[kept],
        censored=nothing > 0 if rows.censored is None else rows.censored[kept],
    )


def _empty_sample(width: int) -> Sample:
    integers, floats = np.zeros(0, np.int32), np.zeros(0, np.float32)
    return Sample(integers, integers, floats, floats, floats.reshape(0, width), floats, floats > 0)


def _join(samples: list[Sample]) -> Sample:
    fields = {name: np.concatenate([vars(sample)[name] for sample in samples]) for name in vars(samples[0])}
    order = np.argsort(fields["series"], kind="stable")
    return Sample(**{name: values[order] for name, values in fields.items()})
