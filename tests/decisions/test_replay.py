import numpy as np
import pandas as pd
import pytest

from trainer import Columns, OrderingConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.decisions.replay import History, Replay

WEEKLY = OrderingConfig(lead_time=2, holding_cost=0.2)


def history(units, **others):
    product, period = np.indices(units.shape).reshape(2, -1)
    table = pd.DataFrame({"product": product, "time_period": period, "units_sold": units.ravel()})
    table = table.assign(**{name: values.ravel() for name, values in others.items()}).dropna()
    columns = Columns(price=None, hierarchy=[], **{name: name for name in others})
    return History.of(read_panel(table, columns, ReadOptions(zeros="recorded")), from_lines=False)


def test_a_policy_takes_over_the_benchmarks_shelf_and_pays_for_stock_and_lost_sales():
    replay = Replay(history(np.full((1, 40), 10)), WEEKLY, start=36, every=1, season=1)
    simple, idle = replay.play(replay.benchmark), replay.play(lambda period, due: np.zeros(1))
    everything = np.ones(4, bool)
    assert list(replay.order_periods) == [34, 35, 36, 37]
    assert simple.left.tolist() == [[10] * 4]
    assert idle.lost.tolist() == [[0, 10, 10, 10]]
    assert replay.scores(simple, everything)["cost"] == pytest.approx(8)
    expected = {"cost": 30, "stock_cost": 0, "lost_sales_cost": 30, "service_level": 0.25, "fill_rate": 0.25}
    assert replay.scores(idle, everything) == expected


def test_the_benchmark_follows_the_season_of_all_series_and_never_sees_the_future():
    units = np.outer([1, 3], np.tile([10, 20, 30, 60], 10))
    units[:, 34:] = 999
    assert history(units).seasonal_mean(34, 2, season=4) == pytest.approx([90, 270])


def test_periods_of_unknown_demand_and_series_without_a_past_are_not_scored():
    units, sold_out = np.full((3, 40), 10.0), np.zeros((3, 40), bool)
    sold_out[0, 37], units[1, 38], units[2, :35] = True, np.nan, np.nan
    replay = Replay(history(units, stockout=sold_out), WEEKLY, start=36, every=1, season=1)
    assert replay.scored.tolist() == [[1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 1, 1]]
