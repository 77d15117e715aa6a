"""Regular prices, instruments and attributes."""

from datetime import date

import numpy as np
import pytest

from tests.data.tables import as_csv, own_rows, read, sales, save
from trainer.config import ReadOptions
from trainer.data.query_tables import read_requests
from trainer.errors import InputError

COLUMNS = {"regular_price": "base", "instruments": ["cost"], "attributes": ["brand", "litres"]}
TABLE = sales(
    product=list("aaabb"),
    base=[3, None, 0, 5, 5],
    cost=[1.5, -2, None, 4, 4],
    brand=["x", None, "x", None, None],
    litres=[0.5, 0.5, 0.5, 2, 2],
)


@pytest.mark.parametrize("as_text", [False, True])
def test_empty_cells_keep_their_rows(tmp_path, as_text):
    rows = [{name: "" if value is None else value for name, value in row.items()} for row in TABLE.to_pylist()]
    source = save(tmp_path, as_csv(rows)) if as_text else TABLE
    panel = read(source, columns=COLUMNS)
    rows = own_rows(panel)
    np.testing.assert_allclose(np.exp(rows.log_regular_price), [3, np.nan, np.nan, 5, 5], rtol=1e-6)
    np.testing.assert_equal(rows.instruments[:, 0], [1.5, -2, np.nan, 4, 4])
    assert panel.series.to_pydict() == {"product": ["a", "b"], "brand": ["x", None], "litres": [0.5, 2]}
    assert panel.audit.warnings == ("1 rows have a 'base' of zero or less, which was taken as empty.",)
    assert panel.fingerprint == read(TABLE, columns=COLUMNS).fingerprint != read(TABLE).fingerprint
    (asked,) = read_requests(source, panel.schema, ReadOptions())
    np.testing.assert_equal(asked.log_regular_price, rows.log_regular_price)
    assert asked.keys["litres"].to_pylist() == [0.5, 0.5, 0.5, 2, 2]


def test_later_tables_need_none_of_them():
    schema, bare = read(TABLE, columns=COLUMNS).schema, sales(units_sold=[1, 2])
    (asked,) = read_requests(bare, schema, ReadOptions())
    assert (asked.log_regular_price, asked.keys.column_names) == (None, ["product", "time_period"])
    history = own_rows(read(bare, columns=COLUMNS, like=schema))
    assert history.log_regular_price is None
    np.testing.assert_equal(history.instruments, np.full((2, 1), np.nan))
    assert own_rows(read(bare)).instruments.shape == (2, 0)


def test_lines_are_averaged_over_the_cells_that_are_filled():
    days = [date(2024, 1, day) for day in (1, 2, 3, 15)]
    table = sales(time_period=days, units_sold=[1, 3, 9, 1], base=[2, 6, None, None], cost=[1, None, 2, 7])
    columns = {"regular_price": "base", "instruments": ["cost"]}
    rows = own_rows(read(table, columns=columns, options={"aggregate": "week"}))
    np.testing.assert_allclose(np.exp(rows.log_regular_price), [5, 5, np.nan], rtol=1e-6)
    assert (rows.instruments[:, 0].tolist(), rows.carried.tolist()) == ([1.5, 1.5, 7], [False, True, False])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"instruments": ["Price"]}, "the price itself"),
        ({"instruments": ["units_sold"]}, "demand itself"),
        ({"regular_price": "base", "price": None}, "needs prices"),
        ({"attributes": ["base"]}, "take it out of data.columns.attributes"),
    ],
)
def test_contradictions_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, columns=columns)
