import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.data.tables import HEADER, content, own_rows, read, sales, save
from trainer.data.schema import Covariate, Schema
from trainer.errors import InputError


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["7", "007", "NA", "4006381333931"], ["007", "4006381333931", "7", "NA"]),
        (["4006381333932", "9", "4006381333931"], [9, 4006381333931, 4006381333932]),
        (["1.0", "1", "1e0"], ["1", "1.0", "1e0"]),
    ],
)
def test_ids_of_a_csv_are_distinct_and_keep_their_spelling(tmp_path, ids, expected):
    path = save(tmp_path, HEADER + "".join(f"\n{name},c,1,1,2" for name in ids))
    assert read(path).series["product"].to_pylist() == expected


def test_barcodes_rounded_by_a_spreadsheet_are_reported():
    assert "rounded" in read(sales(product=["4.00638E+12"])).audit.warnings[0]


@pytest.mark.parametrize("twin", ["CAFÉ noir", "café  noir"])
def test_look_alike_text_is_kept_apart_and_reported(twin):
    panel = read(sales(product=["café noir", twin], shelf=["café noir", twin]), columns={"covariates": ["shelf"]})
    assert panel.series.num_rows == len(panel.schema.covariates[0].levels) == 2
    assert [repr(twin) in warning for warning in panel.audit.warnings] == [True, True]


def test_typed_ids_keep_their_kind():
    assert read(sales(product=["12", "3"])).series["product"].to_pylist() == ["3", "12"]
    assert read(sales(product=[12.0, 3.0, np.nan])).series["product"].to_pylist() == [3, 12]
    assert read(pd.DataFrame(sales(price=[1, 2]).to_pydict()).assign(product=[7, "007"])).series.num_rows == 2


def test_every_dropped_row_is_counted(tmp_path):
    bad = [",c,1,1,2", "a,c,,1,2", "a,c,20,,2", "a,c,21,N/A,2", "a,c,22,-1,2", "a,c,23,1,0", "a,c,24,1,-2", "b,c,1,1,"]
    panel = read(save(tmp_path, "\n".join([HEADER, *bad, *(f"a,c,{week},1,2" for week in range(3, 13))])))
    assert panel.audit.dropped == {
        "empty_id": 1,
        "empty_time": 1,
        "empty_units": 2,
        "negative_units": 1,
        "zero_or_negative_price": 2,
        "empty_price": 1,
    }
    assert (panel.audit.rows_read, panel.audit.rows_used) == (18, 10)
    assert content(panel) == [("a", week, 1, 2) for week in range(3, 13)]
    assert (panel.series.num_rows, panel.schema.calendar.start, panel.schema.calendar.length) == (1, 3, 10)


def test_losing_over_half_the_rows_is_an_error():
    assert read(sales(price=[1, 1, 0, None])).audit.rows_used == 2
    with pytest.raises(InputError, match=r"3 of 5 rows.*row 3, column 'price'"):
        read(sales(price=[1, 1, 0, 0, 0]))


def test_a_repeated_period_names_both_rows(tmp_path):
    path = save(tmp_path, f"{HEADER}\na,c,1,1,2\nb,c,1,1,2\n\na,c,2,1,2\na,c,1,5,2\n")
    with pytest.raises(InputError, match=r"row 2 and row 6: product 'a' .* time_period 1\..*data\.aggregate"):
        read(path)


def test_a_product_under_two_categories_is_named():
    with pytest.raises(InputError, match=r"row 3, column 'category': product 'b' is under 'y' .* 'x' in .*row 2"):
        read(sales(product=["a", "b", "b"], category=["x", "x", "y"]))


def test_an_empty_category_is_a_group_unless_the_series_has_one():
    panel = read(sales(product=["a", "b", "c", "c"], category=["", None, "", "x"]))
    assert panel.series.to_pydict() == {"product": ["c", "a", "b"], "category": ["x", None, None]}
    assert "2 series have an empty 'category'" in panel.audit.warnings[0]


def test_only_the_default_hierarchy_may_be_absent(caplog):
    with caplog.at_level("INFO", "trainer"):
        assert read(sales(price=[1])).schema.columns.hierarchy == []
    assert "no hierarchy" in caplog.text
    with pytest.raises(InputError, match=r"data\.columns\.hierarchy"):
        read(sales(price=[1]), columns={"hierarchy": ["brand"]})


