import numpy as np
import pandas as pd
import pytest

from tests.data.tables import read, read_together

COLUMNS = {"series": ["store", "product"]}


def shop(rate=8, periods=40, products=12):
    random = np.random.default_rng(0)
    store, product, period = np.indices((3, products, periods)).reshape(3, -1)
    units = random.poisson(rate * random.lognormal(0, 0.5, (3, products))[store, product] * (1.5 + np.sin(period)))
    ids = {"store": store.astype(str), "product": product.astype(str), "category": (product // 4).astype(str)}
    return pd.DataFrame(ids | {"time_period": period, "units_sold": units, "price": 2.0})


def total(rows, by, **names):
    sums = rows.groupby([*by, "time_period"], as_index=False).units_sold.sum().assign(price=2.0)
    return sums.assign(**names)


def found(table, columns=COLUMNS, reader=read):
    panel = reader(table, columns=columns)
    return {tuple(row.values()) for row in panel.series.select(COLUMNS["series"]).take(panel.subtotals).to_pylist()}


def ids(rows):
    return set(zip(rows.store, rows["product"], strict=True))


TOTALS = {
    "in its category": lambda rows: total(rows, ["store", "category"], product=lambda sums: "x" + sums.category),
    "in another": lambda rows: total(
        rows, ["store", "category"], product=lambda sums: "x" + sums.category, category="9"
    ),
    "over stores": lambda rows: total(rows, ["product", "category"], store="all"),
    "of everything": lambda rows: total(rows, [], store="all", product="all", category=None),
}


@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize("kinds", [*([kind] for kind in TOTALS), ["in its category", "over stores", "of everything"]])
def test_totals_are_found_by_their_sums(kinds, folded, monkeypatch):
    if folded:
        monkeypatch.setattr("trainer.data.ingest.subtotals.PROFILE_VALUES", 0)
    rows = shop(periods=30)
    totals = pd.concat([TOTALS[kind](rows) for kind in kinds])
    assert found(pd.concat([rows, totals]).sample(frac=1, random_state=0)) == ids(totals)


def test_rounding_and_a_few_lost_rows_do_not_hide_a_total():
    rows = shop(rate=100).assign(units_sold=lambda rows: rows.units_sold * 0.77)
    totals = TOTALS["in its category"](rows).round()
    assert found(pd.concat([rows.drop(rows.index[::97]), totals])) == ids(totals)


def test_without_a_hierarchy_a_total_follows_its_parts_or_is_solved_for():
    rows = shop(periods=20)
    totals = TOTALS["in its category"](rows)
    listed = pd.concat([rows, totals]).sort_values(["store", "category"], kind="stable")
    assert found(listed.drop(columns="category")) == ids(totals)
    rows = shop()
    region = total(rows[rows["product"].isin(["1", "6", "11"]) & (rows.store > "0")], [], store="all", product="north")
    assert found(pd.concat([rows.drop(columns="category"), region])) == {("all", "north")}


def test_processes_find_the_same_totals():
    table = pd.concat([shop(), totals := TOTALS["over stores"](shop())])
    assert found(table, reader=lambda *given, **named: read_together(*given, 3, **named)[2]) == ids(totals)


@pytest.mark.parametrize(("rate", "periods"), [(0.05, 60), (0.5, 8), (5, 4), (5000, 20)])
def test_chance_makes_no_total(rate, periods):
    assert found(shop(rate, periods, products=900)) == set()
