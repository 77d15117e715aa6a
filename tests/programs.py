"""Draws from the NumPyro program itself, as a reference for the quicker ones that the report makes."""

import jax
import numpy as np
import numpyro


def prior_predictive(program, draws=20, seed=0):
    """Demand in the user's unit, draw x row, before any sales or experiments are seen."""
    draw = jax.jit(lambda key: numpyro.handlers.seed(program.latents, jax.random.wrap_key_data(key, impl="rbg"))())
    rng, units = np.random.default_rng(seed), []
    for key in rng.integers(2**32, size=(draws, 4), dtype=np.uint32):
        eta, scales = (np.asarray(part, np.float64) for part in draw(key))
        units.append(program.model.dynamics.sample(program.model.row_likelihood, rng, eta, scales))
    return np.stack(units) * program.model.unit
