from dataclasses import replace
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import trainer
from tests.fits import engine_for, sales
from trainer.inference.device_step import make_join, make_step
from trainer.runtime import assembly
from trainer.runtime.machines import compiled_steps
from trainer.runtime.machines.compiled_steps import KeptSteps


@pytest.fixture
def cache(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)
    compiled_steps.reset_cache()


def test_a_kept_step_is_traced_again_only_if_something_differs_or_it_is_damaged(cache, monkeypatch):
    jax.devices()  # all four start before one is asked for
    with engine_for(sales(), devices=1) as (engine, _):
        size, mesh = engine.problem.dimensions, engine.mesh

    def traces(size, length=3):
        body = Mock(side_effect=lambda values: values.cumsum())
        sums = KeptSteps(size, mesh)(jax.jit(lambda values: body(values)))(np.ones(length, np.float32))
        assert sums.tolist() == list(range(1, length + 1))
        return body.call_count

    assert [traces(size), traces(size), traces(size, 4)] == [1, 0, 1]
    assert traces(replace(size, dynamics=type(size.dynamics)())) == 1
    for path in cache.glob("step-*"):
        path.write_bytes(path.read_bytes()[:100])
    assert [traces(size), traces(size)] == [1, 0]
    monkeypatch.setattr(compiled_steps, "_surroundings", lambda: "another release")
    assert [traces(size), traces(size)] == [1, 0]
    cache.chmod(0o777)  # now anyone could have written the pickles
    assert traces(size) == 1


def test_two_programs_with_the_same_arguments_are_kept_apart(cache):
    jax.devices()
    with engine_for(sales(), devices=1) as (engine, _):
        size, mesh = engine.problem.dimensions, engine.mesh

    def double(values):
        return 2 * values

    def negate(values):
        return -values

    keep, one = KeptSteps(size, mesh), np.ones((), np.float32)
    assert [keep(jax.jit(program))(one) for program in (double, negate)] == [2, -1]
    step, join = make_step(size.likelihood, size.dynamics, mesh, False, 1), make_join(size.likelihood, mesh, 1)
    assert step.__name__ != join.__name__


def test_another_week_and_product_reuse_the_step_and_padding_changes_no_answer(tmp_path, monkeypatch):
    def fit(name, table):
        return trainer.fit(table, output_dir=tmp_path / name, inference=trainer.InferenceConfig(max_epochs=4))

    fit("this week", sales())
    programs, earlier = len(compiled_steps._loaded), sales().query("time_period < 37 and product < 47")
    padded = fit("padded", earlier)
    assert len(compiled_steps._loaded) == programs > 0
    monkeypatch.setattr(assembly, "with_room", lambda *_: None)
    exact = fit("exact", earlier)
    assert len(compiled_steps._loaded) == programs + 1
    for name, columns in (("series", ("elasticity", "elasticity_sd")), ("period_effects", ("mean", "sd"))):
        for column in columns:
            np.testing.assert_allclose(padded.table(name)[column], exact.table(name)[column], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(padded.predict(horizon=2)["q95"], exact.predict(horizon=2)["q95"], rtol=0.01, atol=1)
