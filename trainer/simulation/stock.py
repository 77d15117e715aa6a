"""Sales that stop when the shelf is empty."""

import numpy as np
from numpy.typing import NDArray

from trainer.errors import InputError


def cap_by_stock(
    rng: np.random.Generator, demand: NDArray[np.int64], rehearsal: NDArray[np.int64], share: float
) -> dict[str, NDArray]:
    """The `units_sold` and `stockout` columns when stock runs out in about `share` of the periods.

    Stock is a noisy multiple of a series' usual demand and ignores price, so price cuts sell out most. It is planned
    on `rehearsal`, an independent draw of the same demand, and so says nothing about the noise in `demand`.
    """
    plan = (rehearsal.mean(axis=1, keepdims=True) + 0.1) * rng.lognormal(0.0, 0.2, demand.shape)
    cover = np.quantile(rehearsal / plan, 1 - share) if demand.size else 1.0
    if cover == 0:
        selling = np.mean(rehearsal > 0)
        raise InputError(f"scenario.stockout_share is {share}, but only {selling:.0%} of periods sell: lower it.")
    stock = np.ceil(cover * plan)
    return {"units_sold": np.minimum(demand, stock).astype(np.int64), "stockout": demand >= stock}
