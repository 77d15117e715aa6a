import re

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.data.tables import content, read, read_together, sales
from trainer.config import ReadOptions
from trainer.data.query_tables import read_keyed, read_requests
from trainer.errors import InputError


@pytest.mark.parametrize(
    ("first", "second"), [("43.00 SEK", "4.10 USD"), ("$4.10", "¥610"), ("C$5.50", "US$4.10"), ("43 kr", "€4")]
)
def test_a_series_in_two_currencies_is_refused_with_a_row_of_each(first, second):
    with pytest.raises(InputError, match=f"row 2.*{re.escape(first)}.*row 3.*{re.escape(second)}.*product 'a'"):
        read(sales(price=["4.20", first, second, first]))


@pytest.mark.parametrize("prices", [["$4", "4 USD", "US$4", "4"], ["€4", "4 EUR"], ["4 kr.", "4 kr", "4 DKK"]])
def test_one_currency_may_be_spelt_in_several_ways(prices):
    panel = read(sales(price=prices))
    assert [row[3] for row in content(panel)] == [4] * len(prices)
    assert not panel.audit.warnings


def test_one_currency_a_series_is_read_with_a_warning_but_not_for_offers():
    table = sales(product=list("aabb"), price=["4 USD", "5 USD", "43 SEK", "45 SEK"], customer=range(4), bought=[1] * 4)
    panel = read(table)
    assert [row[3] for row in content(panel)] == [4, 5, 43, 45]
    assert "SEK and USD" in panel.audit.warnings[0]
    with pytest.raises(InputError, match="offers have prices in both SEK and USD"):
        read(table, offers=True)


def test_revenue_and_regular_prices_count_too():
    with pytest.raises(InputError, match="both £ and €"):
        read(sales(cash=["£4", "€5"]), columns={"revenue": "cash"})
    with pytest.raises(InputError, match=r"column 'price'.*column 'list'"):
        read(sales(price=["£4", "£4"], list=["€5", "€5"]), columns={"regular_price": "list"})


def test_rows_to_predict_or_to_price_keep_to_one_currency_a_series_too():
    schema, prices = read(sales(price=[4, 5])).schema, ["$4", "43 SEK", "$4"]
    (batch,) = read_requests(sales(price=prices, product=list("aba")), schema, ReadOptions())
    assert np.exp(batch.log_price) == pytest.approx([4, 43, 4])
    with pytest.raises(InputError, match=r"row 2.*both \$ and SEK"):
        list(read_requests(sales(price=prices), schema, ReadOptions()))
    with pytest.raises(InputError, match=r"row 2, column 'cost'.*both \$ and SEK"):
        read_keyed(sales(price=prices, cost=["$2"] * 3), ["product"], ["price", "cost"], [], ReadOptions())


def test_currencies_in_different_processes_stretches_are_compared(tmp_path):
    path, prices = tmp_path / "sales.parquet", ["$4"] * 50 + ["€4"] * 50
    pq.write_table(sales(price=prices), path, row_group_size=50)
    with pytest.raises(InputError, match=r"row 1,.*row 51,"):
        read_together(path, 2)
    pq.write_table(sales(price=prices, product=[price[0] for price in prices]), path, row_group_size=50)
    assert [share.audit for share in read_together(path, 2)] == [read(path).audit] * 2
