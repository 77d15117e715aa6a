import inspect
import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from trainer import Columns, InputError
from trainer.reporting import plots
from trainer.reporting.backtests import read_backtest
from trainer.reporting.truth import bootstrap


def marks(panel, label):
    return next(line for line in panel.lines if line.get_label().startswith(label)).get_xydata().T


@pytest.mark.parametrize("name", plots.__all__)
def test_every_plot_is_a_figure_with_labelled_axes(name, catalogue, stores, offers):
    plot, settings = getattr(plots, name), dict(mpl.rcParams.copy())
    run = {"effects": stores, "conversion_and_value": offers, "elasticity_against_price": offers}.get(
        name, catalogue
    ).run
    extras = {
        "truth": catalogue.truth,
        "backtest": catalogue.folder / "backtest",
        "prices": catalogue.folder / "prices",
    }
    figure = plot(run.path, **{key: extras[key] for key in extras.keys() & inspect.signature(plot).parameters})
    assert isinstance(figure, Figure)
    assert all(panel.get_xlabel() for panel in figure.axes if panel.axison)
    assert dict(mpl.rcParams.copy()) == settings


def test_a_demand_curve_has_the_series_slope_and_runs_through_its_sales(catalogue):
    figure = plots.demand_curves(catalogue.run, series=["$5 off_a$"])
    (panel,), table = figure.axes, catalogue.run.table("series").to_pandas().set_index("product")
    price, units = np.log(marks(panel, "Expected units"))
    assert np.polyfit(price, units, 1)[0] == pytest.approx(table.elasticity["$5 off_a$"], abs=1e-4)
    seen, sold = marks(panel, "Observed")
    assert sold.sum() == pytest.approx(np.exp(np.interp(np.log(seen), price, units)).sum(), rel=0.1)
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert ">$5 off_a$</text>" in svg.getvalue()


def test_effects_and_components_agree_with_the_tables(stores, daily):
    coefficients = stores.run.table("coefficients").to_pandas().query("term == 'promotion'")
    assert marks(plots.effects(stores.run).axes[0], "Median")[0, 0] == pytest.approx(
        np.expm1(coefficients["mean"].median()), rel=1e-4
    )
    weekdays = daily.table("coefficients").to_pandas().query("term.str.startswith('weekday')")["mean"]
    assert plots.components(daily).axes[2].lines[0].get_ydata() == pytest.approx(np.expm1(weekdays), abs=1e-5)


def test_a_forecast_runs_four_weeks_past_the_sales(daily):
    (panel,) = plots.forecasts(daily).axes
    assert marks(panel, "Median")[0, -1] - marks(panel, "Observed")[0, -1] == 28


def test_errors_by_horizon_match_the_backtests_rows(catalogue):
    rows = pd.read_csv(catalogue.folder / "backtest" / "backtest.csv")
    sums = rows.assign(miss=(rows.q50 - rows.actual).abs()).groupby("horizon")[["miss", "actual"]].sum()
    assert read_backtest(catalogue.folder / "backtest", Columns()).wape["q50"] == pytest.approx(sums.miss / sums.actual)


@pytest.mark.parametrize("size", [300, 50_000])
def test_the_bootstrap_has_the_width_of_a_standard_error(size):
    values = np.random.default_rng(1).normal(size=size)
    _, lower, upper = bootstrap(values)
    assert upper - lower == pytest.approx(2 * 1.96 * values.std() / np.sqrt(size), rel=0.15)


def test_a_plot_that_does_not_apply_says_why(catalogue, stores, offers):
    for call, message in (
        (lambda: plots.demand_curves(stores.run), "without prices"),
        (lambda: plots.forecasts(offers.run), "model=purchase"),
        (lambda: plots.demand_curves(catalogue.run, series=["absent"]), "no series 'absent'"),
        (lambda: plots.group_elasticities(catalogue.run, level="brand"), "It has: category"),
    ):
        with pytest.raises(InputError, match=message):
            call()
