import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.data.tables import content, own_rows, read, read_together, sales
from trainer.errors import InputError, TrainerError

COLUMNS = {"series": ["store", "product"], "covariates": ["heat", "shelf"]}


def shuffled(products=100, periods=30):
    random = np.random.default_rng(0)
    store, product, day = (axis.ravel() for axis in np.indices((3, products, periods)))
    table = pa.table(
        {
            "store": store,
            "product": np.char.add("p", product.astype(str)),
            "category": (product % 10 == 0).astype(int),
            "time_period": np.datetime64("2024-01-01") + day,
            "units_sold": random.poisson(3, len(day)),
            "price": random.integers(0, 50, len(day)) / 10,
            "heat": random.normal(1e6, 3, len(day)),
            "shelf": random.choice(["top", "middle", "floor"], len(day)),
        }
    )
    return table.take(random.permutation(len(day)))


def description(panel):
    return panel.schema, panel.series, panel.audit, panel.fingerprint


@pytest.mark.parametrize("options", [{}, {"aggregate": "week"}])
def test_shares_on_disk_add_up_to_the_whole_in_memory(tmp_path, options):
    table = shuffled()
    whole = read(table.sort_by("time_period"), columns=COLUMNS, options=options)
    keywords = {"columns": COLUMNS, "options": options, "memory_bytes": 20_000, "cache_dir": tmp_path / "cache"}
    shares = read_together(table, 3, **keywords)
    assert (tmp_path / "cache").is_dir()
    assert all(description(share) == description(whole) for share in shares)
    assert [len(share.facts.index) for share in shares] == [100, 100, 100]
    assert sorted(row for share in shares for row in content(share)) == sorted(content(whole))
    with pytest.raises(KeyError):
        shares[0].rows.take(shares[1].facts.index)


def test_a_process_may_own_nothing():
    panel = read_together(sales(price=[1, 2]), 2)[1]
    assert (panel.series.num_rows, len(panel.facts.index), len(own_rows(panel).log_price)) == (1, 0, 0)


def test_memory_stays_within_the_budget(tmp_path):
    table, budget = shuffled(products=600, periods=150), 3_000_000

    def peak(**keywords):
        tracemalloc.start()
        read(table, columns=COLUMNS, **keywords).rows.close()
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(memory_bytes=budget, cache_dir=tmp_path) < budget < peak() / 4
    assert list(tmp_path.iterdir()) == []


def test_faults_are_found_across_batches():
    table = shuffled().filter(pc.field("price") > 0)
    with pytest.raises(InputError, match=f"row 1 and row {table.num_rows + 1}:"):
        read(pa.concat_tables([table, table[:1]]), columns=COLUMNS, memory_bytes=1)
    moved = table[:1].set_column(2, "category", pa.array([5]))
    with pytest.raises(InputError, match=f"row {table.num_rows + 1}, column 'category'.*, row 1\\."):
        read(pa.concat_tables([table, moved]), columns=COLUMNS, memory_bytes=1)


def test_an_unusable_cache_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TrainerError, match=r"cluster\.cache_dir"):
        read(sales(price=[1, 2]), memory_bytes=1, cache_dir=tmp_path / "file")


def test_nothing_after_the_origin_reaches_the_panel():
    table = sales(product=list("aaab"), heat=[1, 3, 50, 70], shelf=list("xyzz"), units_sold=[2, 8, 0.5, 99])
    columns = {"covariates": ["heat", "shelf"]}
    early, cut = read(table, columns=columns, before=2), read(table[:2], columns=columns)
    assert (early.schema, early.series, early.fingerprint) == (cut.schema, cut.series, cut.fingerprint)
    assert content(early) == content(cut)
    assert early.audit.dropped == {"held_out": 2}
    with pytest.raises(InputError, match="no row is left"):
        read(table, before=0)


def test_history_is_coded_like_the_fit():
    columns = {"covariates": ["heat", "shelf"]}
    schema = read(sales(time_period=[10, 12], heat=[1, 3], shelf=["x", "y"]), columns=columns).schema
    panel = read(sales(time_period=[6, 20], heat=[2, 7], shelf=["y", "z"]), columns=columns, like=schema)
    assert panel.schema is schema
    assert (own_rows(panel).slot.tolist(), own_rows(panel).covariates.tolist()) == ([-2, 5], [[0, 1], [5, -1]])


@pytest.mark.parametrize(
    "change",
    [
        {"units_sold": [2, 1, 3]},
        {"price": [2.0, 2.0, 2.01]},
        {"product": list("aac")},
        {"time_period": [1, 2, 3]},
        {"category": list("xxz")},
        {"heat": [1e6, 1e6, 1e6 + 0.001]},
    ],
)
def test_any_change_to_a_used_row_changes_the_fingerprint(change):
    base = {"product": list("aab"), "category": list("xxy"), "units_sold": [1, 2, 3], "heat": [1e6] * 3}
    first, second = (read(sales(**table), columns={"covariates": ["heat"]}) for table in (base, base | change))
    assert first.fingerprint != second.fingerprint
