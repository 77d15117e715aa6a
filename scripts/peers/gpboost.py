"""GPBoost: negative binomial, a random level and slope a product, and category-period effects."""

import gpboost
import numpy as np
from numpy.typing import NDArray

from scripts.peers.command import Sales, argument_parser, give_up_after, read_sales, write_estimates


def estimate(sales: Sales, solver: str = "cholesky") -> tuple[NDArray, NDArray]:
    """Each product's elasticity and its sd, given the fitted common slope and variances."""
    log_price = sales.centred().log_price
    model = gpboost.GPModel(
        group_data=np.column_stack([sales.product, sales.category_period]),
        group_rand_coef_data=log_price[:, None],
        ind_effect_group_rand_coef=[1],
        likelihood="negative_binomial",
        matrix_inversion_method=solver,
    )
    model.fit(y=sales.units.astype(float), X=np.column_stack([np.ones_like(log_price), log_price]))
    common_slope = np.asarray(model.get_coef()).ravel()[1]
    _, first_row = np.unique(sales.product, return_index=True)
    effects = np.asarray(model.predict_training_data_random_effects(predict_var=True))[first_row]
    means, variances = np.hsplit(effects, 2)  # each has the level, the period effect and the slope
    return common_slope + means[:, 2], np.sqrt(variances[:, 2])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--solver", choices=["cholesky", "iterative"], default="cholesky")
    arguments = parser.parse_args()
    give_up_after(arguments.limit)
    sales = read_sales(arguments.sales)
    write_estimates(arguments.out, sales, *estimate(sales, arguments.solver))


if __name__ == "__main__":
    main()
