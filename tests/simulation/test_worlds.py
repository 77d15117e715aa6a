import numpy as np
import pytest

from trainer.errors import InputError
from trainer.simulation import SCENARIOS, draw
from trainer.simulation.scenarios import WORLDS, World


def world(name):
    """Each column as series by week, and the truth. `rest` is the log of units less the true effect of price."""
    sales, truth = draw(name, 1)
    cells = {column: sales[column].to_numpy().reshape(1_000, 104) for column in sales.column_names}
    truth = truth.to_pandas()
    cells["rest"] = np.log(cells["units_sold"] + 0.5) - truth.elasticity.to_numpy()[:, None] * np.log(
        cells["price"] / 4
    )
    return cells, truth


def added(name):
    """What a world adds to the log of the plain world's sales, beyond the effect of price, with sampling noise."""
    return world(name)[0]["rest"] - world("plain")[0]["rest"]


def slopes(outcome, *causes):
    columns = np.column_stack([(cause - cause.mean(axis=1, keepdims=True)).ravel() for cause in causes])
    return np.linalg.lstsq(columns, outcome.ravel())[0]


def test_plain_sales_answer_to_list_prices_as_the_truth_says():
    cells, truth = world("plain")
    assert slopes(cells["rest"], np.log(cells["price"])) == pytest.approx(0, abs=0.12)
    assert (np.diff(cells["price"]) != 0).mean() == pytest.approx(0.12, abs=0.005)
    assert (truth.elasticity - truth.group_elasticity).std() == pytest.approx(0.4, rel=0.07)
    assert set(truth.groupby("category").size()) == {50}


def test_drift_grows_and_shocks_fade():
    drift, shocks = added("drift"), added("shocks")
    assert (drift[:, -1] * drift[:, -2]).mean() == pytest.approx(103 * 0.03**2, rel=0.25)
    for lag in (1, 4):
        assert (shocks[:, lag:] * shocks[:, :-lag]).mean() == pytest.approx(0.25**2 * 0.7**lag, rel=0.2)


@pytest.mark.parametrize("name", ["spikes", "all"])
def test_spikes_are_rare_and_large(name):
    assert (added(name) > 1.7).mean() == pytest.approx(0.013, abs=0.004)


def test_old_products_fade_and_are_marked_down():
    assert added("life")[:, -1].mean() < added("life")[:, 30].mean() - 0.8
    assert np.log(world("life")[0]["price"] / world("plain")[0]["price"])[:, -1].mean() == pytest.approx(
        -0.25, abs=0.02
    )


def test_inflation_raises_prices_and_leaves_sales():
    inflated, plain = world("inflation")[0], world("plain")[0]
    assert np.log(inflated["price"] / plain["price"])[:, -1].mean() == pytest.approx(0.206, abs=0.01)
    assert inflated["units_sold"].sum() == pytest.approx(plain["units_sold"].sum(), rel=0.02)


def test_tails_has_elasticities_that_no_normal_spread_explains():
    truth = world("tails")[1]
    assert (truth.elasticity - truth.group_elasticity).kurt() > 3


def test_prices_that_follow_demand_mislead_and_cost_does_not():
    cells = world("follows")[0]
    assert slopes(cells["rest"], np.log(cells["price"])) > 0.7
    assert slopes(cells["rest"], np.log(cells["cost"])) == pytest.approx(0, abs=0.1)


def test_a_cut_sells_more_than_a_lasting_change_and_then_sales_dip():
    cells, truth = world("promotions")
    cut = np.log(cells["regular_price"] / cells["price"])
    assert slopes(cells["rest"][:, 1:], cut[:, 1:], cut[:, :-1]) == pytest.approx([1.5, -0.8], abs=0.08)
    np.testing.assert_allclose(truth.promo_elasticity, truth.elasticity - 1.5)


@pytest.mark.parametrize("kind", WORLDS)
@pytest.mark.parametrize("periods", [1, 2_000])
def test_the_shortest_and_longest_calendars_give_valid_rows(kind, periods):
    sales = draw(SCENARIOS[kind.name](products=30, periods=periods))[0].to_pandas()
    assert len(sales) == 30 * periods
    assert sales.price.min() > 0 and sales.units_sold.min() >= 0


def test_the_worlds_base_is_no_scenario():
    with pytest.raises(InputError, match="no scenario"):
        draw(World())
