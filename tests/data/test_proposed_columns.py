"""The settings in the message about a missing column."""

import shlex

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import read
from trainer.errors import InputError

STORE, ITEM, WEEK = np.indices((3, 8, 20)).reshape(3, -1)
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * WEEK, "D")


def proposed(table, **columns):
    with pytest.raises(InputError, match="has no column") as raised:
        read(table, columns=columns)
    words = shlex.split(str(raised.value).partition("settings:")[2])
    return dict(word.removeprefix("data.columns.").split("=") for word in words)


def test_every_role_is_proposed(tmp_path):
    table = {"Week Ending": DATES.strftime("%m/%d/%Y"), "Store": STORE, "UPC": ITEM, "Description": ITEM.astype(str)}
    table |= {"Dept": ITEM // 4, "Unit Price": 1.5 + WEEK, "BasePrice": 30, "Qty Sold": ITEM, "On Promo": WEEK % 2}
    pd.DataFrame(table).to_csv(tmp_path / "sales.csv", index=False)
    assert proposed(tmp_path / "sales.csv") == {
        "series": "[Store,UPC]",
        "hierarchy": "[Dept,UPC]",
        "time": "Week Ending",
        "units": "Qty Sold",
        "price": "Unit Price",
        "regular_price": "BasePrice",
        "covariates": "[On Promo]",
    }


def test_one_series_by_year_and_week_without_prices():
    table = pd.DataFrame({"year": 2024, "week": range(1, 9), "sales": 5, "visitors": 7})
    assert proposed(table) == {
        "series": "[]",
        "time": "[year,week]",
        "units": "sales",
        "price": "null",
        "model": "store",
    }
    assert proposed(table, units="visitors")["units"] == "visitors"


def test_transaction_lines_are_to_be_summed():
    table = pd.DataFrame({"sku": ITEM, "when": DATES, "qty": 1, "revenue": 2.5})
    assert proposed(table) == {"series": "[sku]", "time": "when", "units": "qty", "revenue": "revenue"} | {
        "data.aggregate": "week"
    }


def test_a_table_that_suggests_nothing_gets_no_proposal():
    assert proposed(pd.DataFrame({"a": [1], "b": ["x"]})) == {}
