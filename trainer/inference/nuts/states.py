"""Series' states under NUTS: integrated out of the surrogate, and drawn last from what it says of them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trainer.array_types import Floats, Indices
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
        rho, steps, noise = rho[:, None], steps.mT, noise.mT  # series go last, where they fill the processor's vectors
        span = range(len(rho))

        def backwards(later: Any, cell: Any) -> Any:
            weight, score, step = cell
            precision, shift = later[0] + weight, later[1] + score
            messages = []
            for k in span:  # one innovation at a time is integrated out, so no matrix is inverted
                sd = lax.rsqrt(1 + step[k] ** 2 * precision[k, k])
                link = sd * step[k] * precision[k]
                pull = sd * step[k] * shift[k]
                precision -= link[:, None] * link
                shift -= link * pull
                messages.append((sd, link, pull))
            return (precision * rho[:, None] * rho, shift * rho), messages

        def forwards(last: Array, cell: Any) -> tuple[Array, Array]:
            messages, step, standard = cell
            state = list(rho * last)
            innovations = list(standard)
            for k in reversed(span):
                sd, link, pull = messages[k]
                innovations[k] = sd * (pull - sum(link[j] * state[j] for j in span) + standard[k])
                state[k] += step[k] * innovations[k]
            return jnp.stack(state), jnp.stack(innovations)

        nothing = jnp.zeros_like(steps[0])
        cells = (self.weight, self.shift - self.weight * eta, steps)
        messages: Any = lax.scan(backwards, (nothing * rho[:, None], nothing), cells, reverse=True)[1]
        last, innovations = lax.scan(forwards, nothing, (messages, steps, noise))
        return innovations.mT, last.T, jnp.log(jnp.stack([sd for sd, _, _ in messages])).sum()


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
