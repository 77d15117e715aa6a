"""Series' states under NUTS: integrated out of the surrogate, and drawn last from what it says of them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trainer.array_types import Floats, Indices
from trainer.inference.linalg import apply, diagonal, inverse_root, matmul
from trainer.inference.series import chain
from trainer.models.dynamics import Dynamics
from trainer.models.program import state_steps


@dataclass(frozen=True)
class StateSurrogate:
    """Each cell's Gaussian likelihood of eta, as slot x series; and the scales at which the states were eliminated."""

    dynamics: Dynamics
    weight: Floats
    shift: Floats
    scales: Floats

    def marginal_precision(self, series: Indices, columns: Floats) -> tuple[Floats, Floats]:
        """W~ times some series' columns (series x column x slot), and W~'s diagonal; see `chain`."""
        log_steps = self.scales[series, self.dynamics.steps]
        return jax.device_get(
            jax.jit(_marginal_precision, static_argnums=0)(self.dynamics, self.weight.T[series], log_steps, columns)
        )

    def draw(self, eta: Array, scales: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The innovations, the last states and the log Jacobian, given the rest of eta (slot x series).

        Messages pass backwards in time. Each innovation is then drawn given those before it.
        """
        rho, steps = state_steps(self.dynamics, scales, len(eta))

        def backwards(later: Any, cell: Any) -> Any:
            weight, score, step = cell
            precision, shift = later[0] + weight[:, None, None], later[1] + score[:, None]
            root = inverse_root(jnp.eye(len(rho)) + step[:, :, None] * precision * step[:, None])
            link, pull = matmul(root, step[:, :, None] * precision), apply(root, step * shift)
            passed = (precision - matmul(link.mT, link)) * jnp.outer(rho, rho), (shift - apply(link.mT, pull)) * rho
            return passed, (root, link, pull)

        def forwards(last: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
            root, link, pull, step, standard = cell
            innovation = apply(root.mT, pull - apply(link, rho * last) + standard)
            return rho * last + step * innovation, innovation

        nothing = jnp.zeros_like(steps[0])
        cells = (self.weight, self.shift - self.weight * eta, steps)
        messages: Any = lax.scan(backwards, (nothing[..., None] * rho, nothing), cells, reverse=True)[1]
        last, innovations = lax.scan(forwards, nothing, (*messages, steps, noise))
        return innovations, last, jnp.log(diagonal(messages[0])).sum()


def _marginal_precision(dynamics: Dynamics, weight: Array, log_steps: Array, columns: Array) -> tuple[Array, Array]:
    prior = chain.prior(dynamics.states, jnp.arange(weight.shape[1]), log_steps)
    gains = chain.gains(prior, weight.T)
    residuals = chain.residuals(prior, gains, chain.innovations(prior, gains, columns.T))
    return residuals.T * weight[:, None], chain.variances(prior, gains).kept.T * weight


def on_grid(values: Any, series: Indices, slot: Indices, shape: tuple[int, int]) -> Floats:
    """Rows' values as series x slot, with any further axes after them."""
    grid = np.zeros((*shape, *values.shape[1:]))
    grid[series, slot] = values
    return grid
