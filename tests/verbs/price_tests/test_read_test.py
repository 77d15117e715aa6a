import json

import numpy as np
import pandas as pd
import pytest

import trainer
from tests.price_tests.chains import COLUMNS, START, WEEKS, chain, changed, halves
from trainer import Columns, InputError, PriceTestConfig

SALES, ARMS = chain(), halves()


@pytest.fixture
def read(tmp_path):
    def read(sales, arms=ARMS, columns=COLUMNS, **keys):
        test = PriceTestConfig(**{"start": str(START)} | keys)
        return trainer.read_test(sales, assignment=arms, output_dir=tmp_path, columns=columns, test=test)

    read.experiments = lambda: pd.read_csv(tmp_path / "experiments.csv")
    return read


def holds(summary, name, true):
    return summary[f"{name}_lower"] < true < summary[f"{name}_upper"]


def test_it_finds_each_categorys_elasticity_and_the_effects(read, tmp_path):
    sales = changed(SALES, ARMS, np.where(SALES.category == "tea", -3, -1))
    summary = read(sales)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert holds(summary, "elasticity", -2) and summary["standard_error"] < 0.15
    assert summary["moved_together"] and not summary["warnings"]
    rows = read.experiments().set_index("category")
    assert rows.elasticity.to_dict() == pytest.approx({"tea": -3, "rice": -1}, abs=0.25)
    assert rows[["scope", "start", "end"]].to_numpy().tolist() == [["market", START, WEEKS - 1]] * 2
    assert rows[["store", "product"]].isna().all(axis=None)
    inside = (sales.store % 2 == 1) & (sales.time_period >= START)
    for name, each in {"units": "1", "revenue": "price", "profit": "(price - cost)"}.items():
        now, otherwise = (table[inside].eval(f"units_sold * {each}").sum() for table in (sales, SALES))
        assert holds(summary["arms"][0], f"{name}_change", now / otherwise - 1)
        assert holds(summary["arms"][0], f"extra_{name}", now - otherwise)
    paths = pd.read_parquet(tmp_path / "paths.parquet").groupby(["change", "in_test"]).price_index.mean()
    assert paths.tolist() == pytest.approx([1, 1, 1, 1.1])


def test_stores_that_do_not_comply_leave_the_elasticity_as_it_is(read, tmp_path):
    summary = read(changed(SALES, ARMS, -3, where=SALES.store > 7))
    assert holds(summary, "elasticity", -3) and summary["standard_error"] < 0.25 and holds(summary, "compliance", 2 / 3)
    assert "store '1', store '3', store '5', store '7'." in summary["warnings"][0]
    made = pd.read_parquet(tmp_path / "compliance.parquet").set_index("store").price_change
    assert made[[0, 7, 9]].tolist() == pytest.approx([0, 0, 0.1], abs=1e-6)


def test_promotions_at_one_price_in_all_arms_count_for_what_they_sold(read):
    promoted = (SALES.time_period + SALES["product"]) % 4 == 0
    sales = SALES.assign(price=SALES.price * (1 - 0.3 * promoted), units_sold=SALES.units_sold * (1 + 3 * promoted))
    summary = read(changed(sales, ARMS, -3, where=~promoted))
    assert holds(summary, "elasticity", -3) and summary["standard_error"] < 0.3


def test_slow_sellers_whose_zeros_have_no_rows_are_not_biased(read):
    rng, (product, week) = np.random.default_rng(0), np.indices((1500, WEEKS)).reshape(2, -1)
    arms = halves(1500, 0.3, "product")
    sales = pd.DataFrame({"product": product, "time_period": week, "price": 2.0, "units_sold": 0.8})
    sales = changed(sales, arms, -2).assign(units_sold=lambda rows: rng.poisson(rows.units_sold))
    summary = read(sales[sales.units_sold > 0], arms, Columns())
    assert holds(summary, "elasticity", -2) and summary["standard_error"] < 0.15


@pytest.mark.parametrize("listed", [False, True])
def test_a_product_that_moved_alone_is_read_against_its_rivals(read, listed):
    sales = changed(SALES, ARMS, -3, where=SALES["product"] == 0)
    lost = (SALES.units_sold - sales.units_sold).groupby([SALES.store, SALES.time_period]).transform("sum")
    sales["units_sold"] += lost * (SALES["product"] == 1)
    summary = read(sales, ARMS.assign(product=0) if listed else ARMS)
    assert read.experiments()[["product", "category", "scope"]].to_numpy().tolist() == [[0, "tea", "series"]]
    assert holds(summary, "elasticity", -3) and holds(summary["arms_with_rivals"][0], "units_change", 0)


def test_a_category_whose_prices_stood_still_is_left_out(read):
    summary = read(changed(SALES, ARMS, -2, where=SALES.category == "rice"))
    assert read.experiments()[["category", "scope"]].to_numpy().tolist() == [["rice", "market"]]
    assert holds(summary, "elasticity", -2) and summary["compliance"] == pytest.approx(1, abs=1e-4)


