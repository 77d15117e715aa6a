from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.data.tables import CLEAN, as_csv, read, sales, save
from trainer.config import ReadOptions
from trainer.data.query_tables import read_keyed, read_requests
from trainer.errors import InputError


@pytest.fixture(scope="module")
def schema():
    return read(pa.Table.from_pylist(CLEAN), columns={"covariates": ["promo"]}).schema


def test_rows_keep_their_order_and_need_no_units_or_hierarchy(tmp_path, schema):
    path = save(tmp_path, "Price;promo;product;time_period\n2,50;yes;new;05.02.2024\n4;no;007;25.12.2023\n")
    (batch,) = read_requests(path, schema, ReadOptions())
    assert batch.keys.to_pydict() == {"product": ["new", "007"], "time_period": ["05.02.2024", "25.12.2023"]}
    assert (batch.slot.tolist(), batch.covariates.tolist()) == ([5, -1], [[1], [0]])
    assert np.exp(batch.log_price) == pytest.approx([2.5, 4])
    assert (batch.availability, batch.place(1)) == (None, f"{path}, row 3")


def test_batches_share_their_types(tmp_path, schema):
    save(tmp_path, as_csv([CLEAN[4]]), "1.csv")
    save(tmp_path, as_csv([CLEAN[0]]), "2.csv")
    batches = list(read_requests(tmp_path, schema, ReadOptions()))
    assert pa.concat_tables(batch.keys for batch in batches)["product"].to_pylist() == ["7", "007"]


def test_price_may_be_absent(schema):
    table = pa.Table.from_pylist(CLEAN).drop_columns("price")
    batches = list(read_requests(table, schema, ReadOptions(), batch_rows=5))
    assert [batch.log_price for batch in batches] == [None] * 3
    assert pa.concat_tables(batch.keys for batch in batches) == table.select(["product", "category", "time_period"])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("product", ""),
        ("price", 0),
        ("price", None),
        ("promo", None),
        ("time_period", None),
        ("time_period", date(2024, 1, 2)),
        ("time_period", date(4024, 1, 1)),
    ],
)
def test_a_bad_row_is_an_error(schema, name, value):
    with pytest.raises(InputError, match=f"row 2, column '{name}'"):
        list(read_requests(pa.Table.from_pylist([CLEAN[0], CLEAN[1] | {name: value}]), schema, ReadOptions()))


def test_the_fit_settles_day_and_month():
    schema = read(sales(time_period=["30/01/2024", "31/01/2024"])).schema
    (batch,) = read_requests(sales(time_period=["01/02/2024"]), schema, ReadOptions())
    assert batch.slot.tolist() == [2]


def test_a_fit_from_revenue_takes_a_plain_price():
    schema = read(sales(cash=[4, 6]), columns={"revenue": "cash"}).schema
    for table, price in [(sales(cash=[9]), 2), (sales(cash=[9]).drop_columns("price"), 9)]:
        (batch,) = read_requests(table, schema, ReadOptions())
        assert np.exp(batch.log_price) == pytest.approx([price])


def test_offers_find_their_customers():
    panel = read(sales(customer=[8, 3], bought=[0, 1]), offers=True)
    table = sales(customer=["8", "new"])
    (batch,) = read_requests(table, panel.schema, ReadOptions(), offers=True, customers=panel.customers)
    assert batch.slot.tolist() == [1, -1]


def test_a_side_table(tmp_path):
    path = save(tmp_path, "Price list\nPRODUCT;price;cost\n12;1.200,50 €;\n3;0;2,5\n")
    table = read_keyed(path, ["product"], ["price"], ["cost", "floor"], ReadOptions())
    assert table.to_pydict() == {"product": [12, 3], "price": [1200.5, 0], "cost": [None, 2.5]}
    assert read_keyed(path, [], ["price"], [], ReadOptions()).shape == (2, 1)
    with pytest.raises(InputError, match="row 3, column 'cost': an empty cell"):
        read_keyed(path, ["product"], ["cost"], [], ReadOptions())
    with pytest.raises(InputError, match="row 4, column 'price': '0' is not above zero"):
        read_keyed(path, ["product"], ["price"], [], ReadOptions(), positive=["price"])


def test_yes_or_nothing_is_a_flag_however_it_is_spelt_later():
    schema = read(sales(promo=["yes", ""]), columns={"covariates": ["promo"]}).schema
    (batch,) = read_requests(sales(promo=["Yes", "no", "1", "0", "", "maybe", "maybe"]), schema, ReadOptions())
    assert batch.covariates[:, 0].tolist() == [1, 0, 1, 0, 0, -1, -1]
    assert batch.unseen_levels == {("promo", "maybe"): 2}


@pytest.mark.parametrize(
    ("content", "price"),
    [
        ("product;price\nŁódź;1,250\n".encode("cp1250"), 1.25),
        ("product:price\nŁódź:1.250\n".encode(), 1250),
        ("product,price\nŁódź,-1.250\n".encode(), -1.25),
        ("product;price\nŁódź;1.250\nb;0.5\n".encode("utf-16"), 1.25),
    ],
)
def test_fallback_options_settle_only_what_a_file_leaves_open(tmp_path, content, price):
    fallback = ReadOptions(encoding="cp1250", decimal=",", delimiter=":", sheet="Sales")
    table = read_keyed(save(tmp_path, content), ["product"], ["price"], [], ReadOptions(), fallback=fallback)
    assert table.to_pylist()[0] == {"product": "Łódź", "price": price}


def test_a_fallback_sheet_only_breaks_a_tie(tmp_path):
    path, fallback = tmp_path / "book.xlsx", ReadOptions(sheet="Sales")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"price": [1], "cost": [3]}).to_excel(book, sheet_name="Costs", index=False)
        pd.DataFrame({"price": [2]}).to_excel(book, sheet_name="Sales", index=False)
    for name, value in (("price", 2), ("cost", 3)):
        assert read_keyed(path, [], [name], [], ReadOptions(), fallback=fallback)[name].to_pylist() == [value]
