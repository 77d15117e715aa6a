"""Warnings about text that is probably not spelt as it was meant. It is never changed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainer.data.arrow import from_numpy, matches, take
from trainer.data.hashing import Hashes, hash_ids
from trainer.data.parsing.look_alikes import common_spelling


def spelling_warnings(name: str, values: pa.Array) -> list[str]:
    """Look for barcodes that a spreadsheet rounded, and values that differ only in case, spacing or width."""
    if values.type != pa.string():
        return []
    values, warnings = values.drop_null(), []
    odd = values.filter(from_numpy(matches(values, r"[^ -~]|  |\.0+$|E\+")))
    if matches(odd, r"^\d[.,]\d+E\+\d\d$").any():
        warnings.append(f"Column {name!r} has ids like 4.01E+12, which a spreadsheet has rounded. Export it as text.")
    plain = values
    if len(odd):
        plain = pc.replace_substring_regex(pc.utf8_normalize(values, "NFKC"), r"\s+", " ")
        plain = common_spelling(plain)
    looks = hash_ids(pc.utf8_lower(plain))
    if _count(looks) < _count(spellings := hash_ids(values)):
        rows = np.unique(spellings, return_index=True)[1]
        kinds, counts = np.unique(looks[rows], return_counts=True)
        first, second, *_ = sorted(take(values, rows[looks[rows] == kinds[counts.argmax()]]).to_pylist())
        warnings.append(f"Column {name!r} has look-alike values, such as {first!r} and {second!r}. They stay apart.")
    return warnings


def _count(hashes: Hashes) -> int:
    """Sorting millions of hashes is several times faster than a hash table of their texts."""
    return int(np.count_nonzero(np.diff(np.sort(hashes))))
