"""The work that accelerators do for forecasts, on the tests' four CPU devices."""

import numpy as np
from scipy import stats

from trainer.config import ClusterConfig
from trainer.forecasting import devices
from trainer.runtime.machines.cluster import start


def test_only_large_tables_go_to_devices_and_only_to_accelerators(monkeypatch):
    monkeypatch.setattr(devices, "PLUGINS", ("jax",))
    assert devices.accelerators(devices.LEAST_ROWS) is None
    monkeypatch.setattr(devices, "on_cpu", lambda _: False)
    assert devices.accelerators(devices.LEAST_ROWS).size == 4
    assert devices.accelerators(devices.LEAST_ROWS - 1) is None


def test_draws_on_devices_have_their_distributions_and_do_not_repeat(monkeypatch):
    mesh = start(ClusterConfig(cpu_devices=4)).mesh
    monkeypatch.setattr(devices, "DRAWS_A_DEVICE", 4_096)
    rng, count = devices.DeviceGenerator(np.random.default_rng(0), mesh), 10_001
    shapes, rates = np.array([[0], [0.3], [30], [1e6]]), np.array([[0.2], [30], [9e3], [1e12]])
    gammas, counts = rng.gamma(shapes, np.full(count, 2.0)), rng.poisson(np.repeat(rates, count, axis=1))
    assert not gammas[0].any()
    for shape, draws in zip(shapes[1:], gammas[1:], strict=True):
        assert stats.kstest(draws, stats.gamma(shape[0], scale=2).cdf).pvalue > 1e-3
    assert len(np.unique(gammas[1])) > 0.99 * count
    np.testing.assert_allclose((counts.mean(axis=1) - rates[:, 0]) / np.sqrt(rates[:, 0] / count), 0, atol=4)
    np.testing.assert_allclose(counts.var(axis=1), rates[:, 0], rtol=0.1)
