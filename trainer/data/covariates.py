"""Covariates: telling numbers from text, and coding both."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.data.arrays import factorize, is_text, matches, spread, trim
from trainer.data.hierarchy import EMPTY_LABEL
from trainer.data.keys import clean_ids
from trainer.data.limits import MAX_COVARIATE_LEVELS
from trainer.data.numbers import FALSE, MISSING, TRUE, is_number
from trainer.data.schema import Covariate
from trainer.data.table import Batch, InputTable
from trainer.errors import InputError

_FEW_LEVELS = 12


def find_levels(table: InputTable, name: str) -> tuple[str, ...] | None:
    """The sorted levels of a text column, or None for one of numbers or flags.

    A few words among many numbers are mistakes in a numeric column, to be reported when their rows are read.
    """
    values: set[str] = set()
    numbers: set[str] = set()
    for distinct in table.distinct(name):
        if not is_text(distinct.type) and not values:
            return None
        texts = trim(distinct.cast(pa.string())).drop_null().slice(0, 2 * MAX_COVARIATE_LEVELS)
        spelt = np.array(texts.to_pylist(), object)
        values.update(spelt)
        numbers.update(spelt[is_number(texts) | matches(texts, f"{TRUE}|{FALSE}|{MISSING}")])
        if len(values) > MAX_COVARIATE_LEVELS:
            break
    words = values - numbers
    if not words:
        are_codes = all(value.isdigit() for value in values) and not values <= {"0", "1"}
        if not (are_codes and table.is_typed(name) and len(values) <= MAX_COVARIATE_LEVELS):
            return None
    elif len(numbers) > max(_FEW_LEVELS, 4 * len(words)):
        return None
    if len(values) > MAX_COVARIATE_LEVELS:
        raise InputError(
            f"{table.label}, column {name!r} has over {MAX_COVARIATE_LEVELS} different values, the limit for a text "
            "covariate. Group them, or move the column to data.columns.hierarchy or data.columns.series."
        )
    return tuple(sorted({*values, EMPTY_LABEL} - {""}))


def level_codes(batch: Batch, name: str, levels: Sequence[str]) -> NDArray[np.float64]:
    """Each row's index into `levels`, or -1. An empty cell is a level of its own."""
    dictionary, indices = factorize(batch.columns[name])
    known = {level: code for code, level in enumerate(levels)}
    texts = clean_ids(dictionary).cast(pa.string()).to_pylist()
    codes = np.array([known.get(text or EMPTY_LABEL, -1) for text in texts], np.float64)
    return spread(codes, indices, known.get(EMPTY_LABEL, -1))


def encode_covariates(
    values: NDArray[np.float64], read_as: Sequence[Covariate], coded_as: Sequence[Covariate]
) -> NDArray[np.float32]:
    """Centre and scale the numbers, and turn indices into the levels read into indices into the levels kept."""
    encoded = np.empty(values.shape, np.float32)
    for column, (read, coded) in enumerate(zip(read_as, coded_as, strict=True)):
        if read.levels is None or coded.levels is None:
            encoded[:, column] = (values[:, column] - coded.centre) / coded.scale
        else:
            kept = {level: code for code, level in enumerate(coded.levels)}
            codes = np.array([kept.get(level, -1) for level in read.levels])
            encoded[:, column] = spread(codes, values[:, column].astype(np.int32), -1)
    return encoded
