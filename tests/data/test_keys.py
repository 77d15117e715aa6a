import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from trainer.data.keys import KeyIndex, match


def test_ids_match_by_spelling_across_types():
    numbers, texts = pa.table({"id": [7, 12, 4006381333931]}), pa.table({"id": ["12", "007", "4006381333931", None]})
    assert match(texts, numbers, ["id"]).tolist() == [1, -1, 2, -1]
    assert match(numbers, texts, ["id"]).tolist() == [-1, 0, 2]
    assert match(numbers, texts, []).tolist() == [0, 0, 0]


def test_many_ids_of_any_length():
    ids = pa.table({"id": [f"{'x' * (number % 30)}{number}" for number in range(60_000)]})
    order = np.random.default_rng(0).permutation(60_000)
    assert np.array_equal(match(ids.take(order), ids, ["id"]), order)


def test_ids_with_one_hash_stay_distinct(monkeypatch):
    monkeypatch.setattr("trainer.data.keys.hash_ids", lambda ids: np.zeros(len(ids), np.uint64))
    assert match(pa.table({"id": list("cdab")}), pa.table({"id": list("abc")}), ["id"]).tolist() == [2, -1, 0, 1]


pairs = st.lists(
    st.tuples(st.sampled_from([None, -1, 0, 3, 10**13]), st.sampled_from([None, "a", "b"]), st.integers(0, 2))
)


@settings(derandomize=True, database=None, deadline=None)
@given(reference=pairs, batches=st.lists(pairs, max_size=3))
def test_an_index_equals_a_linear_search(reference, batches):
    def table(rows):
        return pa.table({name: [row[column] for row in rows] for column, name in enumerate("xyz")})

    index = KeyIndex(table(reference), ["x", "y", "z"])
    for rows in batches:
        assert index.match(table(rows)).tolist() == [reference.index(row) if row in reference else -1 for row in rows]
