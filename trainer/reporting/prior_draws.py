"""Sales simulated from a model's priors.

These follow the same distribution as the NumPyro program's draws, without the seconds that compiling it takes.
"""

import numpy as np

from trainer.inference.result import Floats
from trainer.models.model import Model
from trainer.models.prior import Prior, build_prior
from trainer.models.program_data import ProgramData


def prior_draws(model: Model, data: ProgramData, draws: int, seed: int) -> Floats:
    """Demand in the user's unit, draw x row."""
    prior, rng, units = build_prior(model), np.random.default_rng(seed), []
    slots, slot = np.unique(data.slot, return_inverse=True)
    design = np.hstack([np.ones((len(slot), 1)), data.columns, model.slot_columns(slots)[slot]])
    waves, wave_variance = model.effect.trend(data.slots) if model.effect else (np.zeros((0, 0)), np.zeros(0))
    groups = data.group.max() + 1
    cells, cell = np.unique(data.group[data.series].astype(np.int64) * data.slots + data.slot, return_inverse=True)
    cell_group, cell_slot = np.divmod(cells, data.slots)
    for _ in range(draws):
        hyper = rng.normal(prior.hyper_mean, prior.hyper_sd)
        eta = data.offset + np.einsum("rc,rc->r", design, _coefficients(prior, data, hyper, rng)[data.series])
        if prior.effect is not None:
            spread, drift = prior.effect.at(hyper)
            weights = rng.normal(0, drift * np.sqrt(wave_variance), (groups, len(wave_variance)))
            eta += rng.normal(np.einsum("cw,cw->c", waves[cell_slot], weights[cell_group]), spread)[cell]
        dispersion = np.zeros(len(data.group))
        if prior.dispersion_mean is not None:
            dispersion = rng.normal(
                hyper[prior.dispersion_mean], np.exp(hyper[prior.dispersion_spread]), len(data.group)
            )
        units.append(model.likelihood.sample(rng, eta.clip(-100, 100), dispersion[data.series].clip(-30, 30)))
    return np.stack(units) * model.unit


def _coefficients(prior: Prior, data: ProgramData, hyper: Floats, rng: np.random.Generator) -> Floats:
    """Series x column, drawn from the top of the hierarchy down."""
    mean = rng.normal(prior.top_mean, prior.top_sd)[None]
    for spreads, parent in zip(prior.levels, (*data.parents, data.group), strict=True):
        noise = rng.standard_normal((len(parent), mean.shape[1]))
        mean = mean[parent]
        if spreads is prior.levels[-1] and prior.correlation is not None:
            turn = hyper[prior.correlation]
            noise[:, 1] = np.tanh(turn) * noise[:, 0] + noise[:, 1] / np.cosh(turn)
            mean[:, 0] += hyper[prior.slope] * data.price_level
        mean += spreads.at(hyper) * noise
    return mean
