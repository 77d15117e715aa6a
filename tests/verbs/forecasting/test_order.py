import numpy as np
import pandas as pd
import pytest

import trainer
from trainer.posterior.forecasts.totals import joints
from trainer.verbs.asking import ask

COSTS = trainer.OrderingConfig(shortage_cost=3, excess_cost=1, pack_size=10)


def order(case, rows, folder, ordering=COSTS):
    return pd.read_parquet(trainer.order(case.run, rows, output_dir=folder, ordering=ordering))


def test_orders_cost_less_than_ordering_the_mean(chain, tmp_path):
    orders = order(chain, chain.future, tmp_path).set_index(["store", "category"])
    demand = chain.future.groupby(["store", "category"]).units_sold.sum().loc[orders.index]

    def cost(quantity):
        return np.maximum(3 * (demand - quantity), quantity - demand).mean()

    assert (orders.quantity % 10 == 0).all()
    assert cost(orders.quantity) < cost(orders.expected_demand)
    assert orders.service_level.mean() == pytest.approx(0.75, abs=0.02)


def test_totals_are_calibrated_because_rows_are_drawn_jointly(shops, predict, tmp_path):
    low, high = (
        order(shops, shops.future, tmp_path, trainer.OrderingConfig(*costs, 0.01)).quantity
        for costs in [(1, 9), (9, 1)]
    )
    assert 0.65 < shops.future.groupby("product").units_sold.sum().between(low, high).mean() < 0.95
    rows = predict(shops, shops.future)
    independent = ((rows.q95 - rows.q05) ** 2).groupby(rows["product"]).sum() ** 0.5 * 1.282 / 1.645
    assert ((high - low) / independent).min() > 2


def test_one_rows_order_is_its_quantile(chain, predict, tmp_path):
    rows = pd.concat([chain.future, chain.new]).query("time_period == 75")
    orders, forecast = order(chain, rows, tmp_path, trainer.OrderingConfig(3, 1)), predict(chain, rows)
    np.testing.assert_allclose(orders.quantity, forecast.q75, rtol=0.06, atol=1)
    assert orders.basis.tolist() == forecast.basis.tolist()


def test_the_joint_has_the_forecasts_marginals(shops):
    forecaster, (rows,) = ask(shops.run, pd.concat([shops.known, shops.new])[::5], None, None, None, 0)
    mean, variance = forecaster.predictor.eta_from(
        forecaster.members.coefficients, rows.member, rows.slot, rows.row_columns
    )
    found = [joint for _, joint in joints(forecaster, rows, rows.keys["product"].to_numpy())]
    assert len(found) == 70
    for joint in found:
        np.testing.assert_allclose(joint.mean, mean[joint.rows], atol=1e-6)
        np.testing.assert_allclose(np.diag(joint.covariance), variance[joint.rows], rtol=1e-4)
        assert np.linalg.eigvalsh(joint.covariance).min() > -1e-5


def test_a_series_order_does_not_depend_on_the_others(shops, tmp_path):
    every = order(shops, shops.future, tmp_path)
    alone = order(shops, shops.future[shops.future["product"] == 7][::-1], tmp_path)
    pd.testing.assert_series_equal(alone.iloc[0], every.iloc[7], check_names=False)
