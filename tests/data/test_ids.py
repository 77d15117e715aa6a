import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.tables import HEADER, own_rows, read, sales, save
from trainer.data.ids import KeyIndex, match, mismatch_example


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
    monkeypatch.setattr("trainer.data.ids.hash_ids", lambda ids: np.zeros(len(ids), np.uint64))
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


def test_whole_numbers_match_however_an_export_wrote_them():
    later = pa.table({"id": ["100.0", "100,00", "1e+05", "100.5", "0100"]})
    assert match(later, pa.table({"id": [100_000, 100]}), ["id"]).tolist() == [1, 1, 0, -1, -1]
    assert match(pa.table({"id": [1, 2]}), pa.table({"id": ["1.0", "2.0", "1"]}), ["id"]).tolist() == [2, 1]
    example = mismatch_example(later[4:], pa.table({"id": [100]}), ["id"])
    assert "'0100'" in example and "'100'" in example


def test_files_of_one_source_may_differ_in_writing_whole_numbers(tmp_path):
    save(tmp_path, f"{HEADER}\n100,3,1,5,2", "a.csv")
    save(tmp_path, f"{HEADER}\n100.0,3.0,2,5,2", "b.csv")
    assert read(tmp_path).series.to_pylist() == [{"product": 100, "category": 3}]


@pytest.mark.parametrize(
    "twin", ["cafe\u0301 no-1", "café\xa0no-1", "\ufeffcafé no\u200b\u20111", "café\u202fno-1\xa0"]
)
def test_names_that_look_the_same_are_the_same(twin):
    names, columns = [twin, "café no-1", twin], {"covariates": ["shelf"]}
    panel = read(sales(product=names, category=names, shelf=names), columns=columns)
    assert panel.series.to_pylist() == [{"product": names[1], "category": names[1]}]
    assert (panel.schema.covariates[0].levels, panel.audit.warnings) == ((names[1],), ())
    assert own_rows(panel).covariates.ravel().tolist() == [0, 0, 0]
    assert match(pa.table({"product": [twin]}), panel.series, ["product"]).tolist() == [0]
    assert read(sales(product=[twin])).series["product"].to_pylist() == [twin.strip()]
