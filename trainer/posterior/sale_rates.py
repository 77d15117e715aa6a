"""How often a series sells, where its fit saw only how much it sold when it did.

A period without a sale has no price, so it cannot be fitted. It still counts: the sizes of sales say little of how
often they come. Each sale stands for `1 / P(sale)` periods, and the forecast is corrected by how many there were.
"""

import numpy as np

from trainer.array_types import Floats, Indices, Records
from trainer.inference.result import EffectPosterior, SeriesPosterior
from trainer.models.absence import is_recent
from trainer.models.dynamics import DISPERSION
from trainer.models.likelihoods.quantiles import Mixture, Uncertain
from trainer.models.model import Model
from trainer.models.observations import Observations

PRIOR_PERIODS = 4.0  # in which a series is taken to have sold as often as its fit implies


def more_sales(
    observations: Observations, effects: EffectPosterior | None, posterior: SeriesPosterior, records: Records
) -> Floats:
    """By what share each series lately sold more often than its fit implies."""
    model, rows = observations.model, observations.of(posterior.index)
    kept = is_recent(rows.counts, rows.slot, records["last_slot"]) & (rows.units > 0)
    member, slot = np.repeat(np.arange(len(records)), rows.counts)[kept], rows.slot[kept]
    eta = (model.design(slot, rows.columns[kept]) * posterior.mean[member]).sum(axis=1)
    eta, variance = eta + (0 if rows.offset is None else rows.offset[kept]), np.zeros(len(eta))
    if effects is not None:
        eta += effects.mean[observations.tree.group[posterior.index[member]], slot]
    if (states := posterior.states) is not None:
        seen = np.asarray(states.path_slot) >= 0
        eta, variance = eta + states.path[seen][kept].sum(axis=1), np.asarray(states.path_sd[seen][kept]) ** 2
    each = periods_a_sale(model, eta, variance, posterior.scale_mean[member], posterior.scale_sd[member])
    return excess_of(np.bincount(member, each, len(records)), records["recent"])


def periods_a_sale(model: Model, eta: Floats, variance: Floats, scales: Floats, sd: Floats) -> Floats:
    """How many periods each sale stands for."""
    mixture = Mixture(*model.dynamics.spikes_of(scales, sd), np.zeros(len(eta)))
    uncertain = Uncertain(eta, variance, scales[:, DISPERSION], sd[:, DISPERSION])
    return 1 / np.maximum(1 - model.likelihood.chance_of_zero(uncertain, mixture), 0.01)


def excess_of(implied: Floats | Indices, periods: Floats) -> Floats:
    return (implied + PRIOR_PERIODS) / (periods + PRIOR_PERIODS) - 1


def implied_periods(records: Records) -> Floats:
    """What `excess_of` was given for these records."""
    return (1 + records["more_sales"]) * (records["recent"] + PRIOR_PERIODS) - PRIOR_PERIODS