def test_a_file_of_one_series():
    panel = read(sales(units_sold=[3, 4]), columns={"series": []})
    assert panel.series.shape == (1, 0)
    assert content(panel) == [(0, 3, 2), (1, 4, 2)]


def test_facts_describe_each_series():
    table = sales(product=list("baab"), time_period=[9, 5, 1, 3], units_sold=[1, 2, 3, 0], price=[3.87, 8, 2, 5])
    panel = read(table)
    facts = panel.facts
    assert (facts.first_slot.tolist(), facts.last_slot.tolist(), facts.n_obs.tolist()) == ([0, 1], [2, 4], [2, 2])
    assert (facts.price_min.tolist(), facts.price_max.tolist()) == ([2, 3.87], [8, 5])
    assert (facts.total_units.tolist(), facts.last_price.tolist()) == ([5, 1], [8, 3.87])
    assert facts.mean_log_price[0] == pytest.approx(np.log(4))
    assert panel.schema.typical_units == pytest.approx(6 ** (1 / 3))
    assert panel.schema.typical_price == pytest.approx((3.87 * 80) ** 0.25)
    assert panel.rows.take(np.array([1, 0, 1])).units.tolist() == [0, 1, 3, 2, 0, 1]


def test_log_price_and_revenue_replace_price():
    table = sales(units_sold=[0, 2, 0, 4], revenue=[0, 6, None, 20], logged=np.log([1, 2, 3, 4]))
    assert [row[3] for row in content(read(table, columns={"log_price": "logged"}))] == [1, 2, 3, 4]
    panel = read(table, columns={"revenue": "revenue"})
    assert [row[2:] for row in content(panel)] == [(0, 3), (2, 3), (0, 3), (4, 5)]
    assert panel.facts.carried_share.tolist() == [0.5]
    assert own_rows(read(table, columns={"price": None})).log_price is None


def test_a_series_that_never_shows_revenue_is_dropped():
    panel = read(sales(product=list("aab"), units_sold=[1, 1, 0], cash=[2, 2, 0]), columns={"revenue": "cash"})
    assert (panel.series.num_rows, panel.audit.dropped) == (1, {"series_without_price": 1})


def test_stockouts_and_availability():
    columns = {"stockout": "out", "availability": "open"}
    panel = read(sales(out=["yes", "", "no", "no", "no", "no"], open=["1", "50%", "0", "0", "0", "0"]), columns=columns)
    assert (own_rows(panel).stockout.tolist(), own_rows(panel).availability.tolist()) == ([True, False], [1, 0.5])
    assert panel.audit.dropped == {"unavailable": 4}
    with pytest.raises(InputError, match=r"row 2, column 'open': '80' is not a share"):
        read(sales(out=[0, 0], open=[1, 80]), columns=columns)
    with pytest.raises(InputError, match=r"row 2, column 'out': '2' is not a flag"):
        read(sales(out=[0, 2], open=[1, 1]), columns=columns)


def test_covariates_are_coded_by_kind():
    table = sales(big=1e6 + np.array([0.01, 0.03, 0.01, 0.03]), flag=[True, False] * 2, day=["0", "b", "a", None])
    panel = read(table, columns={"covariates": ["big", "flag", "day"]})
    big, flag, day = panel.schema.covariates
    assert (big.centre - 1e6, big.scale) == pytest.approx((0.02, 0.01), rel=1e-5)
    assert flag.is_flag
    assert day == Covariate("day", ("(empty)", "0", "a", "b"))
    assert np.allclose(own_rows(panel).covariates.T, [[-1, 1, -1, 1], [1, 0, 1, 0], [1, 3, 2, 0]], atol=1e-5)
    assert Schema.from_json(panel.schema.to_json()) == panel.schema


@pytest.mark.parametrize(
    ("cells", "levels"),
    [(["yes", ""], ("(empty)", "yes")), (["N", "F"], ("F", "N")), (["3", "1"], ("1", "3")), (["Y", "no"], None)],
)
def test_text_is_a_flag_only_when_it_has_both_sides(cells, levels):
    assert read(sales(deal=cells), columns={"covariates": ["deal"]}).schema.covariates == (Covariate("deal", levels),)


def test_a_word_among_many_numbers_is_a_mistake_not_a_level():
    with pytest.raises(InputError, match="row 31, column 'heat': 'warm'"):
        read(sales(heat=[f"{degrees}.5" for degrees in range(30)] + ["warm"]), columns={"covariates": ["heat"]})


