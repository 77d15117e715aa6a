"""The price index of a series' rivals: the mean centred log price of the others in its market."""

from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices


@dataclass(frozen=True)
class RivalPrices:
    market: Indices  # of each series
    total: Floats  # market x slot x 2: the sums of centred log prices, and of cuts
    count: Floats  # market x slot

    def __post_init__(self) -> None:
        if self.total.ndim == 2:  # runs of formats 1 and 2 have no sums of cuts
            object.__setattr__(self, "total", np.stack([self.total, 0 * self.total], axis=-1))

    def index(self, series: Indices, slot: Indices, own: Floats) -> Floats:
        """For rows that are part of the totals, with these two prices of their own. It is 0 without a rival."""
        here = (self.market[series], slot)
        rivals = self.count[here][:, None] - 1
        return np.where(rivals > 0, (self.total[here] - own) / np.maximum(rivals, 1), 0.0)


def own_prices(centred: Floats, cut: Floats | None) -> Floats:
    """Row x 2: what rows add to the totals."""
    return np.column_stack([centred, np.zeros_like(centred) if cut is None else cut])
