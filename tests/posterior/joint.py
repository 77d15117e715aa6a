"""Comparing joint draws with a run's tables."""

import numpy as np


def assert_moments(draws, mean, sd, slack=0.0):
    """Within five standard errors. Those of an sd allow for tails as heavy as an exponential's."""
    error = 5 / np.sqrt(len(draws)) + slack
    draws = draws.reshape(len(draws), -1)
    assert np.abs((draws.mean(axis=0) - np.asarray(mean)) / np.asarray(sd)).max() < error
    assert np.abs(draws.std(axis=0) / np.asarray(sd) - 1).max() < 1.5 * error


def assert_matches_tables(run, draws):
    series, groups, coefficients = (run.table(name).to_pandas() for name in ("series", "groups", "coefficients"))
    assert draws.terms * len(series) == tuple(coefficients.term)
    assert_moments(draws.coefficients, coefficients["mean"], coefficients.sd)
    assert_moments(draws.elasticity, series.elasticity, series.elasticity_sd)
    assert_moments(np.hstack(list(draws.group_elasticity.values())), groups.elasticity, groups.elasticity_sd)
    if draws.effects is not None:
        effects = run.table("period_effects").to_pandas()
        assert_moments(draws.effects, effects["mean"], effects.sd)
