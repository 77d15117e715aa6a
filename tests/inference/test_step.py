import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding

from tests.fits import engine_for, sales
from trainer.config import ModelConfig
from trainer.inference import device_step as steps
from trainer.inference.batching.placement import AXIS, BY_TILE, EVERYWHERE, own_part, place
from trainer.inference.shared.step import broadcast


def step_of(engine, mesh):
    size = engine.problem.dimensions
    return steps.make_step(size.likelihood, size.dynamics, mesh, False, 1)


def statistics_by_epoch(devices, batch_size):
    """The raw sums of the first two epochs."""
    with engine_for(sales(), devices, batch_size=batch_size) as (engine, _):
        totals, reduce = [], steps.make_reduction(engine.mesh)
        state = engine.start()
        for _ in range(2):
            *_, (_, _, state) = engine._visit(state, engine.addresses)
            totals.append(own_part(reduce(state.statistics), EVERYWHERE))
            state = engine._finish_epoch(state)
        return totals


def test_raw_statistics_are_equal_on_one_and_four_devices():
    four, one = statistics_by_epoch(4, 16), statistics_by_epoch(1, 48)
    assert one[0].series == 48
    for left, right in zip(jax.tree.leaves(one), jax.tree.leaves(four), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-3, atol=1e-4 * np.abs(left).max() + 1e-4)


def test_each_device_holds_only_its_own_series():
    with engine_for(sales(), batch_size=16) as (engine, _):
        state = next(engine.train(engine.start(), 0.01, 1))
        block = next(engine.blocks([(0, 0)]))
    for array in jax.tree.leaves((state.local, block)):
        assert len({shard.device for shard in array.addressable_shards}) == 4
        assert all(4 * shard.data.size == array.size for shard in array.addressable_shards)


def test_a_step_changes_only_the_series_in_its_batch():
    with engine_for(sales(), batch_size=16) as (engine, _):
        state = next(engine.train(engine.start(), 0.01, 1))
    assert (np.asarray(state.local[0].deviation) != 0).any(axis=-1).sum() == 16


def test_a_fit_compiles_its_step_once():
    with engine_for(sales(periods=39), batch_size=16) as (engine, _):
        step = step_of(engine, engine.mesh)
        before = step._cache_size()
        *_, state = engine.train(engine.start(), 0.01, 3)
        list(engine.marginals(state))
    assert step._cache_size() == before + 1


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "model", [ModelConfig(), ModelConfig(level=True, level_every=2, shocks=False, outliers=False)], ids=["few", "many"]
)
def test_the_step_lowers_for_accelerators(platform, model, monkeypatch):
    monkeypatch.setattr(steps, "on_cpu", lambda mesh: False)
    with engine_for(sales(), model=model) as (engine, _):
        state = engine.start()
        shared = place(broadcast(engine.problem, state.shared), engine.mesh, EVERYWHERE)
        arguments = (state.local[0], state.statistics, next(engine.blocks([(0, 0)])), shared)
    mesh = AbstractMesh((4,), (AXIS,))
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=NamedSharding(mesh, a.sharding.spec)) for a in leaves]
    step, reduce = step_of(engine, mesh), steps.make_reduction(mesh)

    def epoch(*leaves):
        local, statistics, block, shared = jax.tree.unflatten(tree, leaves)
        local, statistics, marginals = step(local, statistics, block, np.int32(0), shared)
        return jax.tree.leaves((local, reduce(statistics), marginals))

    exported = jax.export.export(jax.jit(epoch), platforms=[platform])(*shapes)
    text = exported.mlir_module()
    assert (exported.platforms, exported.nr_devices) == ((platform,), 4)
    assert "all_reduce" in text
    assert "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line)


def test_traffic_does_not_depend_on_the_number_of_series():
    def traffic(products):
        with engine_for(sales(products), rank=10) as (engine, _):
            state = engine.start()
            shared = place(broadcast(engine.problem, state.shared), engine.mesh, EVERYWHERE)
            step = step_of(engine, engine.mesh)
            lowered = step.lower(state.local[0], state.statistics, next(engine.blocks([(0, 0)])), np.int32(0), shared)
        assert not any(word in lowered.as_text() for word in ("all_reduce", "all_gather", "collective", "all_to_all"))
        return sum(leaf.nbytes for leaf in jax.tree.leaves(own_part(state.statistics, BY_TILE)))

    assert traffic(48) == traffic(480)


@pytest.mark.parametrize("terms", [{"level": False, "shocks": False}, {"level": False, "outliers": False}])
def test_the_smallest_blocks_that_keep_their_barriers_compile(terms):
    model = ModelConfig(likelihood="poisson", period_effects=False, **terms)
    with engine_for(sales(products=512, periods=32, categories=32), devices=4, model=model, batch_size=512) as (
        engine,
        _,
    ):
        (bucket,) = engine.buckets
        assert bucket.series[0].size * bucket.cells == 4 * steps.CELLS_FOR_BARRIERS
        *_, state = engine.train(engine.start(), 0.01, 2)
    assert np.isfinite(state.progress.distance)
