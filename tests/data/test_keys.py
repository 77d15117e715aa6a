import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from trainer.data.keys import KeyIndex, match


def test_ids_match_by_spelling_across_types():
    numbers, texts = pa.table({"id": [7, 12, 4006381333931]}), pa.table({"id": ["12", "007", "4006381333931", None]})
    assert match(texts, numbers, ["id"]).tolist() == [1, -1, 2, -1]
    assert match(numbers, texts, ["id"]).tolist() == [-1, 0, 2]
    assert match(numbers, texts, []).tolist() == [0, 0, 0]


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
