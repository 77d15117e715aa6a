import numpy as np
import pandas as pd
import pytest

from tests.data.tables import content, read, read_together, sales, save
from tests.fits import sales as many_sales

BARCODE = 4006381333931


@pytest.mark.parametrize("typed", [[94011], [40063813], [BARCODE], [40063813, BARCODE, BARCODE]])
def test_a_mistyped_row_is_named_and_the_panel_is_as_without_it(typed, tmp_path):
    table, rows = many_sales(products=6, level=3), 45 + np.arange(len(typed))
    clean = read(table.drop(rows))
    table.loc[rows, "units_sold"] = typed
    panel = read(save(tmp_path, table.to_csv(index=False)))
    assert (panel.fingerprint, panel.schema) == (clean.fingerprint, clean.schema)
    assert panel.audit.dropped == {"units_outlier": len(typed)}
    assert f"sales.csv, row 47 ({typed[0]} for product '1')" in panel.audit.warnings[0]
    assert panel.series["product"].take(panel.units_outliers).to_pylist() == [1]


@pytest.mark.parametrize(
    ("units", "dropped"),
    [
        ([90_000] * 20 + [40063813], 1),
        ([30] * 20 + [20_000], 0),
        ([1] * 20 + [5_000], 0),
        ([30] * 20 + [2_000, 100_000], 0),
        ([30] * 20 + [45_000] * 10, 0),
        ([2e9, 3e9, 0, 1e9], 0),
    ],
    ids=["a large seller", "a spike", "a wholesale order", "a steep peak", "another unit", "turnover"],
)
def test_only_a_few_rows_beyond_a_wide_gap_are_outliers(units, dropped):
    assert read(sales(units_sold=units)).audit.dropped.get("units_outlier", 0) == dropped


def test_a_series_with_hardly_a_sale_is_compared_with_the_others():
    table = {"product": list("aaabbbccc"), "time_period": [0, 1, 2] * 3}
    for usual, lone, dropped in [(30, BARCODE, 1), (2e6, 40063813, 0)]:
        panel = read(sales(**table, units_sold=[usual] * 6 + [0, lone, 0]))
        assert panel.audit.dropped.get("units_outlier", 0) == dropped


def test_a_line_and_its_cancellation_leave_their_week_and_a_part_weeks_share_alone():
    lines = sales(time_period=pd.date_range("2024-01-04", periods=39), units_sold=[5] * 39).to_pandas()
    slips = lines.iloc[[11, 20]].assign(units_sold=[BARCODE, -BARCODE])
    panel, clean = (read(table, options={"aggregate": "week"}) for table in (pd.concat([lines, slips]), lines))
    assert (panel.fingerprint, content(panel)) == (clean.fingerprint, content(clean))
    assert panel.audit.dropped == {"units_outlier": 2}


def test_every_process_leaves_out_the_same_row(tmp_path):
    table = many_sales(products=6)
    table.loc[45, "units_sold"] = BARCODE
    table.to_parquet(path := tmp_path / "sales.parquet", row_group_size=50)
    whole = read(path)
    for share in read_together(path, 3):
        assert (share.audit, share.fingerprint) == (whole.audit, whole.fingerprint)
        assert share.units_outliers.tolist() == whole.units_outliers.tolist() != []
