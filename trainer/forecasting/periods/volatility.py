"""How much a group's period effects vary: more in some groups than others, and more in a promotion than out of one.

    E[surprise^2] = exp(own[group] + slope . the group's mean columns)

A surprise is a period's effect less what all other periods say of it, in the sds of the process that groups share.
"""

from dataclasses import dataclass

import numpy as np

from trainer.array_types import Floats, Indices, Mask

OWN_SD = 1.0  # of a group's log variance, before its periods are seen
SLOPE_SD = 0.5  # of the log variance, for a move of a column by its sd
SQUARE_VARIANCE = 4.0  # of a squared surprise over its mean: 2 for a Gaussian, and real effects have heavier tails
REACH = 2.0  # of the columns' effect on the log variance, beyond which few periods can have shown it
STEPS = 12


@dataclass(frozen=True)
class Volatility:
    own: Floats  # by group, with a last 0 for one that is unseen
    slope: Floats

    def of_group(self, group: Indices) -> Floats:
        return np.exp(self.own[group])

    def of_moves(self, moves: Floats) -> Floats:
        return np.exp(np.clip(moves @ self.slope, -REACH, REACH))


def fit_volatility(squares: Floats, moves: Floats, seen: Mask) -> Volatility:
    """A gamma regression of squared surprises (group x slot), by Fisher scoring."""
    weight = seen / SQUARE_VARIANCE
    scatter = np.einsum("gs,gsi,gsj->ij", weight, moves, moves, optimize=True)
    pull = np.diag(np.diag(scatter) / weight.sum() / SLOPE_SD**2 + 1e-9)
    found = Volatility(np.zeros(len(squares) + 1), np.zeros(len(scatter)))

    def excess() -> Floats:
        return weight * (squares / (np.exp(found.own[:-1, None]) * found.of_moves(moves)) - 1)

    for _ in range(STEPS):
        step = (excess().sum(axis=1) - found.own[:-1] / OWN_SD**2) / (weight.sum(axis=1) + OWN_SD**-2)
        found.own[:-1] += np.clip(step, -1, 1)
        step = np.linalg.solve(scatter + pull, np.einsum("gs,gsi->i", excess(), moves) - pull @ found.slope)
        found.slope[:] += 0.5 * step  # a whole step overshoots where a few periods hold most of the variance
    return found
