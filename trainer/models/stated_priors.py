"""`model.priors`: the means and sds stated for terms, at the top of the hierarchy and in the user's units."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from trainer.config import ModelConfig
from trainer.errors import InputError
from trainer.models.model import Model
from trainer.models.terms.base import Term
from trainer.models.terms.level import BASELINE
from trainer.models.terms.price import ELASTICITY, PRICE


def with_elasticity_prior(config: ModelConfig) -> ModelConfig:
    """The elasticity's prior has keys of its own, which the first stage and the report read too."""
    priors = _checked(config)
    if ELASTICITY not in priors:
        return config
    mean, sd = priors[ELASTICITY]
    if config.elasticity_mean not in (None, mean) or config.elasticity_sd not in (None, sd):
        raise InputError(
            f"model.priors gives the elasticity [{mean:g},{sd:g}], but model.elasticity_mean is "
            f"{config.elasticity_mean} and model.elasticity_sd {config.elasticity_sd}. Set those two to null."
        )
    return replace(config, elasticity_mean=mean, elasticity_sd=sd)


def with_priors(model: Model, complete: bool) -> Model:
    """A model is not `complete` before the look at its prices, which may add the terms that some priors name."""
    priors = _checked(model.config)
    names = [term.name for term in model.terms if _takes_prior(term)]
    if complete and (unknown := [name for name in priors if name not in names]):
        hint = f" The coefficient of log price is {ELASTICITY}." if unknown[0] == PRICE and ELASTICITY in names else ""
        raise InputError(f"model.priors has {unknown[0]!r}. This model takes priors for: {', '.join(names)}.{hint}")
    terms = (
        _with_prior(term, *priors[term.name], model.unit) if term.name in priors and _takes_prior(term) else term
        for term in model.terms
    )
    return replace(model, terms=tuple(terms))


def _takes_prior(term: Term) -> bool:
    return term.sd > 0 and not term.hidden


def _with_prior(term: Term, mean: float, sd: float, unit: float) -> Term:
    if term.name == BASELINE:
        mean -= math.log(unit)
    to_user = np.eye(len(term.columns)) if term.to_user is None else term.to_user
    if mean != 0 and np.allclose(to_user.sum(axis=1), 0, atol=1e-9 * np.abs(to_user).max()):
        raise InputError(f"The effects of {term.name!r} sum to zero, so their mean in model.priors must be 0.")
    scale = float(np.linalg.norm(to_user, 2))  # what is left of it without any centring: one over a number's sd
    return replace(term, mean=mean / scale, sd=sd / scale)


def _checked(config: ModelConfig) -> dict[str, tuple[float, float]]:
    if not isinstance(config.priors, Mapping | None):
        raise InputError(f"model.priors gives each term a mean and an sd, as {{display:[0.5,0.2]}}: {config.priors!r}.")
    priors = {}
    for name, given in (config.priors or {}).items():
        pair = list(given) if isinstance(given, list | tuple | np.ndarray) else []
        if len(pair) != 2 or not all(isinstance(each, Real) and math.isfinite(each) for each in pair) or pair[1] <= 0:
            raise InputError(f"model.priors gives {name!r} {given!r}. Give a mean and a positive sd, as [0.5,0.2].")
        priors[name] = (float(pair[0]), float(pair[1]))
    return priors
