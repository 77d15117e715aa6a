import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.fits import sales
from trainer import Columns, InputError, ModelConfig, ReadOptions
from trainer.data.ingest.read_panel import read_panel
from trainer.models.declarations import build_model
from trainer.validation.notes import differences
from trainer.validation.planting import plant
from trainer.validation.sample import draw_sample
from trainer.validation.scores import findings, score

TABLE = sales(products=200, periods=60, categories=10)


class Planting:
    """A table's planted rows, with the planted elasticity beside each, and the panel that a fit would read."""

    def __init__(self, table, series=2000, memory=10**9, reading=None, level="series", **columns):
        self.real = read_panel(table, Columns(**columns), reading or ReadOptions())
        self.sample = draw_sample(self.real, series, memory, np.random.default_rng(0))
        model = build_model(ModelConfig("local_level", elasticity_level=level), self.real.schema).config
        self.planted = plant(self.sample, model, np.random.default_rng(1))
        self.truth = self.sample.series.to_pandas().assign(planted=self.planted.elasticity)
        self.rows = self.planted.sales.to_pandas().merge(self.truth)
        self.panel = read_panel(self.planted.sales, self.planted.columns, self.planted.reading)
        self.notes = " ".join(differences(self.real, self.sample, model, []))


@pytest.mark.parametrize("unit", [1, 0.37])
def test_sales_are_thinned_by_the_planted_elasticity(unit):
    table = TABLE.assign(units_sold=TABLE.units_sold * unit).rename(columns={"time_period": "week"})
    rows = Planting(table, time="week").rows.merge(table, left_on=["product", "time"], right_on=["product", "week"])
    share = (rows.price_x / rows.groupby("product").price_x.transform("min")) ** rows.planted
    for part in (share < 0.5, share >= 0.5):
        assert rows.units[part].sum() == pytest.approx((rows.units_sold * share)[part].sum(), rel=0.01)
    assert (rows.units <= rows.units_sold + 1e-4).all()
    assert (rows.units == rows.units.round()).all() == (unit == 1)
    np.testing.assert_allclose(
        rows.groupby("product").real_price.std(), np.log(rows.price_y).groupby(rows["product"]).std(), 1e-4
    )


def test_a_lone_lender_is_moved_in_time_and_its_gaps_are_filled():
    table = TABLE.assign(price=np.where(TABLE["product"] == 7, 3 + TABLE.time_period / 60, 3.0))
    table = table[(table["product"] != 7) | ((table.time_period > 3) & (table.time_period != 30))]
    rows = Planting(table).rows
    dearest = rows.time[rows.groupby("product").price.idxmax()]
    assert dearest.between(59 - 53, 59 - 7).all() and dearest.nunique() > 30
    assert set(rows[rows["product"] != 7].groupby("product").price.nunique()) == {55}


@pytest.mark.parametrize(("price", "note"), [("price", "moves enough"), (None, "has no prices")])
def test_prices_are_invented_when_there_are_none_to_borrow(price, note):
    planting = Planting(TABLE.assign(price=2.0), price=price)
    assert planting.rows.groupby("product").price.nunique().median() == pytest.approx(12, abs=2)
    assert planting.planted.columns.covariates == []
    assert note in planting.notes


def test_whole_groups_are_sampled_up_to_the_series_or_the_memory():
    for limits, groups in (({"series": 60}, 3), ({"series": 79}, 3), ({"memory": 45 * 60 * 140}, 2)):
        planting = Planting(TABLE, **limits)
        assert planting.truth.groupby("category").size().tolist() == [20] * groups
        assert f"{20 * groups} of the 200 series" in planting.notes


def test_a_group_beyond_the_limit_is_used_in_part():
    assert len(Planting(TABLE.assign(category=TABLE["product"] < 2), series=30).truth) == 30
    assert len(Planting(TABLE, hierarchy=[], memory=1).truth) == 1


