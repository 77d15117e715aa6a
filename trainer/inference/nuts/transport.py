"""A change of variables from nearly standard normal coordinates to the program's sites.

Given the spreads, the prior times the surrogate likelihood is Gaussian, and the map draws from it one block at a time:
scales, effects, the tree from the top down, then states. So each element is centred as far as the data pin it down at
those spreads, and neither funnels nor ridges are left. The map is triangular, which gives its Jacobian exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpyro.infer.util import log_density

from trainer.inference.linalg import FEW, apply, diagonal, inverse_root, matmul
from trainer.inference.nuts.surrogate import Surrogate, accumulated
from trainer.models.program import COEFFICIENTS, CROSSED, INNOVATIONS, Program, Stage


class State(NamedTuple):
    """One draw of the model's unknowns, or many along leading axes."""

    hyper: Any
    levels: tuple[Any, ...]  # node x column, from the top down to the series
    effects: Any  # group x slot, or None
    scales: Any  # series x scale that is learned
    states: Any  # series x state in the last slot, or None
    crossed: Any = None  # effect x column that has them


class Root(NamedTuple):
    """Of a stack of precisions `L L'`."""

    whiten: Callable[[Array], Array]  # L^-1 times matrices
    colour: Callable[[Array], Array]  # L^-T times vectors
    log_determinant: Array  # of the latter


