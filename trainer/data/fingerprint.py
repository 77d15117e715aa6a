"""Hashes of rows that can be summed, so that a table's fingerprint does not depend on their order."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trainer.data.arrays import to_numpy, whole

Hashes = NDArray[np.uint64]


def mix(hashes: Hashes) -> Hashes:
    """Scramble in place."""
    hashes *= np.uint64(0x9E3779B97F4A7C15)
    hashes ^= hashes >> np.uint64(32)
    return hashes


def hash_columns(columns: Sequence[NDArray[np.generic]]) -> Hashes:
    """One hash a row, of the columns' bits."""
    hashes = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        hashes += column.view(f"u{column.itemsize}")
        mix(hashes)
    return mix(hashes)


def hash_ids(ids: pa.Array | pa.ChunkedArray) -> Hashes:
    """One hash an id, of its spelling."""
    ids = whole(ids)
    pieces = [_hash_texts(ids.slice(start, 1 << 16).cast(pa.string())) for start in range(0, len(ids), 1 << 16)]
    return np.concatenate([np.empty(0, np.uint64), *pieces])


def digest(description: object, arrays: Sequence[Hashes]) -> str:
    hasher = hashlib.sha256(repr(description).encode())
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).data)
    return hasher.hexdigest()[:32]


def _hash_texts(texts: pa.Array) -> Hashes:
    lengths = to_numpy(pc.binary_length(texts)).astype(np.int64)
    stops = np.cumsum(lengths)
    if stops[-1] == 0:
        return np.zeros(len(texts), np.uint64)
    letters = np.frombuffer(pa.concat_arrays([texts.drop_null()]).buffers()[2], np.uint8, stops[-1])
    positions = np.arange(stops[-1]) - np.repeat(stops - lengths, lengths)
    sums = np.append(np.uint64(0), np.cumsum(hash_columns([positions, letters])))
    return sums[stops] - sums[stops - lengths]
