"""Ids and attributes as the columns of a regression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from trainer.array_types import Mask
from trainer.data.arrow import factorize, from_texts, is_text, table_of, to_numpy
from trainer.data.ids import match
from trainer.data.parsing.column_roles import plain_attributes
from trainer.data.parsing.numbers import as_quantities
from trainer.data.schema import Schema
from trainer.errors import InputError

MAX_LEVELS = 50_000  # the commonest of a column
MAX_LEVELS_UNSURVEYED = 300  # as runs of format 2 have it
LOG_RATIO = 5.0  # a quantity whose largest value is this many times its smallest, such as a size, counts by its log


class Encoded(NamedTuple):
    columns: sparse.csr_array  # row x feature
    unknown: Mask  # the row does not say
    novel: Mask  # it gives a value that has no column


@dataclass(frozen=True)
class Levels:
    """An effect for each value that several series have."""

    attribute: str
    values: tuple[str, ...]

    @property
    def labels(self) -> tuple[str, ...]:
        return self.values

    def encode(self, column: pa.ChunkedArray) -> Encoded:
        given, known = (table_of({"value": each}, len(each)) for each in (_as_text(column), from_texts(self.values)))
        at, unknown = match(given, known, ["value"]), to_numpy(column.is_null())
        rows = np.flatnonzero(at >= 0)
        ones = sparse.csr_array((np.ones(len(rows)), (rows, at[rows])), (len(at), len(self.values)))
        return Encoded(ones, unknown, (at < 0) & ~unknown)


@dataclass(frozen=True)
class Slope:
    """One effect for each sd of a quantity. It is not carried beyond the values that were fitted."""

    attribute: str
    logged: bool
    low: float
    high: float
    centre: float
    scale: float

    @property
    def labels(self) -> tuple[str, ...]:
        return (f"times {np.exp(self.scale):.3g}" if self.logged else f"plus {self.scale:.3g}",)

    def encode(self, column: pa.ChunkedArray) -> Encoded:
        numbers = as_quantities(column.combine_chunks())
        if is_text(numbers.type) and numbers.null_count < len(numbers):
            words = (word for word in numbers.unique().drop_null() if is_text(as_quantities(pa.array([word])).type))
            raise InputError(
                f"The attribute {self.attribute!r} was a number in the fit, and is {str(next(words, ''))!r} here. "
                "Give a number, or leave the cell empty."
            )
        values = np.clip(to_numpy(numbers.cast(pa.float64()), np.nan), self.low, self.high)
        scaled = ((np.log(values) if self.logged else values) - self.centre) / self.scale
        return Encoded(sparse.csr_array(np.nan_to_num(scaled)[:, None]), np.isnan(values), np.zeros(len(values), bool))


Feature = Levels | Slope


def features_of(series: pa.Table, schema: Schema) -> list[Feature]:
    """A number may be a quantity or a code, so it gets a slope, and also levels where its values repeat."""
    features: list[Feature] = []
    most = MAX_LEVELS if schema.survey else MAX_LEVELS_UNSURVEYED
    for name in schema.survey.crossed if schema.survey else schema.columns.attributes:
        column = series[name]
        numeric = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        texts, codes = factorize(_as_text(column))
        counts = np.bincount(codes[codes >= 0], minlength=len(texts))
        if np.count_nonzero(counts) < 2:
            continue
        common = [at for at in np.argsort(-counts, kind="stable")[:most] if counts[at] > 1]
        quantity = numeric and name in plain_attributes(schema.columns) and len(texts) > 2
        if quantity:
            values = to_numpy(column.drop_null().cast(pa.float64()))
            low, high = float(values.min()), float(values.max())
            logged = low > 0 and high > LOG_RATIO * low
            values = np.log(values) if logged else values
            features.append(Slope(name, logged, low, high, float(values.mean()), float(values.std())))
        if common and not (quantity and 2 * counts[common].sum() < counts.sum()):
            features.append(Levels(name, tuple(sorted(texts[at].as_py() for at in common))))
    return features


def encode(feature: Feature, table: pa.Table) -> Encoded:
    """A table without the attribute says nothing of it."""
    if feature.attribute in table.column_names:
        return feature.encode(table[feature.attribute])
    return feature.encode(pa.chunked_array([pa.nulls(table.num_rows, pa.string())]))


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    """Arrow spells 12.0 as 12, so a number matches itself whatever its type."""
    return column.combine_chunks().cast(pa.string())