@pytest.mark.parametrize(
    ("delimiter", "cells", "options", "expected"),
    [
        (",", ["1.234", "2"], {}, [1.234, 2]),
        (",", ['"1,234"', "2"], {}, [1234, 2]),
        (";", ["1.234", "2,5"], {}, [1234, 2.5]),
        (";", ["1,234", "0,250"], {}, [1.234, 0.25]),
        (";", ["1.234", "2"], {"decimal": ","}, [1234, 2]),
        (";", ["1.234", "2"], {}, "row 2, column 'price': '1.234' .*data.decimal"),
        (";", ["2", "2.5"], {"decimal": ","}, "row 3, column 'price': '2.5' is not a number"),
        (",", ["2", "1e30"], {}, "row 3, column 'price': '1e30' is beyond the limit"),
    ],
)
def test_the_decimal_mark_is_settled_or_asked_for(tmp_path, delimiter, cells, options, expected):
    lines = [HEADER.split(","), *(["a", "c", str(week), "1", cell] for week, cell in enumerate(cells))]
    path = save(tmp_path, "\n".join(map(delimiter.join, lines)))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read(path, options=options)
    else:
        assert [row[3] for row in content(read(path, options=options))] == expected


@pytest.mark.parametrize("options", [{}, {"aggregate": "week"}])
@pytest.mark.parametrize("units", ["1e20", "1e099"])
def test_units_beyond_the_limit_are_refused(tmp_path, units, options):
    lines = [HEADER, "a,c,2024-01-01,3,1", f"a,c,2024-01-08,{units},2", "a,c,2024-01-15,4,1"]
    with pytest.raises(InputError, match=f"row 3, column 'units_sold': '{units}' is beyond the limit"):
        read(save(tmp_path, "\n".join(lines)), options=options)


def test_counts_are_told_from_weights():
    random = np.random.default_rng(0)
    kilograms = np.round(random.gamma(random.poisson(1.5, 500), 0.4), 3)

    def counts(units):
        return read(sales(units_sold=units)).schema.counts

    assert not counts(kilograms)
    assert not counts(np.rint(kilograms * 1000))
    assert not counts(100 * random.integers(1, 30, 500))
    assert counts([5] * 500)
    assert counts(random.poisson(1e6, 500))
    assert counts(random.poisson(5e7, 500))
    assert counts(random.negative_binomial(0.2, 0.01, 500))
    never_sold = sales(product=["a", "b"] * 100, units_sold=np.tile([0, 1], 100) * random.poisson(500, 200))
    assert read(never_sold).schema.counts


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"covariates": ["note"]}, "over 500 different values"),
        ({"hierarchy": [f"level{depth}" for depth in range(13)]}, "limit is 12"),
        ({"covariates": ["units_sold"]}, "both name 'units_sold'"),
        ({"revenue": "price", "log_price": "price"}, "Keep one"),
    ],
)
def test_limits_and_contradictions_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read(sales(note=[f"note {number}" for number in range(600)]), columns=columns)


def test_offers_may_repeat():
    table = pa.table(
        {"product": list("aaaba"), "customer": [30, 4, 30, 4, 9], "bought": [1, 0, 1, 1, None], "price": [1.0] * 5}
    )
    panel = read(table, offers=True)
    rows = own_rows(panel)
    assert (panel.schema.calendar, panel.customers.to_pydict()) == (None, {"customer": [4, 30]})
    assert (rows.series.tolist(), rows.slot.tolist(), rows.units.tolist()) == ([0, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 1])
    assert panel.audit.dropped == {"empty_bought": 1}
    assert read(table.take([4, 3, 2, 1, 0]), offers=True).fingerprint == panel.fingerprint


def test_a_row_without_revenue_takes_the_price_of_one_with_the_same_flags():
    table = sales(
        product=list("aaaaaabb"),
        promo=[1, 0, 1, 0, 1, 0, 0, 1],
        units_sold=[0, 1, 2, 0, 0, 1, 1, 0],
        cash=[0, 10, 14, 0, 0, 11, 3, 0],
    )
    panel = read(table, columns={"revenue": "cash", "covariates": ["promo"]})
    assert [row[3] for row in content(panel)] == [7, 10, 7, 10, 7, 11, 3, 3]
    assert own_rows(panel).carried.tolist() == [units == 0 for units in table["units_sold"].to_pylist()]
