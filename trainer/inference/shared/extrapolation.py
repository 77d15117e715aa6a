"""Anderson's extrapolation (Walker and Ni 2011), for hyperparameters and group means that chase each other.

Each takes the step that would be right if the other stayed put. With many series the means are known so well that every
move of a spread unsettles them, and the two creep along a ridge long after the series are at rest. The last few steps
show where that ends. While series still move, those steps are no guide, and the extrapolation stays off.
"""

from typing import Self

import numpy as np
from flax import struct
from jaxtyping import Float, Int

from trainer.array_types import Floats

MEMORY = 5  # epochs
RIDGE = 1e-3  # so that steps in nearly the same direction are not told apart


class Trail(struct.PyTreeNode):
    """The last points and the steps that were asked there, oldest first. Only the last `length` are filled in."""

    points: Float[np.ndarray, "epoch parameter"]
    steps: Float[np.ndarray, "epoch parameter"]
    length: Int[np.ndarray, ""]

    @classmethod
    def empty(cls, parameters: int) -> Self:
        nothing = np.zeros((MEMORY, parameters), np.float32)
        return cls(nothing, nothing, np.array(0))

    def after(self, point: Floats, step: Floats) -> Self:
        points = np.vstack([self.points[1:], point], dtype=np.float32)
        steps = np.vstack([self.steps[1:], step], dtype=np.float32)
        return self.replace(points=points, steps=steps, length=np.array(min(self.length + 1, MEMORY)))

    def cleared(self) -> Self:
        return self.replace(length=np.array(0))

    def extrapolated(self, sd: Floats) -> Floats | None:
        """The step to the blend of these points whose own step is shortest, in `sd`s, and on by that.

        None if it runs against the last step: a fixed point that the steps lead away from is no optimum.
        """
        points, steps = (part[-self.length :].astype(np.float64) for part in (self.points, self.steps))
        changes = np.diff(steps, axis=0) / sd
        products = changes @ changes.T
        products += np.diag(RIDGE * np.diag(products) + 1e-12)
        blend = np.linalg.solve(products, changes @ (steps[-1] / sd))
        step = steps[-1] - blend @ np.diff(points + steps, axis=0)
        return step if (step / sd) @ (steps[-1] / sd) > 0 else None
