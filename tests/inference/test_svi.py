import jax
import numpy as np
import pytest

import trainer
from tests.fits import PLAIN, engine_for, fitted, gap, last, sales
from trainer.config import ClusterConfig, InferenceConfig
from trainer.inference.batching import buckets
from trainer.inference.svi import MAX_FAILURES
from trainer.posterior.run import load


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    settings = {"cluster": ClusterConfig(cpu_devices=1), "inference": InferenceConfig(batch_size=48)}
    return fitted(sales(), tmp_path_factory.mktemp("reference"), **settings)


@pytest.mark.parametrize(("devices", "batch_size"), [(3, 7), (4, 16)])
def test_devices_and_batches_do_not_change_the_answer(reference, tmp_path, devices, batch_size):
    settings = {"cluster": ClusterConfig(cpu_devices=devices), "inference": InferenceConfig(batch_size=batch_size)}
    assert gap(reference, fitted(sales(), tmp_path, **settings)) < 0.01


def test_blocks_that_are_visited_in_turns_give_the_same_answer(tmp_path, monkeypatch):
    table = sales(products=200)
    at_once = fitted(table, tmp_path / "at_once", model=PLAIN)
    monkeypatch.setattr(buckets, "MANY_STEPS", 1)
    with engine_for(table, model=PLAIN) as (engine, _):
        assert engine.buckets[0].turns > 1
    assert gap(at_once, fitted(table, tmp_path / "in_turns", model=PLAIN)) < 0.01


def test_a_low_rank_sketch_is_close_to_the_full_covariance(reference, tmp_path):
    sketched = fitted(sales(), tmp_path, inference=InferenceConfig(rank=4))
    assert gap(reference, sketched) < 0.05
    np.testing.assert_allclose(sketched.elasticity_sd, reference.elasticity_sd, rtol=0.02)


def test_the_layout_of_a_ragged_panel_does_not_change_the_answer(tmp_path, monkeypatch):
    table = sales().query("product < 12 or product // 2 <= time_period < product // 2 + 14")
    aligned = fitted(table, tmp_path / "aligned")
    monkeypatch.setattr(buckets, "SHAPE_COST", 1000)
    with engine_for(table) as (engine, _):
        assert [bucket.cells for bucket in engine.buckets] == [20, 40]
    assert gap(aligned, fitted(table, tmp_path / "bucketed")) < 0.01
    monkeypatch.setattr(buckets, "SPARSE", 2)
    assert gap(aligned, fitted(table, tmp_path / "listed")) < 0.01


@pytest.mark.parametrize("products", [1, 19])
def test_fewer_series_than_fill_the_devices(tmp_path, products):
    table = sales(products, categories=1)
    estimates = fitted(table, tmp_path)
    assert len(estimates) == products
    assert (estimates.flag == "").all()
    assert ((estimates.elasticity - table.groupby("product").true.first()).abs() < 3.5 * estimates.elasticity_sd).all()


def test_intervals_cover_the_truth(tmp_path):
    table = sales(products=1500, periods=30, categories=30, level=2.0)
    estimates, true = fitted(table, tmp_path), table.groupby("product").true.first()
    covered = true.between(estimates.elasticity_lower, estimates.elasticity_upper).mean()
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 1500))


@pytest.mark.parametrize(
    ("model", "overflows"), [(PLAIN, True), (None, False)], ids=["taken back", "absorbed by states"]
)
def test_a_fit_recovers_from_a_wild_step(model, overflows):
    with engine_for(sales(), model=model, batch_size=16) as (engine, _):
        expected = last(engine.train(engine.start(), 0.01, 50))
        state = last(engine.train(engine.start(), 0.01, 3))
        leap = np.zeros_like(state.shared.effects.mean)
        leap[0, 0] = 120.0
        effects = state.shared.effects.replace(mean=state.shared.effects.mean + leap, step=leap)
        failures = []
        for state in engine.train(state.replace(shared=state.shared.replace(effects=effects)), 0.01, 200):  # noqa: B020
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state.local, state.shared)))
            failures.append(state.progress.failures)
    assert any(failures) == overflows and max(failures) < MAX_FAILURES
    assert state.progress.distance <= 0.01
    np.testing.assert_allclose(state.shared.mean, expected.shared.mean, atol=0.01)


def test_a_series_far_smaller_than_its_group_has_no_wilder_level(tmp_path):
    table, rng = sales(level=11.0), np.random.default_rng(1)
    walks = (rng.normal(size=(48, 40)) * rng.lognormal(-3, 1, (48, 1))).cumsum(axis=1).ravel()
    table["units_sold"] = (table.units_sold * np.exp(walks) / np.where(table["product"] == 0, 1_000, 1)).round()
    run = trainer.fit(table.query("product > 0 or time_period < 6"), output_dir=tmp_path)
    fit = load(run)
    steps = fit.scales(np.arange(48))[0][:, fit.model.dynamics.steps]
    assert run.converged
    assert (steps[0] < np.median(steps, axis=0) + 0.5).all()
