"""What a fit says about how its prices were set: promotions, marked or not, and instruments."""

from collections.abc import Iterator

import numpy as np

from trainer.array_types import Floats, Mask
from trainer.inference.result import SharedPosterior
from trainer.models.model import Model
from trainer.models.observations import Observations
from trainer.models.pricing.promotions import short_cuts, window_of
from trainer.models.terms.price import DIP, PROMOTION
from trainer.posterior.storage.data_summary import Sample

MANY_CUTS = 0.25  # of the price changes; prices that only wander return to where they were far less often
MARKED = 0.5  # a covariate this correlated with the cuts already marks them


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
    cut, share = short_cuts(sample.series, np.log(sample.price), window_of(schema.calendar))
    if share > MANY_CUTS and not _is_marked(model, cut, sample.columns):
        yield (
            f"{share:.0%} of price changes begin or end a short cut, and nothing marks promotions. A cut usually sells "
            "more than a lasting change, so these elasticities may overstate what a lasting one does. Set "
            "data.columns.regular_price, or model.promotions=true to infer it."
        )


def promotion_summary(model: Model, shared: SharedPosterior) -> dict[str, float]:
    """At the top of the hierarchy."""
    gap, dip, mean = model.span(PROMOTION), model.span(DIP), shared.levels[0].mean[0]
    if gap is None or dip is None:
        return {}
    return {"promo_elasticity": float(mean[model.elasticity] + mean[gap.start]), "promo_dip": float(mean[dip.start])}


def _is_marked(model: Model, cut: Mask, columns: Floats) -> bool:
    others = np.delete(columns, (model.elasticity or 1) - 1, axis=1).T
    return any(column.std() > 0 and abs(np.corrcoef(column, cut)[0, 1]) > MARKED for column in others)
