"""Each series' elasticity in the weeks ahead, where interactions with price make it depend on conditions."""

import numpy as np

from trainer.array_types import Floats, Records
from trainer.models.observations import Observations
from trainer.models.terms.base import Inputs
from trainer.posterior.intervals import summarise
from trainer.posterior.markets.rivalry import recent_periods
from trainer.posterior.storage.recent import recent_values
from trainer.posterior.tables import COMING_COLUMNS


def coming_elasticities(observations: Observations, records: Records) -> dict[str, Floats]:
    """Columns for the table `series`, under what `price` assumes by default. There are none without such terms."""
    model, schema = observations.model, observations.panel.schema
    if not model.with_price.any() or schema.calendar is None:
        return {}
    slots = schema.calendar.open_slots(schema.calendar.length, recent_periods(schema.calendar.days))
    slopes, zeros = np.zeros((len(records), model.with_price.sum())), np.zeros(len(records))
    if len(records):
        covariates = recent_values(observations.read(records["index"]), schema)["covariates"]
        for slot in slots:
            slopes += model.price_slopes(Inputs(np.full(len(records), slot), zeros, zeros, covariates)) / len(slots)
    contrast = model.elasticity_weights(slopes)
    variance = np.einsum("sc,scd,sd->s", contrast, records["covariance"], contrast)
    estimate = summarise((contrast * records["mean"]).sum(axis=1), variance, negative=False)
    return dict(zip(COMING_COLUMNS, estimate, strict=False))
