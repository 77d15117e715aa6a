import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa

from trainer import Columns, PricingConfig, ReadOptions
from trainer.decisions.ladder_table import read_ladders
from trainer.decisions.ladders import Ladders, is_empty
from trainer.decisions.price_limits import PriceList, row_limits
from trainer.decisions.price_ranges import reconcile


def random_ladders(rng, items, steps):
    capped = rng.integers(items, size=steps)
    cap = (capped + rng.integers(1, items, steps)) % items
    return Ladders(capped, cap, rng.choice([0.75, 1, 1.5], steps), np.full(steps, "", object))


def test_narrowing_leaves_the_ranges_of_all_lists_that_meet_the_ladders():
    rng, outcomes = np.random.default_rng(0), set()
    lists = np.array(list(itertools.product(np.arange(2.0, 9.0), repeat=4)))
    for _ in range(100):
        ladders = random_ladders(rng, 4, 4)
        allowed = lists[(lists[:, ladders.capped] <= ladders.ratio * lists[:, ladders.cap]).all(axis=1)]
        allowed = allowed[allowed[:, 0] == allowed[:, 1]]
        low, high = ladders.narrow(np.full(4, 2.0), np.full(4, 8.0), np.array([0, 0, 1, 2]), [0.0])
        outcomes.add(len(allowed) > 0)
        assert is_empty(low, high).any() == (len(allowed) == 0)
        if len(allowed):
            np.testing.assert_array_equal([low, high], [allowed.min(axis=0), allowed.max(axis=0)])
    assert outcomes == {True, False}


def test_a_contradiction_is_found_with_a_circle_that_proves_it():
    rng, found = np.random.default_rng(1), 0
    for _ in range(200):
        ladders = random_ladders(rng, 6, 7)
        circles = [circle for _, circle in ladders.contradictions(6)]
        assert bool(circles) == is_empty(*ladders.narrow(np.full(6, 1.0), np.full(6, 99.0), np.arange(6))).any()
        for circle in circles:
            assert sorted(circle.capped) == sorted(circle.cap) and circle.ratio.prod() < 1
        found += len(circles)
    assert 20 < found < 180


def test_a_store_that_cannot_meet_a_ladder_leaves_the_chain_to_be_priced():
    price = np.array([4.0, 5.0, 4.2, 5.1, 9.0, 5.0, 2.0, 5.0])  # an own brand and the leader, in four stores
    group, nothing = np.arange(8) % 2, np.zeros(8)
    rows = PriceList(price, nothing, nothing, nothing + np.inf, nothing > 0)
    limits = row_limits(PricingConfig(max_extrapolation=None), rows, group, price, price)
    ladders = Ladders(np.arange(0, 8, 2), np.arange(1, 8, 2), np.full(4, 0.8), np.full(4, "own below leader", object))
    ranges = reconcile(price, group, limits, ladders, [])
    assert ranges.group[[0, 1, 2, 3, 4, 5, 7]].tolist() == [0, 1, 0, 1, -1, -1, 1]
    assert set(ranges.conflict[4:6]) == {"no prices meet all of: ladders (own below leader), max_change"}
    assert (ranges.stopped_by[6], ranges.limits.low[6], ranges.limits.high[6]) == ("max_change", 2.4, 2.4)


def test_products_are_paired_within_their_store():
    series = pa.table({"store": list("AAABBBC"), "upc": [1, 2, 3, 1, 2, 3, 1], "brand": list("xxyxxyx")})
    schema = SimpleNamespace(columns=Columns(series=["store", "upc"]), calendar=True)
    fitted = SimpleNamespace(series=series, schema=schema, market_names=["store"])

    def pairs(**table):
        table = read_ladders(pd.DataFrame(table | {"max_ratio": 0.9}), fitted, ReadOptions())
        ladders, _ = table.between(np.arange(7), np.ones(7, bool))
        return sorted(zip(ladders.capped, ladders.cap, strict=True))

    assert pairs(upc=[1], reference=3) == [(0, 2), (3, 5)]
    assert pairs(brand=["x"], reference="y") == [(0, 2), (1, 2), (3, 5), (4, 5)]
    assert pairs(store=["B", None], upc=[1, 2], reference=3) == [(1, 2), (3, 5), (4, 5)]
