"""Terms in the series' own price and its rivals'."""

import numpy as np

from trainer.models.terms.base import Inputs, Matrix, Spread, Term, common

ELASTICITY = "elasticity"
CROSS_ELASTICITY = "cross_elasticity"
PRICE = "price"


def elasticity(mean: float, sd: float, spreads: tuple[Spread, ...]) -> Term:
    """Log price less the series' own mean, so that the baseline is demand at its usual price in any currency."""

    def columns(inputs: Inputs) -> Matrix:
        assert inputs.log_price is not None
        return (inputs.log_price - inputs.mean_log_price)[:, None]

    return Term(ELASTICITY, (ELASTICITY,), mean, sd, spreads, by_row=columns)


def cross_elasticity(depth: int) -> Term:
    """One coefficient on the price index of competing series."""

    def columns(inputs: Inputs) -> Matrix:
        assert inputs.rival_index is not None
        return inputs.rival_index[:, None]

    return Term(CROSS_ELASTICITY, (CROSS_ELASTICITY,), 0.0, 1.0, common(depth), by_row=columns)


def linear_price(typical_price: float) -> Term:
    """One coefficient on `price / typical_price - 1`."""

    def columns(inputs: Inputs) -> Matrix:
        assert inputs.log_price is not None
        return np.expm1(inputs.log_price - np.log(typical_price))[:, None]

    return Term(PRICE, (PRICE,), -2.0, 10.0, common(0), by_row=columns, to_user=np.array([[1 / typical_price]]))
