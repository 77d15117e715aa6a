"""Whatever the surrogate says, the coordinates leave the target alone only if their Jacobian is right."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from tests.fits import sales
from tests.models.test_program import observed, program_of
from trainer.config import Columns
from trainer.inference.nuts.moments import diagnose
from trainer.inference.nuts.states import StateSurrogate
from trainer.inference.nuts.surrogate import EffectSurrogate, Surrogate
from trainer.inference.nuts.transport import Transport
from trainer.models.evidence import Evidence


@pytest.mark.parametrize(
    ("options", "rotated"),
    [({}, True), ({"elasticity_level": "category", "level_every": 1, "shocks": False, "outliers": False}, False)],
)
def test_the_jacobian_equals_brute_force(options, rotated):
    rng, series, groups, slots = np.random.default_rng(0), 5, 2, 8
    table = sales(series, slots, groups).assign(deal=rng.random(series * slots))
    table["brand"] = np.where(table["product"] < 3, "own", "other")
    observations = observed(table, Columns(covariates=["deal"], attributes=["brand"]), **options)
    tested = tuple(rng.random(size) for size in (1, groups, series))
    program = program_of(replace(observations, evidence=Evidence(tested, tested, tested[-1] > 0)))
    columns, hyper = len(program.model.columns), program.prior.hyper_mean
    basis = np.linalg.qr(rng.normal(size=(groups, slots, slots)))[0] if rotated else None
    effects = EffectSurrogate(basis, *rng.random((2, groups, slots)), rng.normal(size=(len(table), columns)))
    root, shift = rng.normal(size=(series, columns, columns)), rng.normal(size=(series, columns))
    dynamics = program.model.dynamics
    scales = rng.random((3, series, dynamics.n_scales))
    states = StateSurrogate(dynamics, *rng.random((2, slots, series)), scales[2]) if dynamics.states else None
    crossed = tuple(rng.random((2, 2, len(program.crossed_free))))
    surrogate = Surrogate(hyper, rng.random(len(hyper)), root @ root.mT, shift, *scales[:2], effects, states, crossed)
    transport = Transport(program, surrogate)

    def sites(position):
        values, _, log_jacobian = transport(position)
        return ravel_pytree(values)[0], log_jacobian

    with jax.enable_x64():
        jacobian, claimed = jax.device_get(jax.jit(jax.jacfwd(sites, has_aux=True))(rng.normal(size=transport.size)))
    assert claimed == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)


def test_diagnostics_tell_mixed_chains_from_separate_and_stuck_ones():
    draws = np.random.default_rng(0).normal(size=(2, 500, 3))
    draws[1, :, 1] += 2
    draws[..., 2] = [[0.0], [1.0]]
    r_hat, ess = diagnose(draws)
    assert r_hat[0] < 1.01 and ess[0] > 700
    assert (r_hat[1:] > 1.3).all() and (ess[1:] < 10).all()
    assert np.isfinite(r_hat).all()
