import numpy as np
import pandas as pd
import pytest

from tests.data.tables import own_rows, read, read_together
from trainer.errors import InputError

WEEKLY = {"aggregate": "week"}


def lines_at_list_prices(a_week=10, seed=0):
    rng = np.random.default_rng(seed)
    listed = rng.choice([8.0, 8.5, 10.0], (12, 30), p=[0.2, 0.2, 0.6])
    product, week = np.repeat(np.indices(listed.shape).reshape(2, -1), rng.poisson(a_week, listed.size), axis=1)
    return pd.DataFrame(
        {
            "product": product,
            "time_period": pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * week + rng.integers(0, 7, len(week)), "D"),
            "units_sold": rng.choice([1, 2, 4, 12, 48], len(week), p=[0.3, 0.2, 0.2, 0.2, 0.1]),
            "price": listed[product, week],
        }
    )


def discounted(lines):
    return lines.assign(price=lines.price * lines.units_sold.map({12: 0.85, 48: 0.7}).fillna(1))


def prices(table, **keywords):
    return np.exp(own_rows(read(table, options=WEEKLY, **keywords)).log_price)


@pytest.mark.parametrize("a_week", [3, 10])
def test_every_week_gets_its_list_price_even_with_large_orders_alone(a_week):
    lines = lines_at_list_prices(a_week)
    assert prices(discounted(lines)) == pytest.approx(prices(lines))
    assert "quantity discounts" in read(discounted(lines), options=WEEKLY).audit.warnings[-1]
    assert not read(lines, options=WEEKLY).schema.list_prices


def test_discounts_are_found_in_revenue_and_beside_returns():
    lines = lines_at_list_prices()
    lines.loc[::50, "units_sold"] = -1
    paid = discounted(lines).eval("cash = price * units_sold").drop(columns="price")
    assert prices(paid, columns={"revenue": "cash"}) == pytest.approx(prices(lines))


def test_a_dearer_list_for_single_items_is_not_the_list_price():
    lines = lines_at_list_prices(20)
    paid = discounted(lines)
    paid.loc[(paid.units_sold == 1) & (paid.index % 2 == 0), "price"] *= 2
    assert prices(paid) == pytest.approx(prices(lines))
    assert read(paid, options=WEEKLY).audit.warnings[-1].startswith(f"{(paid.price > 10).sum():,} lines seem")


def test_a_cut_in_mid_week_that_makes_orders_larger_is_no_quantity_discount():
    lines = lines_at_list_prices()
    cut = lines.time_period.dt.day_of_week >= 4
    lines = lines.assign(price=np.where(cut, 8, 10), units_sold=lines.units_sold * np.where(cut, 3, 1))
    assert not read(lines, options=WEEKLY).schema.list_prices


def test_a_later_table_is_read_as_the_fits_was_however_few_its_lines():
    lines = lines_at_list_prices()
    schema, few = read(discounted(lines), options=WEEKLY).schema, lines.head(25)
    assert prices(discounted(few), like=schema) == pytest.approx(prices(few))
    assert prices(discounted(few)) != pytest.approx(prices(few))


def test_a_later_table_of_returns_alone_is_refused_as_ever():
    lines = discounted(lines_at_list_prices())
    with pytest.raises(InputError, match="return without sale"):
        read(lines.head(5).assign(units_sold=-1), options=WEEKLY, like=read(lines, options=WEEKLY).schema)


def test_processes_that_share_the_lines_agree(tmp_path):
    discounted(lines_at_list_prices()).to_parquet(path := tmp_path / "lines.parquet", row_group_size=500)
    whole = read(path, options=WEEKLY)
    for share in read_together(path, 3, options=WEEKLY):
        assert (share.audit, share.fingerprint, share.schema) == (whole.audit, whole.fingerprint, whole.schema)
