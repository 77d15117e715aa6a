"""The property that every verb gives one answer to a plan of prices, for the tests that hold a fit to check it on."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from trainer.forecasting.coming_demand import demand_curve
from trainer.forecasting.forecaster import Forecaster
from trainer.models.terms.price import DRIFT
from trainer.posterior.run import load

PRICE_DRIVERS = ["price", "rival_prices", "promotion_gap", "promotion_dip"]


def assert_verbs_agree(run, listed, seed):
    """`listed` has each series of the run once: its ids, a regular price, a cost and any covariates, at rest."""
    fitted, rng = load(run), np.random.default_rng(seed)
    length, size = fitted.schema.calendar.length, len(listed)
    ratio = rng.uniform(0.88, 1.1) * rng.uniform(0.94, 1.06, size)
    cuts = np.where(rng.random(size) < 0.2, 0.8, 1) if fitted.model.config.promotions else 1
    changes = {}
    for period in (int(rng.integers(length - 1)), length - 1, length, length + int(rng.integers(1, 9))):
        now, lasting, promoted = (_plan(fitted, listed, period, *plan) for plan in ((1, 1), (ratio, 1), (ratio, cuts)))
        changes[period] = np.log(_mean(run, lasting) / _mean(run, now))
        if period not in (length - 1, length):
            _assert_totals_and_orders_agree(run, promoted, seed)
            _assert_drivers_and_differences_agree(run, promoted, now, seed)
    for period, change in changes.items():  # what is left is that a mean feels the variance
        drifted = _past_drift(fitted, listed) * np.log(ratio) * (period < length)
        np.testing.assert_allclose(change - drifted, changes[length], atol=0.01)
    _assert_prices_agree(run, listed, ratio, changes[length])
    _assert_curve_agrees(run, listed, int(rng.integers(size)))


def _plan(fitted, listed, period, ratio=1, cuts=1):
    price = listed[fitted.schema.columns.price] * ratio
    return listed.assign(time_period=period, regular_price=price, **{fitted.schema.columns.price: price * cuts})


def _past_drift(fitted, listed):
    """How far a series' elasticity was from that of the coming months. A market's form leaves that out."""
    if (span := fitted.model.span(DRIFT)) is None:
        return 0
    series = fitted.index.match(pa.table(listed[fitted.schema.columns.series]))
    drift = (fitted.records(series)["mean"] @ fitted.model.to_user().T)[:, span.stop - 1]
    return drift * ~fitted.rivalry.competes[fitted.rivalry.market[series]]


def _mean(run, rows):
    return _frame(run.predict(rows))["mean"].to_numpy()


def _frame(table):
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


def _assert_totals_and_orders_agree(run, rows, seed):
    own = _frame(run.predict(rows))
    total = _frame(run.predict(rows, totals=[], quantiles=np.arange(0.01, 1, 0.02), seed=seed)).iloc[0]
    draws = total.filter(regex="^q").to_numpy(float)
    assert total["mean"] == pytest.approx(own["mean"].sum())
    assert draws.mean() == pytest.approx(total["mean"], abs=0.1 * draws.std())  # five sds of a mean of 2,500 draws

    orders = _frame(run.order(rows, shortage_cost=3, seed=seed))
    width = own.q95 - own.q05 + 1
    assert (np.abs(orders.expected_demand - own["mean"]) < 0.04 * width).all()
    assert (np.abs(orders.quantity - own.q75) <= 0.05 * width + 1).all()


def _assert_drivers_and_differences_agree(run, plan, other, seed):
    gained = _mean(run, plan) - _mean(run, other)
    first, second = (_frame(run.predict(rows, explain=True)).groupby("driver").units.sum() for rows in (plan, other))
    assert (first - second).sum() == pytest.approx(gained.sum())
    assert first.baseline == pytest.approx(second.baseline, rel=0.02)
    # Drivers multiply, so the others grow a little with sales.
    assert (first - second).filter(PRICE_DRIVERS).sum() == pytest.approx(gained.sum(), abs=0.15 * np.abs(gained).sum())

    difference = _frame(run.predict(plan, against=other, totals=[], seed=seed)).iloc[0]
    assert difference.units == pytest.approx(gained.sum())
    middle, width = (
        (difference.units_lower + difference.units_upper) / 2,
        difference.units_upper - difference.units_lower,
    )
    assert middle == pytest.approx(difference.units, abs=0.15 * width)


def _assert_prices_agree(run, listed, ratio, change):
    fitted = load(run)
    proposal = listed.assign(proposed_price=listed[fitted.schema.columns.price] * ratio)
    scored = _frame(run.price(proposal, horizon=1))
    np.testing.assert_allclose(
        scored.units, _mean(run, _plan(fitted, listed, fitted.schema.calendar.length)), rtol=0.01
    )
    np.testing.assert_allclose(np.log1p(scored.units_change), change, atol=0.01)


def _assert_curve_agrees(run, listed, row):
    fitted = load(run)
    rows = pd.concat(_plan(fitted, listed.iloc[[row]], fitted.schema.calendar.length, ratio) for ratio in (1, 0.85))
    (series,) = fitted.index.match(pa.table(rows[fitted.schema.columns.series][:1]))
    curve, lower, upper = demand_curve(Forecaster(fitted), series, np.log(rows.regular_price.to_numpy()))
    assert lower[1] < curve[1] < upper[1]
    assert curve[1] == pytest.approx(np.diff(np.log(_mean(run, rows)))[0], abs=0.01)
