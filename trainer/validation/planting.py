"""Real sales, thinned as if a known elasticity had met an unrelated price path.

Each unit sold is kept with probability (price / the series' lowest price) ^ elasticity. The mean of what is left is the
real demand times that factor, so the planted elasticity is the whole truth about the planted price, while the drift,
spikes and promotions around it are real.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from trainer.array_types import Floats
from trainer.config import Columns, ModelConfig, ReadOptions
from trainer.data.arrow import from_numpy, from_texts, take
from trainer.data.formats.part import fold
from trainer.data.hierarchy import build_tree
from trainer.data.limits import MAX_COVARIATES
from trainer.models.likelihoods import LIKELIHOODS
from trainer.validation.price_paths import real_path, unrelated_path, usual_log_price
from trainer.validation.sample import Sample

# Typical of groceries, and off the default prior's -2, so that a fit gains little by repeating its prior.
TYPICAL_ELASTICITY, GROUP_SPREAD, SERIES_SPREAD = -1.8, 0.3, 0.4
WEAKEST_ELASTICITY = -0.1  # thinning can only take sales away


@dataclass(frozen=True)
class Planted:
    """A sales table, how to read it, and the elasticity of each series of the sample."""

    sales: pa.Table
    columns: Columns
    reading: ReadOptions
    elasticity: Floats


def plant(sample: Sample, model: ModelConfig, rng: Generator) -> Planted:
    """`model` is the one that the real sales get, with its likelihood chosen."""
    schema, rows = sample.schema, sample.rows
    assert schema.calendar is not None
    path = unrelated_path(rows, schema.calendar.length, rng)
    elasticity = _elasticities(sample, model.elasticity_level, rng)
    lowest = np.minimum.reduceat(path, np.flatnonzero(np.diff(rows.series, prepend=-1)))
    share = np.exp(elasticity[rows.series] * (path - lowest[rows.series]))
    units = _thinned(rows.units, share, LIKELIHOODS[model.likelihood].scale_free, rng)

    table = _context(sample)
    roles = {
        "time": schema.calendar.times(rows.slot),
        "units": from_numpy(units),
        "price": from_numpy(np.exp(usual_log_price(rows) + path)),
    }
    if rows.availability is not None:
        roles["availability"] = from_numpy(rows.availability)
    names = {role: _add(table, role, values) for role, values in roles.items()}
    covariates = [*schema.columns.covariates]
    for name, values in _real_prices(sample).items():
        if np.ptp(values) > 0 and len(covariates) < MAX_COVARIATES:
            covariates.append(_add(table, name, from_numpy(values)))
    keys = {key: getattr(schema.columns, key) for key in ("series", "hierarchy", "market", "attributes")}
    columns = replace(Columns(**keys, covariates=covariates), **names)  # type: ignore[arg-type]

    sales = pa.Table.from_arrays(list(table.values()), list(table))
    if schema.zeros_omitted:  # the export that left out the real zeros would have left these out too
        return Planted(sales.filter(from_numpy(units > 0)), columns, ReadOptions(zeros="omitted"), elasticity)
    return Planted(sales, columns, ReadOptions(zeros="recorded"), elasticity)


def _elasticities(sample: Sample, level: str, rng: Generator) -> Floats:
    """They differ down to `level`, the finest at which the model is asked to tell them apart."""
    tree = build_tree(sample.series, sample.schema.columns.hierarchy)
    nodes = tree.group if level == "series" else tree.nodes()[tree.names.index(level)]
    drawn = rng.normal(TYPICAL_ELASTICITY, GROUP_SPREAD, nodes.max() + 1)[nodes]
    return np.minimum(rng.normal(drawn, SERIES_SPREAD) if level == "series" else drawn, WEAKEST_ELASTICITY)


def _thinned(units: Floats, share: Floats, weights: bool, rng: Generator) -> np.ndarray:
    """Weights and volumes have no items to keep or drop, so they are scaled."""
    if weights or (units != np.rint(units)).any():
        return units * share
    return rng.binomial(units.astype(np.int64), share)


def _context(sample: Sample) -> dict[str, pa.Array]:
    """The columns that planting leaves alone: those that describe a series, and the covariates."""
    table = {}
    for spec, values in zip(sample.schema.covariates, sample.rows.covariates.T, strict=True):
        if spec.levels is None:
            table[spec.name] = from_numpy(values.astype(np.float64) * spec.scale + spec.centre)
        else:
            table[spec.name] = take(from_texts(spec.levels), values.astype(np.int32))
    series = from_numpy(sample.rows.series)
    return table | {name: sample.series[name].take(series) for name in sample.series.column_names}


def _real_prices(sample: Sample) -> dict[str, Floats]:
    """The real price still moves sales, so it stays as a covariate, and so does its cut from the regular price."""
    rows = sample.rows
    prices = {"real_price": real_path(rows)}
    if rows.log_price is not None and rows.log_regular_price is not None:
        prices["real_cut"] = np.nan_to_num(rows.log_regular_price - rows.log_price).clip(min=0)
    return prices


def _add(table: dict[str, pa.Array], name: str, values: pa.Array) -> str:
    """Add a column under a name that no reader could take for one of the user's, and return that name."""
    name = _unused(name, [fold(taken) for taken in table])
    table[name] = values
    return name


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}2", taken) if fold(name) in taken else name
