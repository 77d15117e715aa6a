from tests.data.tables import read, sales
from trainer.data.hierarchy import build_tree


def test_a_node_is_its_whole_path():
    table = sales(
        product=list("abcde"), aisle=["tea", "milk", "milk", "tea", None], shelf=["other", "other", "oat", "other", "x"]
    )
    series = read(table, columns={"hierarchy": ["aisle", "shelf"]}).series
    tree = build_tree(series, ["aisle", "shelf"])
    assert series["product"].to_pylist() == list("cbade")
    assert tree.names == ("global", "aisle", "shelf")
    assert tree.labels == (["global"], ["milk", "tea", "(empty)"], ["oat", "milk / other", "tea / other", "x"])
    assert [parents.tolist() for parents in tree.parents] == [[0, 0, 0], [0, 0, 1, 2]]
    assert tree.group.tolist() == [0, 1, 2, 2, 3]
    assert [keys.shape for keys in tree.keys] == [(1, 0), (3, 1), (4, 2)]


def test_a_level_may_repeat_a_series_column():
    table = sales(store=[1, 1, 2, 2], product=list("baab"))
    series = read(table, columns={"series": ["store", "product"], "hierarchy": ["product"]}).series
    assert series.to_pydict() == {"store": [1, 2, 1, 2], "product": list("aabb")}
    assert build_tree(series, ["product"]).group.tolist() == [0, 0, 1, 1]


def test_no_hierarchy_is_one_group():
    tree = build_tree(read(sales(product=["a", "b"])).series, [])
    assert (tree.group.tolist(), tree.parents, tree.labels) == ([0, 0], (), (["global"],))