def test_other_columns_reach_the_fit_whatever_they_are_called():
    table = TABLE.rename(columns={"price": "eur"}).assign(
        time_period=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * TABLE.time_period, "D"),
        Time=np.array(["a", "b", None])[TABLE.time_period % 3],
        price=100 + TABLE.time_period / 7,
        units=TABLE.time_period % 2,
        open=0.5,
        size=TABLE["product"] / 3,
        shelf=TABLE["product"] // 4,
        regular=TABLE.price * (1 + TABLE.time_period % 2),
        cost=TABLE.price / 2,
    )
    columns = {"covariates": ["Time", "price", "units", "category"], "market": ["shelf"], "attributes": ["size"]}
    planting = Planting(
        table, price="eur", availability="open", regular_price="regular", instruments=["cost"], **columns
    )
    real, planted = planting.sample.rows, planting.panel.rows.take(np.arange(200))
    assert planting.panel.series == planting.real.series
    assert planting.panel.schema.calendar == planting.real.schema.calendar
    assert planting.planted.columns.covariates[4:] == ["real_price", "real_cut"]
    np.testing.assert_allclose(planted.covariates[:, :4], real.covariates, atol=1e-4)
    np.testing.assert_array_equal(planted.availability, real.availability)
    assert all(word in planting.notes for word in ("rivals", "regular price", "instruments"))


def test_stockouts_are_left_out():
    table = TABLE.assign(out=(TABLE.time_period % 4 == 1) | (TABLE["product"] == 0))
    planting = Planting(table, stockout="out")
    assert len(planting.rows) == (~table.out).sum()
    assert f"{table.out.sum():,} stock-out rows" in planting.notes
    with pytest.raises(InputError, match="Every row is a stock-out"):
        Planting(table.assign(out=True), stockout="out")


@pytest.mark.parametrize("zeros", ["auto", "recorded"])
def test_rows_thinned_to_zero_are_omitted_only_if_the_real_zeros_were(zeros):
    table = sales(level=0.5).query("units_sold > 0")
    planting = Planting(table, reading=ReadOptions(zeros=zeros))
    assert planting.panel.schema.zeros_omitted == planting.real.schema.zeros_omitted == (zeros == "auto")
    assert (len(planting.rows) == len(table)) == (planting.rows.units == 0).any() == (zeros == "recorded")


def test_lines_with_revenue_are_planted_by_the_period():
    lines = sales(level=0.5).query("units_sold > 0")
    lines = lines.assign(paid=lines.price * lines.units_sold, day=pd.to_datetime(lines.time_period, unit="D"))
    planting = Planting(lines, reading=ReadOptions(aggregate="day"), time="day", revenue="paid")
    assert planting.panel.audit.rows_used == planting.real.facts.n_obs.sum() > len(lines)
    assert "carried forward" in planting.notes


@pytest.mark.parametrize(("level", "values"), [("global", 1), ("category", 10)])
def test_elasticities_differ_only_where_the_model_lets_them(level, values):
    assert Planting(TABLE, level=level).truth.planted.nunique() == values


@pytest.mark.parametrize(
    ("held", "clusters", "verdict"),
    [
        (np.arange(1000) % 20 > 0, np.arange(1000) // 20, "calibrated"),
        (np.arange(1000) % 5 > 0, np.arange(1000) // 20, "too_narrow"),
        (np.arange(1000) >= 200, np.arange(1000) // 200, "inconclusive"),  # one group's bad luck
        (np.arange(3) > 0, np.arange(3), "inconclusive"),
        (np.ones(3), np.arange(3), "inconclusive"),
        (np.zeros(3), np.arange(3), "too_narrow"),
    ],
)
def test_the_verdict_allows_for_chance(held, clusters, verdict):
    planted = np.linspace(-3, -1, len(held))
    mean = planted + np.where(held, 0.1, 0.3)
    ends = {"elasticity_lower": mean - 0.2, "elasticity_upper": mean + 0.2}
    summary = score(pa.table({"planted": planted, "elasticity": mean, **ends}), clusters)
    assert (summary["verdict"], summary["coverage"]) == (verdict, held.mean())
    assert summary["bias"] == summary["error"] == pytest.approx(0.3 - 0.2 * held.mean())
    assert ("too narrow" in " ".join(findings(summary))) == (verdict == "too_narrow")
