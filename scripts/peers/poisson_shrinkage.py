"""A Poisson regression a product, with category-period offsets, shrunk to its category by empirical Bayes."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from scripts.peers.command import Sales, argument_parser, give_up_after, read_sales, write_estimates

_MOST_STEPS = 50
_LARGE_SALE = 20.0  # counts no further towards an offset, which a best seller would otherwise set alone
_RIDGE = 0.01  # keeps the slope finite for a product that sold once or never changed price


def regress(sales: Sales) -> tuple[NDArray, NDArray]:
    """Slopes and their quasi-Poisson variances, by Newton steps on all products at once, levels profiled out."""
    product, units, log_price = sales.product, sales.units, sales.centred().log_price
    cell, sold = sales.category_period, np.bincount(product, units) + 1e-9
    slope, season = np.zeros(len(sold)), np.ones(cell.max() + 1)
    for _ in range(_MOST_STEPS):
        mean = np.exp(slope[product] * log_price) * season[cell]
        mean *= (sold / np.bincount(product, mean))[product]
        contrast = log_price - (np.bincount(product, mean * log_price) / sold)[product]
        information = np.bincount(product, mean * contrast**2) + _RIDGE
        step = (np.bincount(product, (units - mean) * contrast) - _RIDGE * slope) / information
        slope += step.clip(-1, 1)
        weight = 1 / (1 + mean / _LARGE_SALE)
        season *= (np.bincount(cell, weight * units) + 0.5) / (np.bincount(cell, weight * mean) + 0.5)
        if np.mean(np.abs(step)) < 1e-3:
            break
    overdispersion = sales.product_mean((units - mean) ** 2 / mean).clip(min=1)
    return slope, overdispersion / information


def shrink(slope: NDArray, variance: NDArray, category: NDArray) -> tuple[NDArray, NDArray]:
    """Posterior means and sds under a normal prior whose category means and spread maximise the marginal likelihood."""

    def prior_mean(spread: float) -> NDArray:
        weight = 1 / (variance + spread**2)
        return (np.bincount(category, weight * slope) / np.bincount(category, weight))[category]

    def deviance(spread: float) -> float:
        total = variance + spread**2
        return float(np.sum(np.log(total) + (slope - prior_mean(spread)) ** 2 / total))

    spread = minimize_scalar(deviance, bounds=(0.01, 5), method="bounded").x
    own_share = spread**2 / (variance + spread**2)
    return own_share * slope + (1 - own_share) * prior_mean(spread), np.sqrt(own_share * variance)


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    give_up_after(arguments.limit)
    sales = read_sales(arguments.sales)
    write_estimates(arguments.out, sales, *shrink(*regress(sales), sales.category))


if __name__ == "__main__":
    main()
