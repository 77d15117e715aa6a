"""The published recipe: Poisson, fixed prior scales, and full-batch Adam steps on NumPyro's AutoNormal guide.

The start and the learning rates are chosen to suit a short run. It steps until the time limit, and
writes what it has by then.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax import Array
from numpyro.distributions import Normal, Poisson
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.svi import SVIState

from scripts.peers.command import Sales, argument_parser, read_sales, write_estimates

_PUBLISHED_STEPS, PUBLISHED_PARTICLES = 1_000_000, 8
_FIRST_RATE, _LAST_RATE = 0.05, 0.0005


def model(sales: Sales, categories: int, category_periods: int) -> None:
    overall = numpyro.sample("global_elasticity", Normal(-2, 1))
    with numpyro.plate("categories", categories):
        group = numpyro.sample("group_elasticity", Normal(overall, 1))
    with numpyro.plate("products", len(sales.category)):
        elasticity = numpyro.sample("elasticity", Normal(group[sales.category], 2))
        level = numpyro.sample("level", Normal(0, 3))
    with numpyro.plate("category_periods", category_periods):
        period_effect = numpyro.sample("period_effect", Normal(0, 3))
    log_mean = elasticity[sales.product] * sales.log_price + level[sales.product] + period_effect[sales.category_period]
    with numpyro.plate("rows", len(sales.units)):
        numpyro.sample("units", Poisson(jnp.exp(log_mean)), obs=sales.units)


def _start(sales: Sales, particles: int) -> tuple[SVI, SVIState, Callable[[SVIState, float], SVIState]]:
    """The problem, a state that starts at each product's average sales, and a step at a given learning rate."""
    sizes = int(sales.category.max()) + 1, int(sales.category_period.max()) + 1
    values = {
        "global_elasticity": -2.0,
        "group_elasticity": np.full(sizes[0], -2.0),
        "elasticity": np.full(len(sales.category), -2.0),
        "level": np.log((sales.product_mean(sales.units) + 0.01) / sales.product_mean(np.exp(-2 * sales.log_price))),
        "period_effect": np.zeros(sizes[1]),
    }
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=jax.tree.map(jnp.float32, values)))
    svi = SVI(model, guide, optax.inject_hyperparams(optax.adam)(_FIRST_RATE), Trace_ELBO(particles))
    rows = jax.device_put(sales)

    @jax.jit
    def step(state: SVIState, rate: float, rows: Sales) -> SVIState:
        state = state._replace(optim_state=optax.tree_utils.tree_set(state.optim_state, learning_rate=rate))
        return svi.update(state, rows, *sizes)[0]

    state = svi.init(jax.random.key(0), rows, *sizes)
    return svi, state, lambda state, rate: jax.block_until_ready(step(state, rate, rows))


def estimate(sales: Sales, steps: int, particles: int, deadline: float) -> tuple[Array, Array]:
    """Elasticities and sds. The learning rate decays over the steps or the time left, whichever runs out first."""
    svi, state, step = _start(sales, particles)
    state, taken, start = step(state, _FIRST_RATE), 1, time.monotonic()
    while taken < steps and (now := time.monotonic()) < deadline:
        progress = max(taken / steps, (now - start) / (deadline - start))
        state, taken = step(state, _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** progress), taken + 1
    print(f"Took {taken:,} steps.")
    parameters = svi.get_params(state)
    return parameters["elasticity_auto_loc"], parameters["elasticity_auto_scale"]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--centred", action="store_true", help="centre each product's log price")
    parser.add_argument("--particles", type=int, default=PUBLISHED_PARTICLES, help="a step; default: %(default)s")
    parser.add_argument("--steps", type=int, default=_PUBLISHED_STEPS, help="at most; default: %(default)s")
    arguments = parser.parse_args()
    deadline = time.monotonic() + arguments.limit
    sales = read_sales(arguments.sales)
    estimates = estimate(
        sales.centred() if arguments.centred else sales, arguments.steps, arguments.particles, deadline
    )
    write_estimates(arguments.out, sales, *estimates)


if __name__ == "__main__":
    main()
