"""Terms in the user's own columns, and products of two terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from trainer.array_types import Floats
from trainer.data.schema import Covariate
from trainer.models.terms import price
from trainer.models.terms.base import Inputs, Term, centring, pooled


def covariate(spec: Covariate, position: int, depth: int) -> Term:
    """One effect for a number or flag; for text, an effect a level, summing to zero."""
    spreads = pooled(0.15, depth)
    if spec.levels is None:
        return Term(
            spec.name,
            (spec.name,),
            0.0,
            1.0,
            spreads,
            by_row=lambda inputs: inputs.covariates[:, position, None],
            to_user=np.array([[1 / spec.scale]]),
        )
    contrasts = centring(len(spec.levels))
    lookup = np.vstack([contrasts, np.zeros(len(spec.levels))]).astype(np.float32)  # an unseen level, -1, has no effect
    return Term(
        spec.name,
        tuple(f"{spec.name}={level}" for level in spec.levels),
        0.0,
        1.0,
        spreads,
        by_row=lambda inputs: lookup[inputs.covariates[:, position].astype(np.int64)],
        to_user=contrasts,
    )


def interaction(first: Term, second: Term, depth: int) -> Term:
    """Every column of one term times every column of another."""

    def columns(inputs: Inputs) -> Floats:
        left, right = (_evaluate(term, inputs) for term in (first, second))
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])

    assert first.to_user is not None and second.to_user is not None
    return Term(
        f"{first.name}:{second.name}",
        tuple(f"{left}:{right}" for left in first.columns for right in second.columns),
        0.0,
        0.3,
        pooled(0.05, depth),
        tied=True,
        by_row=columns,
        to_user=np.kron(first.to_user, second.to_user),
    )


def price_interaction(other: Term, price_first: bool, depth: int) -> Term:
    """What each column of a term adds to the elasticity."""
    log_price = replace(price.elasticity(0.0, 0.0, ()), name=price.PRICE, columns=(price.PRICE,), to_user=np.eye(1))
    product = interaction(log_price, other, depth) if price_first else interaction(other, log_price, depth)
    return replace(product, sd=1.0, spreads=pooled(price.GAP_SPREAD, depth), price_slope=partial(_evaluate, other))


def _evaluate(term: Term, inputs: Inputs) -> Floats:
    if term.by_row is not None:
        return term.by_row(inputs)
    assert term.by_slot is not None
    return term.by_slot(inputs.slot)
