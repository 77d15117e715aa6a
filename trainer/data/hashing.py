"""Hashes of rows and ids, and a hash table, a whole array at a time.

Arrow rebuilds its hash tables on every call, which for a million ids costs more than the rest of reading a batch.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trainer.data.arrow import whole
from trainer.data.growing import appended

Hashes = NDArray[np.uint64]
_AT_ONCE = 1 << 16  # ids whose intermediate arrays stay in a processor's cache
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BYTE_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def hash_columns(columns: Sequence[NDArray[np.generic]]) -> Hashes:
    """One hash a row, of the columns' bits. Their sum identifies the rows whatever their order."""
    hashes = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        hashes += column.view(f"u{column.itemsize}")
        _mix(hashes)
    return _mix(hashes)


def hash_ids(ids: pa.Array | pa.ChunkedArray) -> Hashes:
    """One hash an id, of its spelling, taken eight bytes at a time."""
    if len(ids) == 0:
        return np.empty(0, np.uint64)
    if len(ids) > _AT_ONCE:
        return np.concatenate([hash_ids(ids[start : start + _AT_ONCE]) for start in range(0, len(ids), _AT_ONCE)])
    texts = whole(ids).cast(pa.string())
    offsets = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    padded = (texts.buffers()[2] or pa.py_buffer(b""))[offsets[0] : offsets[-1]].to_pybytes() + bytes(8)
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts, left = offsets[:-1] - offsets[0], np.diff(offsets)
    hashes = _mix(left.astype(np.uint64))
    rows: slice | NDArray[np.intp] = slice(None)
    while len(left):
        hashes[rows] = _mix(_mix(hashes[rows] + (words[starts] & _BYTE_MASKS.take(left, mode="clip"))))
        starts, left = starts + 8, left - 8
        if not (longer := left > 0).all():
            rows = np.flatnonzero(longer) if isinstance(rows, slice) else rows[longer]
            starts, left = starts[longer], left[longer]
    return hashes


def digest(description: object, arrays: Sequence[Hashes]) -> str:
    hasher = hashlib.sha256(repr(description).encode())
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).data)
    return hasher.hexdigest()[:32]


class HashTable:
    """Numbers distinct 64-bit keys in the order they are added. Open addressing, at most a third full."""

    def __init__(self) -> None:
        self._keys, self._size = np.empty(0, np.uint64), 0
        self._slots = np.full(2, -1, np.int32)

    def find(self, keys: Hashes) -> NDArray[np.int32]:
        """Each key's number, or -1."""
        if self._size == 0:
            return np.full(len(keys), -1, np.int32)
        places = self._homes(keys)
        codes = self._slots.take(places)
        rows = np.flatnonzero((self._keys.take(codes) != keys) & (codes >= 0))
        while len(rows):
            places[rows] += 1
            codes[rows] = found = self._slots.take(places[rows], mode="wrap")
            rows = rows[(self._keys.take(found) != keys[rows]) & (found >= 0)]
        return codes

    def add(self, keys: Hashes) -> None:
        """The keys must be distinct and new."""
        first, self._keys = self._size, appended(self._keys, self._size, keys)
        self._size += len(keys)
        if 3 * self._size > len(self._slots):
            first, self._slots = 0, np.full(1 << (3 * self._size).bit_length(), -1, np.int32)
        codes, places = np.arange(first, self._size), self._homes(self._keys[first : self._size])
        while len(codes):
            free = self._slots[places] < 0
            self._slots[places[free]] = codes[free]
            waiting = self._slots[places] != codes
            codes, places = codes[waiting], (places[waiting] + 1) % len(self._slots)

    def _homes(self, keys: Hashes) -> NDArray[np.int64]:
        return (_mix(keys.copy()) * _GOLDEN >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)


def _mix(hashes: Hashes) -> Hashes:
    """Scramble in place."""
    hashes *= _GOLDEN
    hashes ^= hashes >> np.uint64(32)
    return hashes
