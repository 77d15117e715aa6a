"""Ids: cleaning them, numbering them as they stream past, and finding them in another table."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trainer.data.arrays import factorize, from_numpy, matches, spread, take, to_numpy, trim, whole
from trainer.data.hashing import Hashes, HashTable, hash_ids

_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"
_FEW_IDS = 50_000  # below this many, a batch repeats them enough to be worth a dictionary
_DIRECT_IDS = 1 << 23  # integers below this are looked up by position, without hashing


def clean_ids(values: pa.Array) -> pa.Array:
    """Ids as int64 or as text without surrounding spaces; null where empty."""
    if pa.types.is_floating(values.type):
        numbers = to_numpy(values.cast(pa.float64()), np.nan)
        values = from_numpy(numbers, ~np.isnan(numbers))
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
        try:
            return values.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
    texts = trim(values.cast(pa.string()))
    filled = to_numpy(pc.binary_length(texts)) > 0
    return texts if filled.all() else take(texts, np.where(filled, np.arange(len(texts)), -1))


def as_integers(ids: pa.Array) -> pa.Array:
    """Text ids as integers if every one of them would be spelt the same again; otherwise unchanged."""
    if ids.type == pa.string() and ids.null_count < len(ids) and matches(ids.drop_null(), _PLAIN_INTEGER).all():
        return ids.cast(pa.int64())
    return ids


def sort_ranks(ids: pa.Array) -> NDArray[np.int64]:
    """Each id's rank: integers by value, however they are stored, and nulls last."""
    return to_numpy(pc.rank(as_integers(ids), tiebreaker="dense")).astype(np.int64)


class Codebook:
    """Numbers the distinct ids of one column from 0, in a way that depends only on the batches seen."""

    def __init__(self) -> None:
        self.values: pa.Array = pa.nulls(0, pa.int64())
        self._direct: NDArray[np.int32] | None = np.empty(0, np.int32)  # until an id is too large, or text
        self._table = HashTable()

    def __len__(self) -> int:
        return len(self.values)

    def encode(self, column: pa.Array | pa.ChunkedArray, *, grow: bool = True) -> NDArray[np.int32]:
        """Each row's code: -1 where the id is empty, and -2 where it is new and the book may not grow."""
        column = whole(column)
        if not pa.types.is_integer(column.type) and (pa.types.is_dictionary(column.type) or len(self) < _FEW_IDS):
            dictionary, indices = factorize(column)
            return spread(self._encode_ids(clean_ids(dictionary), grow), indices, -1)
        return self._encode_ids(clean_ids(column), grow)

    def _encode_ids(self, ids: pa.Array, grow: bool) -> NDArray[np.int32]:
        if ids.null_count or len(ids) == 0:
            codes = np.full(len(ids), -1, np.int32)
            if ids.null_count < len(ids):
                codes[to_numpy(ids.is_valid())] = self._encode_ids(ids.drop_null(), grow)
            return codes
        if self._direct is not None and ids.type == pa.int64():
            numbers = to_numpy(ids)
            if (largest := int(numbers.view(np.uint64).max())) < _DIRECT_IDS:
                return self._encode_direct(self._direct, numbers, largest, grow)
        kind = pa.string() if pa.string() in (ids.type, self.values.type) else pa.int64()
        if self._direct is not None or kind != self.values.type:
            known, self.values = self.values.cast(kind), pa.nulls(0, kind)
            self._direct, self._table = None, HashTable()
            self._encode_hashed(known, _keys(known), grow=True)
        ids = ids.cast(kind)
        return self._encode_hashed(ids, _keys(ids), grow)

    def _encode_direct(
        self, direct: NDArray[np.int32], ids: NDArray[np.int64], largest: int, grow: bool
    ) -> NDArray[np.int32]:
        if largest >= len(direct):
            self._direct = direct = np.pad(direct, (0, largest + 1 - len(direct)), constant_values=-2)
        codes = direct.take(ids)
        if not grow or codes.min() >= 0:
            return codes
        unseen = np.zeros(len(direct), np.bool_)
        unseen[ids[codes < 0]] = True
        new = np.flatnonzero(unseen)
        direct[new] = np.arange(len(self), len(self) + len(new))
        self.values = pa.concat_arrays([self.values, from_numpy(new)])
        return direct.take(ids)

    def _encode_hashed(self, ids: pa.Array, keys: Hashes, grow: bool) -> NDArray[np.int32]:
        codes = self._table.find(keys)
        missing = np.flatnonzero(codes < 0)
        if grow and len(missing):
            new = missing[np.sort(np.unique(keys[missing], return_index=True)[1])]
            self._table.add(keys[new])
            self.values = pa.concat_arrays([self.values, take(ids, new)])
            codes[missing] = self._table.find(keys[missing])
        else:
            codes[missing] = -2
        # Should two texts ever share a hash, the second moves on to the next key.
        if ids.type == pa.string() and (clash := to_numpy(pc.not_equal(take(self.values, codes), ids))).any():
            codes[clash] = self._encode_hashed(ids.filter(from_numpy(clash)), keys[clash] + np.uint64(1), grow)
        return codes


def _keys(ids: pa.Array) -> Hashes:
    return hash_ids(ids) if ids.type == pa.string() else to_numpy(ids).view(np.uint64)


class Combinations:
    """Numbers the distinct combinations of several columns' codes, each of which is at least -1."""

    def __init__(self, width: int) -> None:
        self._pairs = [Codebook() for _ in range(width - 1)]

    def encode(self, codes: Sequence[NDArray[np.int32]], *, grow: bool = True) -> NDArray[np.int32]:
        """Each row's combination; negative where it is new and may not be added."""
        combined = codes[0]
        for book, column in zip(self._pairs, codes[1:], strict=True):
            combined = book.encode(from_numpy((combined.astype(np.int64) << 32) + (column + 2)), grow=grow)
        return combined


class KeyIndex:
    """Finds rows of `reference` by the columns `names`. Build it once to match many batches."""

    def __init__(self, reference: pa.Table, names: Sequence[str]) -> None:
        self._books = {name: Codebook() for name in names}
        self._combinations = Combinations(len(self._books))
        codes = self._encode(reference, grow=True)
        self._rows = np.full(codes.max(initial=0) + 1, -1, np.int32)
        self._rows[codes[::-1]] = np.arange(len(codes))[::-1]

    def match(self, table: pa.Table) -> NDArray[np.int32]:
        """For each row of `table`, the first row of the reference with the same ids, or -1."""
        return spread(self._rows, np.maximum(self._encode(table, grow=False), -1), -1)

    def _encode(self, table: pa.Table, grow: bool) -> NDArray[np.int32]:
        if not self._books:
            return np.zeros(table.num_rows, np.int32)
        codes = [book.encode(table[name], grow=grow) + 1 for name, book in self._books.items()]
        return self._combinations.encode(codes, grow=grow)


def match(table: pa.Table, reference: pa.Table, names: Sequence[str]) -> NDArray[np.int32]:
    """For each row of `table`, the first row of `reference` with the same ids, or -1.

    Ids are compared as they are spelt: the text `12` is the integer 12, but `007` is not 7. Empty matches empty.
    """
    return KeyIndex(reference, names).match(table)
