"""The one demand function, behind the NumPyro program, forecasts, their draws and drivers, and prices.

It is pure, and uses only its arrays' own operators. So it serves NumPy arrays on a host, and runs under `jax.jit`,
`jax.grad` and `jax.vmap`. Whatever a model or a question lacks is None.
"""

import operator
from functools import reduce
from typing import Any, NamedTuple


class Latents(NamedTuple):
    """The unknowns of some series. The last axis is the draw, and a posterior mean is a single one."""

    coefficients: Any  # series x column x draw
    states: Any = None  # series x row x draw: the sum of the series' own states, as far as no column stands for them
    effect: Any = None  # series x row x draw: that of the row's group and period, or of its customer
    market: Any = None  # series x 3 x draw: the errors of `Rivalry.exposures`


class Rows(NamedTuple):
    """What is known of those series' rows, as series x row x column. The last three have one column."""

    design: Any
    market_exposure: Any = None  # the slopes in `Latents.market`
    own_price: Any = None  # what a market whose series compete adds for the series' own price,
    rival_prices: Any = None  # and for those of its rivals
    offset: Any = None


class Parts(NamedTuple):
    """Of log demand, as series x row x draw."""

    terms: Any
    effect: Any
    own_price: Any
    rival_prices: Any
    market_errors: Any
    offset: Any
    states: Any

    @property
    def total(self) -> Any:
        return reduce(operator.add, (part for part in self if part is not None))


def log_demand(latents: Latents, rows: Rows) -> Parts:
    """The linear predictor eta, by its parts. It is linear in the latents."""
    return Parts(
        terms=rows.design @ latents.coefficients,
        effect=latents.effect,
        own_price=rows.own_price,
        rival_prices=rows.rival_prices,
        market_errors=None if latents.market is None else rows.market_exposure @ latents.market,
        offset=rows.offset,
        states=latents.states,
    )