def test_assigned_products_are_compared_within_their_category(read):
    sales = SALES.rename(columns={"store": "product", "product": "store"})
    sales = sales.assign(category=sales["product"] // 12, price=1.0 + sales["product"])
    sales["units_sold"] *= 1 + sales.category * (sales.time_period >= START) / 2
    arms = halves(name="product")
    summary = read(changed(sales, arms, -2), arms)
    assert holds(summary, "elasticity", -2) and summary["standard_error"] < 0.2
    assert read.experiments()[["category", "scope"]].to_numpy().tolist() == [[0, "series"], [1, "series"]]


def test_stores_that_follow_their_zone_count_once_and_few_units_widen_the_error_for_fit(read):
    sales = changed(SALES, ARMS, -2).assign(zone=SALES.store % 6).drop(columns="category")
    for summary in (read(sales, unit="zone"), read(sales, halves(6, name="zone"))):
        assert (summary["unit"], summary["treated"], summary["controls"]) == ("zone", 3, 3)
    width = summary["elasticity_upper"] - summary["elasticity_lower"]
    assert read.experiments().standard_error.tolist() == pytest.approx([width / 3.92], rel=1e-3)


def test_it_warns_of_arms_that_were_drifting_apart_and_of_a_late_start(read):
    drifting = SALES.assign(units_sold=SALES.units_sold * 1.01 ** (SALES.time_period * (SALES.store % 2)))
    summary = read(changed(drifting, ARMS, -2))
    assert summary["moved_together"] is False and "sales were moving apart" in summary["warnings"][0]
    assert "prices were moving apart" in " ".join(read(changed(SALES, ARMS, -2), start=START + 3)["warnings"])


def test_a_test_whose_prices_never_changed_has_effects_and_no_elasticity(read):
    summary = read(SALES)
    assert summary["elasticity"] is None and "prices did not follow" in summary["warnings"][0]
    assert holds(summary["arms"][0], "units_change", 0) and read.experiments().empty


def test_a_closed_store_and_a_category_in_few_stores_stop_nothing(read):
    sales = changed(SALES, ARMS, -2).query("(store != 5 or time_period < 20) and (category == 'tea' or store < 2)")
    summary = read(sales, ARMS[:-1])
    assert holds(summary, "elasticity", -2) and read.experiments().category.tolist() == ["tea"]
    assert "store '23'" in summary["notes"][0]
    assert "1 of the 2 things" in summary["warnings"][0] and "store '5'" in summary["warnings"][1]


def test_a_gap_before_the_test_is_bridged(read):
    assert holds(read(changed(SALES, ARMS, -2).query("not 14 <= time_period < 24")), "elasticity", -2)


def test_times_and_changes_are_read_as_people_write_them(read, tmp_path):
    sales, path = changed(SALES, ARMS, -2), tmp_path / "arms.csv"
    days = pd.Timestamp("2025-01-06") + pd.to_timedelta(7 * sales.time_period, "D")
    path.write_text("Store;Change\n" + "".join(f"{store};{store % 2 * 10},0 %\n" for store in range(24)))
    summary = read(sales.assign(time_period=days.dt.strftime("%d/%m/%Y")), path, start="23/06/2025", end="04/08/2025")
    assert (summary["start"], summary["end"]) == ("2025-06-23", "2025-08-04")
    assert summary["elasticity"] == pytest.approx(read(sales, periods=7)["elasticity"])


@pytest.mark.parametrize(
    ("arms", "keys", "message"),
    [
        (halves(26), {}, "names store '24', store '25', which the sales do not have"),
        (ARMS[ARMS.change > 0], {}, "has no control"),
        (halves(change=0), {}, "has only controls"),
        (halves(change=10), {}, "is 10, and must be between -1 and 1"),
        (pd.concat([ARMS, ARMS[:1].assign(change=0.2)]), {}, "two different changes to store '0'"),
        (halves(name="shop"), {}, "in a column that the sales have too"),
        (ARMS[:3], {}, "1 treated and 2 as controls. That is too few"),
        (ARMS, {"start": "0"}, "no periods before test.start=0"),
        (ARMS, {"start": "40"}, "is after the sales"),
        (ARMS, {"start": None}, "needs test.start"),
        (ARMS, {"start": "2025-01-06"}, "test.start=2025-01-06 is not one of the periods"),
        (ARMS, {"end": "20"}, "would end before"),
        (ARMS, {"unit": "category"}, "several changes within category"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(read, tmp_path, arms, keys, message):
    with pytest.raises(InputError, match=message):
        read(SALES, arms, **keys)
    assert not list(tmp_path.iterdir())


def test_controls_without_earlier_sales_are_no_controls(read):
    with pytest.raises(InputError, match="No control store has sales both"):
        read(SALES[(SALES.store % 2 == 1) | (SALES.time_period >= START)])
