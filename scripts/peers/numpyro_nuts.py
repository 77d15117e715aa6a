"""NumPyro's NUTS on the first products: negative binomial, learned spreads, centred log price, a chain a core."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import NDArray
from numpyro.diagnostics import split_gelman_rubin
from numpyro.distributions import HalfNormal, LogNormal, NegativeBinomial2, Normal
from numpyro.infer import MCMC, NUTS, init_to_value

from scripts.peers.command import Sales, argument_parser, give_up_after, read_sales, write_estimates

_CHAINS = 2


def model(sales: Sales) -> None:
    """Categories are non-centred, as the data say little of their spread; products and periods are centred."""
    overall = numpyro.sample("global_elasticity", Normal(-2, 1))
    group_sd, product_sd, period_sd = numpyro.sample("spreads", HalfNormal(jnp.ones(3)).to_event())
    mean_level, level_sd = numpyro.sample("mean_level", Normal(0, 5)), numpyro.sample("level_sd", HalfNormal(3))
    concentration = numpyro.sample("concentration", LogNormal(3, 3))
    with numpyro.plate("categories", int(sales.category.max()) + 1):
        group = overall + group_sd * numpyro.sample("group_offset", Normal(0, 1))
    with numpyro.plate("products", len(sales.category)):
        elasticity = numpyro.sample("elasticity", Normal(group[sales.category], product_sd))
        level = numpyro.sample("level", Normal(mean_level, level_sd))
    with numpyro.plate("category_periods", int(sales.category_period.max()) + 1):
        period_effect = numpyro.sample("period_effect", Normal(0, period_sd))
    log_mean = elasticity[sales.product] * sales.log_price + level[sales.product] + period_effect[sales.category_period]
    with numpyro.plate("rows", len(sales.units)):
        numpyro.sample("units", NegativeBinomial2(jnp.exp(log_mean), concentration), obs=sales.units)


def sample_elasticities(sales: Sales, warmup: int, draws: int) -> NDArray:
    """Chain by draw by product."""
    start = {
        "level": np.log(sales.product_mean(sales.units) + 0.01),
        "elasticity": np.full(len(sales.category), -2.0),
        "concentration": 20.0,
    }
    kernel = NUTS(lambda: model(sales.centred()), init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=_CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return np.asarray(mcmc.get_samples(group_by_chain=True)["elasticity"])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--products", type=int, default=200, help="default: %(default)s")
    parser.add_argument("--warmup", type=int, default=300, help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=300, help="a chain; default: %(default)s")
    arguments = parser.parse_args()
    give_up_after(arguments.limit)
    numpyro.set_host_device_count(_CHAINS)
    numpyro.enable_x64()  # its negative binomial loses accuracy in float32 at large counts and concentrations
    sales = read_sales(arguments.sales, arguments.products)
    elasticity = sample_elasticities(sales, arguments.warmup, arguments.draws)
    print(f"Largest R-hat of an elasticity: {split_gelman_rubin(elasticity).max():.3f}")
    write_estimates(arguments.out, sales, elasticity.mean(axis=(0, 1)), elasticity.std(axis=(0, 1)))


if __name__ == "__main__":
    main()
