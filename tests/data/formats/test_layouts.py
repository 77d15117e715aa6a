"""Wide tables and second tables give the panel of their long equivalent."""

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import content, read
from trainer.config import ReadOptions
from trainer.data.query_tables import read_requests
from trainer.errors import InputError

DAYS = pd.date_range("2024-01-01", periods=4, freq="MS")
IDS = ["product", "category"]
LONG = pd.DataFrame(
    [
        (product, category, day, 10 * number + at, 2.5 + number + at / 4)
        for number, (product, category) in enumerate([("a", "x"), ("b", "x"), ("c", "y")])
        for at, day in enumerate(DAYS)
        if (number, at) != (1, 0)
    ],
    columns=[*IDS, "time_period", "units_sold", "price"],
)
EXPECTED = content(read(LONG.assign(time_period=LONG.time_period.dt.date)))


def wide(values, names=None):
    table = LONG.pivot(index=IDS, columns="time_period", values=values)
    return table.set_axis(DAYS.strftime("%Y-%m-%d") if names is None else names, axis=1).reset_index()


def saved(folder, name, table):
    table.to_csv(folder / name, index=False)
    return str(folder / name)


@pytest.mark.parametrize("names", [DAYS, DAYS.to_period(), *map(DAYS.strftime, ["%b %Y", "%Y%m%d", "%d.%m.%Y"])])
def test_prices_as_rows_of_a_second_measure(tmp_path, names):
    table = pd.concat([wide("price", names).assign(measure="Price"), wide("units_sold", names).assign(measure="Units")])
    table["Total"] = np.arange(6)
    for source in (table, saved(tmp_path, "sales.csv", table)):
        assert [(row[0], row[2:]) for row in content(read(source))] == [(row[0], row[2:]) for row in EXPECTED]
        assert (read(source).schema.calendar.dates(np.arange(4)) == DAYS).all()


def test_merged_cells_of_a_sheet_and_a_measure_as_a_covariate(tmp_path):
    measures = {"Qty": wide("units_sold"), "Price": wide("price"), "promo": wide("price")}
    table = pd.concat({name: rows.set_index(IDS) for name, rows in measures.items()}, names=["measure"])
    table.reorder_levels([*IDS, "measure"]).sort_index().drop("b").to_excel(tmp_path / "sales.xlsx")
    panel = read(tmp_path / "sales.xlsx", columns={"covariates": ["promo"]})
    assert [row[:4] for row in content(panel)] == [row for row in EXPECTED if row[0] != "b"]


def test_prices_as_further_columns():
    units, prices = (wide(name, DAYS.strftime(f"{name}_%Y-%m")) for name in ("units_sold", "price"))
    assert content(read(units.merge(prices))) == EXPECTED


@pytest.mark.parametrize(
    "prices", [wide("price")[::-1], wide("price", DAYS.strftime("%b %Y")), LONG.drop(columns="units_sold")]
)
def test_prices_as_a_second_table(tmp_path, prices):
    assert content(read(wide("units_sold"), options={"prices": saved(tmp_path, "second.csv", prices)})) == EXPECTED


def test_prices_as_a_file_of_the_folder_or_a_sheet_of_the_book(tmp_path):
    saved(tmp_path, "sales.csv", wide("units_sold"))
    saved(tmp_path, "prices.csv", wide("price"))
    assert content(read(tmp_path)) == EXPECTED
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        wide("units_sold").to_excel(writer, sheet_name="Sales", index=False)
        wide("price").to_excel(writer, sheet_name="Prices", index=False)
    assert content(read(book, options={"sheet": "Sales", "prices": str(book)})) == EXPECTED


def test_numbered_days_with_a_calendar_and_prices_by_another_period(tmp_path):
    days = pd.DataFrame({"date": DAYS, "wk": [7, 7, 8, 8], "d": [f"d_{day}" for day in range(1, 5)]})
    prices = pd.DataFrame({"product": list("aabbcc"), "wk": [7, 8] * 3, "sell_price": range(1, 7)})
    options = {"calendar": saved(tmp_path, "calendar.csv", days), "prices": saved(tmp_path, "sell_prices.csv", prices)}
    rows = content(read(wide("units_sold", days.d), options=options, columns={"time": "date", "price": "sell_price"}))
    assert [row[:3] for row in rows] == [row[:3] for row in EXPECTED]
    assert [row[3] for row in rows] == [1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 6]
    with pytest.raises(InputError, match=r"several rows for product 'a'.*data\.calendar"):
        read(wide("units_sold", days.d), options={"prices": options["prices"]}, columns={"price": "sell_price"})


@pytest.mark.parametrize("names", [["d_1", "d_2", "d_3", "d_4"], ["Week 1", "Week 2", "Week 3", "Week 4"], range(1, 5)])
def test_units_alone_are_read_with_a_warning(names):
    panel = read(wide("units_sold", names))
    assert (panel.schema.has_price, panel.schema.calendar.start, panel.audit.rows_used) == (False, 1, len(LONG))
    assert "data.prices" in panel.audit.warnings[0]


def test_a_row_a_year_and_a_column_a_month():
    table = pd.DataFrame({"product": "a", "year": [2023, 2024], "Nov": [1, 3], "Dec": [2, 4]})
    calendar = read(table, columns={"time": ["year", "month"]}).schema.calendar
    assert (calendar.describe(), calendar.length) == ("every 1 month(s) from 2023-11-01", 14)


def test_a_column_of_another_kind_of_period_is_left_out():
    panel = read(wide("units_sold").assign(**{"Q1 2024": 99}))
    assert panel.audit.rows_used == len(LONG) and "'Q1 2024'" in panel.audit.warnings[1]


def test_a_bad_cell_is_named_by_its_row_and_period(tmp_path):
    table = wide("units_sold").astype({"2024-03-01": object})
    table.loc[1, "2024-03-01"] = "many"
    with pytest.raises(InputError, match=r"row 3 under '2024-03-01'.*'many'"):
        read(saved(tmp_path, "sales.csv", table))


def test_the_layout_can_be_stated():
    with pytest.raises(InputError, match="no column 'time_period'"):
        read(wide("units_sold"), options={"layout": "long"})
    with pytest.raises(InputError, match="no column of the table is named for a period"):
        read(LONG, options={"layout": "wide"})
    named = wide("units_sold", [f"F_{at}" for at in range(4)])
    assert read(named, options={"layout": "wide"}, columns={"units": "F"}).audit.rows_used == len(LONG)


def test_a_plan_of_prices_may_be_wide(tmp_path):
    (requests,) = read_requests(saved(tmp_path, "prices.csv", wide("price")), read(LONG).schema, ReadOptions())
    np.testing.assert_allclose(np.exp(requests.log_price), LONG.price, rtol=1e-6)
    assert requests.slot.tolist() == (LONG.time_period.dt.month - 1).tolist()
