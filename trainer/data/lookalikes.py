"""Warnings about text that is probably not spelt as it was meant. It is never changed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainer.data.arrays import factorize, matches, take


def spelling_warnings(name: str, values: pa.Array) -> list[str]:
    """Look for barcodes that a spreadsheet rounded, and values that differ only in case, spaces or encoding."""
    if values.type != pa.string():
        return []
    values, warnings = values.drop_null().unique(), []
    if matches(values, r"^\d[.,]\d+E\+\d\d$").any():
        warnings.append(f"Column {name!r} has ids like 4.01E+12, which a spreadsheet has rounded. Export it as text.")
    plain = values
    if matches(values, r"[^ -~]|  ").any():
        plain = pc.replace_substring_regex(pc.utf8_normalize(values, "NFKC"), r"\s+", " ")
    distinct, codes = factorize(pc.utf8_lower(plain))
    if len(distinct) < len(values):
        alike = take(values, np.flatnonzero(codes == np.argmax(np.bincount(codes) > 1)))
        first, second, *_ = sorted(alike.to_pylist())
        warnings.append(f"Column {name!r} has look-alike values, such as {first!r} and {second!r}. They stay apart.")
    return warnings
