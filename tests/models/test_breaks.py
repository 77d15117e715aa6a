"""Large steps in a price that are no price tests, and one that is."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import trainer
from tests.fits import sales
from trainer import Columns, InputError, PricingConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.models.pricing.break_search import find_breaks
from trainer.models.pricing.breaks import EVERY, Kind, restated

SALES = sales().assign(price=lambda table: table.price.round(2))
LATE, ODD = SALES.time_period >= 22, SALES["product"] % 6 == 0


def stepped(rows, price, units):
    thinned = np.random.default_rng(0).poisson(SALES.units_sold * units) if units != 1 else SALES.units_sold
    return SALES.assign(
        price=SALES.price * np.where(rows, price, 1), units_sold=np.where(rows, thinned, SALES.units_sold)
    )


def marked_down(last_period):
    share = np.select([SALES.time_period >= at for at in (34, 31, 28)], [0.5, 0.65, 0.8], 1.0)
    steady = SALES.assign(price=np.where(ODD, 40 * share, 4.0))
    return steady[~ODD | (SALES.time_period <= last_period)]


def found(table):
    """The kinds of each product's steps, and its range of prices once they are restated."""
    panel = read_panel(table, Columns(), ReadOptions())
    with contextlib.closing(panel.rows):
        breaks = find_breaks(panel, lambda own: [own])
        facts = restated(panel, breaks).facts
    product = np.append(panel.series["product"].to_numpy(), EVERY)
    return set(
        zip(product[breaks.series], breaks.slot, map(Kind, breaks.kind), strict=True)
    ), facts.price_max / facts.price_min


def test_ordinary_changes_and_deep_promotions_count_in_full():
    assert found(SALES)[0] == set()
    assert {kind for *_, kind in found(stepped(SALES.time_period % 9 > 6, 0.5, 4))[0]} <= {Kind.STEP}


@pytest.mark.parametrize("lift", [1, 1.5, 4])
def test_a_week_in_which_everything_is_cut_is_no_new_currency(lift):
    assert found(stepped(SALES.time_period == 20, 0.5, lift))[0] == set()


@pytest.mark.parametrize("factor", [100, 1 / 7.5, 2])
def test_a_new_currency_is_found_and_earlier_prices_are_restated_in_it(factor):
    steps, ranges = found(stepped(LATE, factor, 1))
    assert steps == {(EVERY, 22, Kind.RESCALING)}
    np.testing.assert_allclose(ranges, found(SALES)[1], rtol=0.1)


@pytest.mark.parametrize(
    ("price", "units", "kind"), [(6, 1 / 6, Kind.BREAK), (0.01, 100, Kind.BREAK), (0.2, 25, Kind.STEP)]
)
def test_a_huge_step_is_a_break_unless_it_sold_as_a_change_of_price_does(price, units, kind):
    assert found(stepped(LATE & ODD, price, units))[0] == {(product, 22, kind) for product in range(0, 48, 6)}


@pytest.mark.parametrize("last_period", [35, 39])
def test_final_markdowns_that_end_a_series_or_sell_no_more_are_a_clearance(last_period):
    steps, ranges = found(marked_down(last_period))
    assert steps == {(product, at, Kind.CLEARANCE) for product in range(0, 48, 6) for at in (28, 31, 34)}
    np.testing.assert_allclose(ranges, 1, rtol=1e-5)


def test_a_fit_is_not_misled_and_forecasts_each_period_in_its_own_prices(caplog):
    packs = stepped(LATE & ODD, 6, 1 / 6)
    table = packs.assign(price=packs.price * np.where(packs.time_period >= 10, 100, 1))
    run = trainer.fit(table)
    series = run.elasticities().set_index("product").sort_index()
    assert "From 10 on, most prices are" in caplog.text
    assert (series.flag == "price_break").tolist() == [product % 6 == 0 for product in range(48)]
    assert SALES.groupby("product").true.first().between(series.elasticity_lower, series.elasticity_upper).mean() > 0.87
    sums = pd.DataFrame({"mean": run.predict(table)["mean"], "sold": table.units_sold})
    sums = sums.groupby([ODD, LATE, SALES.time_period >= 10]).sum()
    np.testing.assert_allclose(sums["mean"], sums.sold, rtol=0.08)


def test_price_keeps_what_was_cleared_and_stops_if_nothing_answers_to_price():
    rows = SALES.groupby("product", as_index=False).price.median().assign(cost=0.5)
    share = np.select([SALES.time_period >= at for at in (34, 31, 28)], [0.3, 0.45, 0.6], 1.0)
    cleared = SALES.assign(price=np.where(ODD, 4 * share, SALES.price))[~ODD | (SALES.time_period <= 35)]
    prices = trainer.fit(cleared).price(rows, pricing=PricingConfig(max_change=0.1))
    assert (prices.binding == "clearance").tolist() == (rows["product"] % 6 == 0).tolist()
    assert (prices.recommended_price == prices.price)[prices.binding == "clearance"].all()

    run = trainer.fit(
        SALES.assign(price=SALES.groupby("product").price.transform(np.random.default_rng(0).permutation))
    )
    with pytest.raises(InputError, match="as if shoppers ignored prices"):
        run.price(rows, pricing=PricingConfig(max_change=0.1))
    assert len(run.price(rows.assign(proposed_price=rows.price * 1.05))) == len(rows)
