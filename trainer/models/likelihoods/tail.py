"""Tail probabilities by quadrature over the linear predictor.

`P(demand >= units)` rises from 0 to 1 with `eta`, and its slope in `eta` is a bump known in closed form. The tail is
the bump's area below `eta`, or one less its area above: whichever is smaller is integrated, relative to the bump's
height at `eta`, so that neither far tail underflows or cancels.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

DEPTH = 13.0  # the integral stops where the bump has fallen by this many nats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(14)
_STRETCH = 2.0  # nodes thin out further than this from their centre

LogRatio = Callable[[Array], Array]  # distance from eta, on the side integrated -> log of the bump's relative height


def concave_reach(log_ratio: LogRatio, slope: Array, curvature: Array, start: Array | float = 0.0) -> Array:
    """How far a concave `log_ratio` takes to fall by `DEPTH`: a parabola's answer, then two Newton steps."""
    reach = start + jnp.minimum(2 * DEPTH / (jnp.abs(slope) + jnp.sqrt(slope * slope + 2 * DEPTH * curvature)), 3.0)
    for _ in range(2):
        value, descent = jax.jvp(log_ratio, (reach,), (jnp.ones_like(reach),))
        reach -= (value + DEPTH) / descent
    return reach


def integrate_tail(
    log_height: Array, log_ratio: LogRatio, above: Array, reach: Array, centre: Array | float = 0.0
) -> Array:
    """The log tail, from Gauss-Legendre nodes between distances 0 and `reach` that are densest at `centre`."""
    reach, centre = lax.stop_gradient((reach, centre))
    low, high = jnp.arcsinh(-centre / _STRETCH), jnp.arcsinh((reach - centre) / _STRETCH)
    half = 0.5 * (high - low)

    def add_node(area: Array, rule: Array) -> tuple[Array, None]:
        growth = jnp.expm1(low + half * (1 + rule[0]))
        shrink = 1 / (1 + growth)
        distance = centre + 0.5 * _STRETCH * growth * (1 + shrink)  # a sinh, whose slope is the next line's cosh
        return area + rule[1] * (1 + growth + shrink) * jnp.exp(log_ratio(distance)), None

    area, _ = lax.scan(add_node, jnp.zeros_like(reach), jnp.asarray(np.c_[_NODES, _WEIGHTS], reach.dtype))
    log_area = log_height + jnp.log(area) + jnp.log(0.5 * _STRETCH * half)
    return jnp.where(above, jnp.log1p(-jnp.exp(jnp.where(above, log_area, -1.0))), log_area)
