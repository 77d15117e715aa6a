from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

from tests.fits import PLAIN, engine_for, sales
from trainer.inference.shared.hyperparameters import settle_levels
from trainer.inference.shared.tree import solve_tree


@pytest.mark.parametrize(("groups", "spread"), [(2, 3.0), (10, 0.01), (40, 0.5)])
def test_the_spread_between_groups_settles_at_its_mode(groups, spread):
    """Each group has measured its baseline with the same error, and knows nothing else."""
    with engine_for(sales(products=2 * groups, categories=groups), model=PLAIN) as (engine, _):
        prior, tree = engine.problem.prior, engine.problem.tree
    at, noise, columns = prior.levels[0].index[0], 0.05, len(prior.top_mean)
    measured = prior.top_mean[0] + spread * np.random.default_rng(0).normal(size=groups)
    precision, shift = np.zeros((groups, columns, columns)), np.zeros((groups, columns))
    precision[:, 0, 0], shift[:, 0] = noise**-2, measured / noise**2

    def loss(log_sd):
        covariance = prior.top_sd[0] ** 2 + (np.exp(2 * log_sd) + noise**2) * np.eye(groups)
        evidence = stats.multivariate_normal.logpdf(measured - prior.top_mean[0], cov=covariance)
        return -evidence - stats.norm.logpdf(log_sd, prior.hyper_mean[at], prior.hyper_sd[at])

    solve = partial(solve_tree, prior, tree=tree, precision=precision, shift=shift)
    hyper, _ = settle_levels(prior, prior.hyper_mean, solve)
    assert hyper[at] == pytest.approx(optimize.minimize_scalar(loss, bounds=(-8, 4)).x, abs=0.02)
    np.testing.assert_array_equal(np.delete(hyper, at), np.delete(prior.hyper_mean, at))
