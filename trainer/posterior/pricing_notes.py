"""What a fit says about how its prices were set: promotions, marked or not, and instruments."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from trainer.inference.result import SharedPosterior
from trainer.models.evidence import conflict_warnings
from trainer.models.model import Model
from trainer.models.observations import Observations
from trainer.models.pricing.promotions import dips_and_bumps, shows_cuts, window_of
from trainer.models.terms.price import BIAS, DIP, DRIFT, ELASTICITY, PROMOTION
from trainer.posterior.averages import average
from trainer.posterior.fitted import Fitted
from trainer.posterior.storage.data_summary import Sample


def pricing_warnings(observations: Observations, sample: Sample) -> Iterator[str]:
    model, schema = observations.model, observations.panel.schema
    if observations.first_stage is not None:
        yield from observations.first_stage.warnings
    if model.elasticity is None or schema.calendar is None or not len(sample.series):
        return
    if (span := model.span(PROMOTION)) is not None:
        if not sample.columns[:, span.start - 1].any():
            yield "No price is below its regular price, so promo_elasticity is only the lasting one, less sure."
        return
    if shows_cuts(dips_and_bumps(sample.series, np.log(sample.price), window_of(schema.calendar))):
        yield (
            "The prices show short cuts, and this model does not tell them from lasting changes. A cut usually sells "
            "more, so these elasticities may overstate what a lasting change does. Set model.promotions=true."
        )


def conflicts(observations: Observations, fitted: Fitted) -> list[str]:
    """Warnings of the experiments on series that history disagrees with."""
    if observations.experiments is None or not len((tested := observations.experiments.series).value):
        return []
    contrast = 1.0 * np.isin(fitted.model.columns, [ELASTICITY, BIAS])
    if (span := fitted.model.span(DRIFT)) is not None:
        contrast[span] = fitted.model.to_user()[span.stop - 1, span]
    weights = (sparse.diags_array(1 / tested.members.sum(axis=1)) @ tested.members).tocsr()
    return conflict_warnings(tested, *average(fitted, weights, contrast))


def promotion_summary(model: Model, shared: SharedPosterior) -> dict[str, float]:
    """At the top of the hierarchy."""
    gap, dip, mean = model.span(PROMOTION), model.span(DIP), shared.levels[0].mean[0]
    if gap is None or dip is None:
        return {}
    return {"promo_elasticity": float(mean[model.elasticity] + mean[gap.start]), "promo_dip": float(mean[dip.start])}
