"""Terms in the series' own price and its rivals'."""

from collections.abc import Callable

import numpy as np

from trainer.array_types import Floats
from trainer.models.terms.base import Inputs, Spread, Term, common, pooled, unpooled

ELASTICITY = "elasticity"
CROSS_ELASTICITY = "cross_elasticity"
PRICE = "price"
PROMOTION, DIP, CONTROL = "promotion_gap", "promotion_dip", "price_control"


def elasticity(mean: float, sd: float, spreads: tuple[Spread, ...]) -> Term:
    """Log price less the series' own mean, so that the baseline is demand at its usual price in any currency."""

    def columns(inputs: Inputs) -> Floats:
        assert inputs.log_price is not None
        return (inputs.log_price - inputs.mean_log_price)[:, None]

    return Term(ELASTICITY, (ELASTICITY,), mean, sd, spreads, by_row=columns)


def cross_elasticity(depth: int) -> Term:
    """One coefficient on the price index of competing series."""

    def columns(inputs: Inputs) -> Floats:
        assert inputs.rival_index is not None
        return inputs.rival_index[:, None]

    return Term(CROSS_ELASTICITY, (CROSS_ELASTICITY,), 0.0, 1.0, common(depth), by_row=columns)


def promotion(depth: int) -> list[Term]:
    """What a cut adds to the elasticity while it lasts, and the dip that follows it."""

    def columns(part: int) -> Callable[[Inputs], Floats]:
        return lambda inputs: np.zeros((len(inputs.slot), 1)) if inputs.cuts is None else inputs.cuts[part][:, None]

    return [
        Term(name, (name,), 0.0, 1.0, pooled(0.25, depth), by_row=columns(part), of_pricing=True)
        for part, name in enumerate((PROMOTION, DIP))
    ]


def control(depth: int) -> list[Term]:
    """The part of the price that the instruments leave unexplained, and the first stage's errors; see `first_stage`."""

    def columns(part: int) -> Callable[[Inputs], Floats]:
        return lambda inputs: np.zeros((len(inputs.slot), 1)) if inputs.controls is None else inputs.controls[:, [part]]

    errors = {"shared": (1.0, common(depth)), "own": (0.0, unpooled(Spread(1.0, learned=False), depth))}
    terms = [Term(CONTROL, (CONTROL,), 0.0, 1.0, pooled(0.05, depth), by_row=columns(0), of_pricing=True)]
    for part, (whose, (sd, spreads)) in enumerate(errors.items(), 1):
        name = f"{CONTROL}_{whose}_error"
        terms.append(Term(name, (name,), 0.0, sd, spreads, by_row=columns(part), hidden=True, of_pricing=True))
    return terms


def linear_price(typical_price: float) -> Term:
    """One coefficient on `price / typical_price - 1`."""

    def columns(inputs: Inputs) -> Floats:
        assert inputs.log_price is not None
        return np.expm1(inputs.log_price - np.log(typical_price))[:, None]

    return Term(PRICE, (PRICE,), -2.0, 10.0, common(0), by_row=columns, to_user=np.array([[1 / typical_price]]))
