"""From a model's options to its parts."""

import math
from dataclasses import replace
from typing import Any

from trainer.config import ModelConfig
from trainer.data.schema import Schema
from trainer.errors import InputError
from trainer.models.holiday_dates import check_region
from trainer.models.likelihoods import LIKELIHOODS
from trainer.models.likelihoods.base import Likelihood
from trainer.models.terms import price, seasons
from trainer.models.terms.base import NO_SPREAD, Spread, Term
from trainer.models.terms.covariates import interaction, price_interaction
from trainer.models.terms.holidays import holiday_terms

OWN_TERMS = ("level", "shocks", "outliers")
# Real elasticities differ by less. A few products marked down as they run out would otherwise undo the pooling.
MAX_ELASTICITY_SPREAD = 2.0
SEASONS = {"weekday": seasons.weekday, "yearly": seasons.yearly, "day_of_month": seasons.day_of_month}


def check_options(config: ModelConfig) -> None:
    if config.likelihood not in ("auto", *LIKELIHOODS):
        raise InputError(f"Unknown model.likelihood {config.likelihood!r}. Choose auto, {', '.join(LIKELIHOODS)}.")
    for key in ("elasticity_sd", "baseline_sd", "period_effect_sd", "level_every"):
        value = getattr(config, key)
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"model.{key} must be positive, not {value}.")
    if config.elasticity_mean is not None and not math.isfinite(config.elasticity_mean):
        raise InputError(f"model.elasticity_mean must be a number, not {config.elasticity_mean}.")
    if not all(0 <= spread < math.inf for spread in config.elasticity_spreads or ()):
        raise InputError(f"model.elasticity_spreads must be 0 or more, not {config.elasticity_spreads}.")
    if config.holidays is not None:
        check_region(config.holidays)


def fill_defaults(config: ModelConfig, **defaults: Any) -> ModelConfig:
    """Set the options that the user left at None."""
    return replace(config, **{key: value for key, value in defaults.items() if getattr(config, key) is None})


def has_dynamics(config: ModelConfig) -> bool:
    """A user who turns them all off asks for the plain regression, with no further terms."""
    return any(getattr(config, key) is not False for key in OWN_TERMS)


def pools_series(config: ModelConfig) -> bool:
    """Whether elasticities differ down to the series by learned amounts, so that a level can be added."""
    return config.elasticity_level == "series" and config.elasticity_spreads is None


def choose_likelihood(config: ModelConfig, schema: Schema) -> tuple[Likelihood, tuple[str, ...]]:
    """The likelihood, and a note if the data chose an unusual one."""
    if config.likelihood == "bernoulli":
        raise InputError("model.likelihood=bernoulli is for offers. Use model=purchase.")
    if config.likelihood != "auto":
        likelihood = LIKELIHOODS[config.likelihood]
        note = f"Units look like weights or volumes; under {likelihood.name} the result depends on their unit."
        return likelihood, () if schema.counts or likelihood.scale_free else (note,)
    if schema.counts:
        return LIKELIHOODS["negative_binomial"], ()
    return LIKELIHOODS["tweedie"], ("Units are weights or volumes, not counts: using the tweedie likelihood.",)


def elasticity_spreads(config: ModelConfig, levels: tuple[str, ...]) -> tuple[Spread, ...]:
    names = ("global", *levels, "series")
    if config.elasticity_level not in names:
        raise InputError(f"model.elasticity_level is {config.elasticity_level!r}. Choose one of: {', '.join(names)}.")
    most = MAX_ELASTICITY_SPREAD if has_dynamics(config) else 1e30
    spreads = (Spread(0.4, bounds=(1e-30, most)),) * (len(levels) + 1)
    if config.elasticity_spreads is not None:
        if len(config.elasticity_spreads) != len(spreads):
            raise InputError(
                f"model.elasticity_spreads has {len(config.elasticity_spreads)} values. "
                f"Give {len(spreads)}: one each for {', '.join(names[1:])}."
            )
        spreads = tuple(Spread(float(value), learned=False) for value in config.elasticity_spreads)
    finest = names.index(config.elasticity_level)
    return tuple(spread if depth < finest else NO_SPREAD for depth, spread in enumerate(spreads))


def season_terms(config: ModelConfig, schema: Schema, depth: int) -> list[Term]:
    return [_season(name, schema, depth) for name in SEASONS if getattr(config, name)] + holiday_terms(schema, depth)


def interaction_terms(config: ModelConfig, sides: list[Term], schema: Schema, depth: int) -> list[Term]:
    """`sides` are the covariates and the user's own terms. A covariate keeps its meaning if it is called price."""
    known = {term.name: term for term in sides}
    names = [*known, "weekday", *[price.PRICE] * schema.has_price]
    pairs = {f"{first}:{second}": (first, second) for first in names for second in names if first != second}
    terms: list[Term] = []
    for text in config.interactions or ():
        if text not in pairs:
            raise InputError(f"model.interactions has {text!r}. Write it as a:b, with two of: {', '.join(names)}.")
        if any(set(pairs[term.name]) == set(pairs[text]) and price.PRICE in pairs[text] for term in terms):
            raise InputError(f"model.interactions has {text!r} twice. Remove one.")
        others = [name for name in pairs[text] if name in known or name != price.PRICE]
        found = [known.get(name) or _season(name, schema, depth) for name in others]
        if len(found) == 1:
            terms.append(price_interaction(found[0], price_first=others[0] == pairs[text][1], depth=depth))
        else:
            terms.append(interaction(found[0], found[1], depth))
    return terms


def _season(name: str, schema: Schema, depth: int) -> Term:
    assert schema.calendar is not None
    if schema.calendar.days is None:
        raise InputError(
            f"The {name} term needs dates, but column {schema.columns.time!r} holds integers. Set model.{name}=false."
        )
    return SEASONS[name](schema.calendar, depth)
