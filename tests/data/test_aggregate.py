from datetime import date, datetime

import numpy as np
import pytest

from tests.data.tables import content, own_rows, read, sales
from trainer.errors import InputError

WEEKLY = {"aggregate": "week"}


def january(*days):
    return [datetime(2024, 1, day, 9, day) for day in days]


def test_lines_are_summed_and_gaps_become_zeros_at_the_last_price():
    panel = read(sales(time_period=january(2, 7, 23), units_sold=[1, 3, 2], price=[2, 6, 7]), options=WEEKLY)
    assert content(panel) == [
        ("a", datetime(2024, 1, day), units, price)
        for day, units, price in [(1, 4, 5), (8, 0, 5), (15, 0, 5), (22, 2, 7)]
    ]
    assert panel.facts.carried_share.tolist() == [0.5]
    assert (panel.audit.rows_read, panel.audit.rows_used) == (3, 3)


def test_returns_are_netted_within_their_period_and_leave_its_price_alone():
    table = sales(time_period=january(1, 2, 8, 9, 16), units_sold=[5, -2, 1, -4, -1], price=[2, 9, 3, 9, 9])
    panel = read(table, options=WEEKLY)
    assert [row[2:] for row in content(panel)] == [(3, 2), (0, 3)]
    assert panel.audit.dropped == {"return_without_sale": 1}


def test_revenue_lines_by_month():
    table = sales(
        time_period=[date(2024, 1, 31), date(2024, 1, 2), date(2024, 3, 1)], units_sold=[1, 3, 2], cash=[2, 18, 8]
    )
    panel = read(table, columns={"revenue": "cash"}, options={"aggregate": "month"})
    assert [row[1:] for row in content(panel)] == [
        (date(2024, 1, 1), 4, 5),
        (date(2024, 2, 1), 0, 5),
        (date(2024, 3, 1), 2, 4),
    ]


def test_a_constant_price_stays_exactly_constant():
    table = sales(time_period=january(1, 2, 3, 8), units_sold=[3, 7, 11, 1], price=[0.1] * 4)
    facts = read(table, options=WEEKLY).facts
    assert facts.price_min.tolist() == facts.price_max.tolist() == [0.1]


def test_other_columns_are_combined():
    table = sales(
        time_period=january(1, 2, 3, 8, 22),
        heat=[1, 2, 6, 0, 9],
        shelf=list("yxyxx"),
        out=[0, 1, 0, 0, 0],
        open=[1, 0, 0.5, 0, 1],
    )
    columns = {"covariates": ["heat", "shelf"], "stockout": "out", "availability": "open"}
    panel = read(table, columns=columns, options=WEEKLY)
    rows, heat = own_rows(panel), panel.schema.covariates[0]
    assert (rows.slot.tolist(), rows.units.tolist()) == ([0, 2, 3], [3, 0, 1])
    assert (rows.stockout.tolist(), rows.availability.tolist()) == ([True, False, False], [0.5, 1, 1])
    assert np.allclose(rows.covariates[:, 0] * heat.scale + heat.centre, [3, 0, 9], atol=1e-5)
    assert rows.covariates[:, 1].tolist() == [1, 0, 0]
    assert panel.audit.dropped == {"unavailable": 1}


def test_lines_without_the_option_are_told_of_it():
    stamps = ["2024-01-01 09:13:05", "2024-01-01 09:47:31", "2024-01-01 15:02:00", "2024-01-02 10:00:09"]
    with pytest.raises(InputError, match=r"row 1 and row 2.*data\.aggregate"):
        read(sales(time_period=stamps))


def test_aggregation_needs_dates_and_a_sale():
    with pytest.raises(InputError, match="needs dates"):
        read(sales(time_period=[1, 2]), options=WEEKLY)
    with pytest.raises(InputError, match="return without sale"):
        read(sales(time_period=january(1), units_sold=[-1]), options=WEEKLY)
    with pytest.raises(InputError, match="empty price"):
        read(sales(time_period=january(1), price=[None]), options=WEEKLY)