@dataclass(frozen=True, eq=False)
class Transport:
    program: Program
    surrogate: Surrogate

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        program, prior, data = self.program, self.program.prior, self.program.data
        shapes: dict[str, tuple[int, ...]] = {"hyper": (len(prior.hyper_names),)}
        shapes |= {stage.site: (len(stage.parent), len(stage.free)) for stage in program.stages}
        if program.model.effect is not None:
            groups, waves = len(program.stages[-2].parent), len(program.model.effect.trend(data.slots)[1])
            shapes |= {"effects": (groups, data.slots), "trend": (groups, waves)}
        shapes |= dict.fromkeys(program.scale_sites.values(), (len(data.group),))
        if states := program.model.dynamics.states:
            shapes[INNOVATIONS] = (data.slots, len(data.group), len(states))
        if self.surrogate.crossed is not None:
            shapes[CROSSED] = self.surrogate.crossed[0].shape
        return shapes

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def potential(self, position: Array) -> Array:
        """Minus the log density, in these coordinates, of the program's own posterior."""
        sites, _, log_jacobian = self(position)
        return -log_density(self.program, (), {}, sites)[0] - log_jacobian

    def __call__(self, position: Array) -> tuple[dict[str, Array], State, Array]:
        """The value of each latent site, the same as a `State`, and the log Jacobian."""
        parts = jnp.split(position, np.cumsum([np.prod(shape) for shape in self.shapes.values()])[:-1])
        noise = {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        hyper: Any = self.surrogate.hyper_mean + self.surrogate.hyper_sd * noise["hyper"]
        sites: dict[str, Array] = {}
        log_jacobian, effects, shift = jnp.log(self.surrogate.hyper_sd).sum(), None, jnp.asarray(self.surrogate.shift)
        data, of_rows = self.program.data, jnp.zeros(len(self.program.data.slot))
        scales = jnp.zeros(self.surrogate.scale_shift.shape)
        for place, site in self.program.scale_sites.items():
            hyper, sites[site], stretch = self._scale(place, hyper, noise["hyper"], noise[site])
            scales, log_jacobian = scales.at[:, place].set(sites[site]), log_jacobian + stretch
        if self.surrogate.effects is not None:
            effects, trend, stretch = self._effects(hyper, noise)
            log_jacobian += stretch
            sites[self.program.effect_sites[0]] = effects.T
            sites |= {self.program.effect_sites[1]: trend} if trend.size else {}
            of_rows = effects[data.group[data.series], data.slot]
            shift = shift.at[data.series].add(-self.surrogate.effects.coupling * of_rows[:, None])
        if (at := self.program.prior.slope) is not None:
            price_level = self.program.data.price_level
            shift -= (hyper[at] - self.surrogate.hyper_mean[at]) * price_level[:, None] * self.surrogate.precision[:, 0]
        if (crossed := self.surrogate.crossed) is not None:
            sd = lax.rsqrt(crossed[0] + self.program.crossed_sd(hyper) ** -2)
            sites[CROSSED], log_jacobian = sd**2 * crossed[1] + sd * noise[CROSSED], log_jacobian + jnp.log(sd).sum()
        moved = accumulated(self.program, sites.get(CROSSED))
        if crossed is not None:
            shift -= apply(jnp.asarray(self.surrogate.precision), moved[-1] - self.surrogate.lift)
        levels, stretch = self._tree(hyper, shift, noise)
        levels = tuple(level + offset for level, offset in zip(levels, moved, strict=True))
        if at is not None:
            levels = (*levels[:-1], levels[-1].at[:, 0].add(hyper[at] * price_level))
        for stage, level in zip(self.program.stages, levels, strict=True):
            sites |= {stage.site: level[:, stage.free]} if len(stage.free) else {}
        sites |= {site: hyper[positions] for site, positions in self.program.hyper_sites.items()}
        last = None
        if (states := self.surrogate.states) is not None:
            eta = (levels[-1][data.series] * self.program.model.design(data.slot, data.columns)).sum(axis=1)
            grid = jnp.zeros(states.weight.shape).at[data.slot, data.series].set(eta + data.offset + of_rows)
            sites[INNOVATIONS], last, of_states = states.draw(grid, scales, noise[INNOVATIONS])
            log_jacobian += of_states
        learned = scales[:, np.array(list(self.program.scale_sites), int)]
        return sites, State(hyper, levels, effects, learned, last, sites.get(CROSSED)), log_jacobian + stretch

    def _scale(self, place: int, hyper: Array, hyper_noise: Array, noise: Array) -> tuple[Array, Array, Array]:
        prior, at = self.program.prior, self.program.prior.scale_means[place]
        precision, shift = self.surrogate.scale_precision[:, place], self.surrogate.scale_shift[:, place]
        pooling = jnp.exp(-2 * hyper[prior.scale_spreads[place]])
        share, top = pooling / (precision + pooling), prior.hyper_sd[at] ** -2
        top_sd, sd = lax.rsqrt(top + share @ precision), lax.rsqrt(precision + pooling)
        typical = top_sd**2 * (top * prior.hyper_mean[at] + share @ shift) + top_sd * hyper_noise[at]
        own = sd**2 * (shift + pooling * typical) + sd * noise
        return hyper.at[at].set(typical), own, jnp.log(top_sd / self.surrogate.hyper_sd[at]) + jnp.log(sd).sum()

    def _effects(self, hyper: Array, noise: dict[str, Array]) -> tuple[Array, Array, Array]:
        given, spreads, effect = self.surrogate.effects, self.program.prior.effect, self.program.model.effect
        assert given is not None and spreads is not None and effect is not None
        waves: Any
        (spread, drift), (waves, variance) = spreads.at(hyper, jnp), effect.trend(self.program.data.slots)
        precision, shift, trend = given.precision + spread**-2, given.shift, noise["trend"]
        log_jacobian = -0.5 * jnp.log(precision).sum()
        if len(variance):
            waves = jnp.asarray(waves[None] if given.basis is None else given.basis.mT @ waves)
            passed = waves.mT * (spread**-2 / precision)[:, None, :]
            root = _root((passed * given.precision[:, None, :]) @ waves + jnp.diag(1 / (drift**2 * variance)))
            trend = root.colour(root.whiten(apply(passed, jnp.asarray(shift))[..., None])[..., 0] + trend)
            shift, log_jacobian = shift + apply(waves, trend) / spread**2, log_jacobian + root.log_determinant
        effects = shift / precision + noise["effects"] * lax.rsqrt(precision)
        return effects if given.basis is None else jnp.einsum("gsd,gd->gs", given.basis, effects), trend, log_jacobian

    def _tree(self, hyper: Array, shift: Array, noise: dict[str, Array]) -> tuple[tuple[Array, ...], Array]:
        """Messages go up, over only the columns that still vary above, and draws come down."""
        stages, top_mean, evidence = self.program.stages, self.program.prior.top_mean, self.program.data.evidence
        precision, live, passed = jnp.asarray(self.surrogate.precision), np.arange(len(top_mean)), []
        for depth, stage in reversed(list(enumerate(stages))):
            column = self.program.model.elasticity
            if evidence is not None and stage.site != COEFFICIENTS and column is not None and column in live:
                at, tested = int(np.searchsorted(live, column)), evidence.precision[depth]
                precision = precision.at[:, at, at].add(tested)
                shift = shift.at[:, at].add(tested * (evidence.value[depth] - top_mean[column]))
            above = np.unique(np.concatenate([live[:0], *(higher.free for higher in stages[:depth])]))
            free, kept = np.searchsorted(live, stage.free), np.searchsorted(live, above)
            links = jnp.concatenate([precision[:, :, kept], shift[..., None]], axis=-1)
            message = links[:, kept]
            if len(free):
                root = _root(precision[:, free][:, :, free] + self._prior_precision(stage, hyper))
                whitened = root.whiten(links[:, free])
                message -= matmul(whitened[..., :-1].mT, whitened)
            passed.append((root, whitened, above) if len(free) else None)
            message = jnp.zeros((stage.parent.max() + 1, *message.shape[1:])).at[stage.parent].add(message)
            precision, shift, live = message[..., :-1], message[..., -1], above

        levels, level, log_jacobian = [], jnp.zeros((1, len(top_mean))), jnp.zeros(())
        for stage, conditional in zip(stages, passed[::-1], strict=True):
            level = level[stage.parent]
            if conditional is not None:
                root, whitened, above = conditional
                centre = whitened[..., -1] - apply(whitened[..., :-1], level[:, above])
                level = level.at[:, stage.free].add(root.colour(centre + noise[stage.site]))
                log_jacobian += root.log_determinant
            levels.append(level + top_mean)
        return tuple(levels), log_jacobian

    def _prior_precision(self, stage: Stage, hyper: Array) -> Array:
        inverse_sd = 1 / stage.spreads.at(hyper, jnp)[stage.free]
        precision = jnp.diag(inverse_sd**2)
        if stage.site != COEFFICIENTS or (at := self.program.prior.correlation) is None:
            return precision
        block = jnp.cosh(hyper[at]) ** 2 * jnp.where(np.eye(2, dtype=bool), 1.0, -jnp.tanh(hyper[at]))
        return precision.at[:2, :2].set(block * jnp.outer(inverse_sd[:2], inverse_sd[:2]))


def _root(precision: Array) -> Root:
    """Larger matrices go to LAPACK one by one: its batched calls can deadlock on a mesh of CPU devices."""
    if precision.shape[-1] <= FEW:
        inverse = inverse_root(precision)
        return Root(partial(matmul, inverse), partial(apply, inverse.mT), jnp.log(diagonal(inverse)).sum())
    lower = lax.map(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), precision)

    def solve(transposed: int, targets: Array) -> Array:
        return lax.map(lambda pair: solve_triangular(pair[0], pair[1], trans=transposed, lower=True), (lower, targets))

    return Root(partial(solve, 0), partial(solve, 1), -jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum())
