"""The NumPyro program of a declaration: the reference for NUTS, prior predictive draws and the model's graph.

A site holds only the columns that vary at its level. Where a spread is zero, children equal their parent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax, nn, ops
from numpy.typing import NDArray

from trainer.array_types import Indices
from trainer.models.demand import Latents, Rows, log_demand
from trainer.models.dynamics import DISPERSION, SPIKE_SCALES, Dynamics
from trainer.models.likelihoods.base import Likelihood
from trainer.models.likelihoods.censoring import log_prob_censored
from trainer.models.model import Model
from trainer.models.prior import FIXED, Prior, Spreads, build_prior
from trainer.models.program_data import ProgramData

COEFFICIENTS, INNOVATIONS = "coefficients", "state_innovations"
CROSSED = "crossed_effects"
CORRELATION, SLOPE = "atanh_correlation", "price_level_slope"


@dataclass(frozen=True)
class Stage:
    """A level of the tree: the top, a hierarchy column or the series."""

    site: str
    plate: str
    parent: Indices
    spreads: Spreads
    spread_site: str

    @property
    def free(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.spreads.varies)


class Observed(dist.Distribution):
    """A `Likelihood` as a distribution to condition on. If `censored`, demand was at least the value.

    With `spikes`, the last two scales are their log odds and log size.
    """

    support = dist.constraints.real
    pytree_data_fields = ("eta", "scales")
    pytree_aux_fields = ("likelihood", "censored", "spikes")

    def __init__(self, likelihood: Likelihood, eta: Array, scales: Array, censored: bool, spikes: bool) -> None:
        self.likelihood, self.eta, self.scales, self.censored, self.spikes = likelihood, eta, scales, censored, spikes
        super().__init__(jnp.shape(eta))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        ordinary, spike = self.parts(value)
        return ordinary if spike is None else jnp.logaddexp(ordinary, spike)

    def parts(self, value: Any) -> tuple[Array, Array | None]:
        """The log probability of the value as an ordinary sale, and as a spike."""
        dispersion, censored = self.scales[..., DISPERSION], jnp.array(True) if self.censored else None
        if censored is None:
            ordinary = self.likelihood.log_prob(value, self.eta, dispersion)
        else:
            ordinary = log_prob_censored(self.likelihood, value, self.eta, dispersion, censored)
        if not self.spikes:
            return ordinary, None
        log_odds = jnp.minimum(self.scales[..., -2], SPIKE_SCALES[0].bounds[1])
        log_odds += self.likelihood.spike_selection(self.eta, self.scales[..., -1], dispersion)
        spike = self.likelihood.spike(value, self.eta + self.scales[..., -1], censored)[0]
        return ordinary + nn.log_sigmoid(-log_odds), spike + nn.log_sigmoid(log_odds)


@dataclass(frozen=True, eq=False)
class Program:
    """Call it, with no arguments, under NumPyro's handlers."""

    model: Model
    data: ProgramData

    def __call__(self) -> None:
        eta, scales = self.latents()
        for site, plate, censored in (("units", "rows", False), ("sold_out", "sold-out rows", True)):
            kept = self.data.censored == censored
            if kept.any():
                rows = slice(None) if kept.all() else np.flatnonzero(kept)
                with numpyro.plate(plate, int(kept.sum())):
                    observed = Observed(
                        self.model.row_likelihood, eta[rows], scales[rows], censored, self.model.dynamics.spikes
                    )
                    numpyro.sample(site, observed, obs=jnp.asarray(self.data.units[rows]))

    @cached_property
    def prior(self) -> Prior:
        return build_prior(self.model)

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        top = Spreads(np.full(len(self.prior.top_sd), FIXED), self.prior.top_sd)
        names = [(f"mean[{level}]", f"each {level}", f"log_spread[{level}]") for level in self.model.levels]
        names = [("global_mean", "global", ""), *names, (COEFFICIENTS, "series", "series_log_spread")]
        parents = (np.zeros(1, np.int32), *self.data.parents, self.data.group)
        return tuple(
            Stage(site, plate, parent, spreads, spread_site)
            for (site, plate, spread_site), parent, spreads in zip(
                names, parents, (top, *self.prior.levels), strict=True
            )
        )

    @property
    def effect_sites(self) -> tuple[str, ...]:
        """Of a model with shared effects: those, their trend, their spread and the trend's drift."""
        assert self.model.effect is not None
        return tuple(f"{self.model.effect.name}_{part}" for part in ("effect", "trend", "log_spread", "log_drift"))

    @cached_property
    def scale_sites(self) -> dict[int, str]:
        """Of the scales that are learned, by their place."""
        dynamics = self.model.dynamics
        names = ["dispersion", *(f"{state.name}_step" for state in dynamics.states), "spike_odds", "spike_size"]
        return {int(at): f"log_{names[at]}" for at in np.flatnonzero(self.prior.scale_means != FIXED)}

    @cached_property
    def hyper_sites(self) -> dict[str, Indices]:
        """Each site's positions in the prior's vector of hyperparameters."""
        prior = self.prior
        sites: dict[str, Any] = {stage.spread_site: stage.spreads.index for stage in self.stages[1:]}
        if prior.effect is not None:
            sites |= zip(self.effect_sites[2:], prior.effect.index, strict=True)
        sites |= {
            f"log_spread[across {name}]": of.index for name, of in zip(self.model.crossed, prior.crossed, strict=True)
        }
        sites |= {CORRELATION: prior.correlation, SLOPE: prior.slope}
        for at, site in self.scale_sites.items():
            sites |= {f"typical_{site}": prior.scale_means[at], f"{site}_log_spread": prior.scale_spreads[at]}
        learned = {site: np.setdiff1d(index, FIXED) for site, index in sites.items() if index is not None}
        return {site: positions for site, positions in learned.items() if len(positions)}

    def latents(self) -> tuple[Array, Array]:
        """Visit every site but the rows', and return each row's linear predictor and scales."""
        data, prior = self.data, self.prior
        plates = [numpyro.plate(stage.plate, len(stage.parent), dim=-1) for stage in self.stages]
        mean = jnp.asarray(prior.top_mean)[None]
        offsets = self.offsets(self._crossed())
        for depth, (stage, plate) in enumerate(zip(self.stages, plates, strict=True)):
            mean = self._children(stage, plate, mean[stage.parent] + offsets[depth])
            self._experiments(depth, mean)

        # Series have unequal numbers of rows, so each row is given as a series of its own.
        rows = Rows(self.model.design(data.slot, data.columns)[:, None], offset=data.offset[:, None, None])
        latents = Latents(mean[data.series, :, None])
        if prior.effect is not None:
            effects = self._effects(prior.effect, plates[-2])
            latents = latents._replace(effect=effects[data.slot, data.group[data.series], None, None])
        scales, dynamics = jnp.zeros((len(data.group), len(prior.scales))), self.model.dynamics
        for at, site in self.scale_sites.items():
            typical = self._hyper(f"typical_{site}")[prior.scale_means[at]]
            spread = jnp.exp(self._hyper(f"{site}_log_spread")[prior.scale_spreads[at]])
            with plates[-1]:
                scales = scales.at[:, at].set(numpyro.sample(site, dist.Normal(typical, spread)))
        if dynamics.states:
            with plates[-1], numpyro.plate("periods of a series", data.slots, dim=-2):
                noise = numpyro.sample(INNOVATIONS, dist.Normal(jnp.zeros(len(dynamics.states))).to_event(1))
            rho, steps = state_steps(dynamics, scales, data.slots)
            states = lax.scan(lambda last, new: (rho * last + new,) * 2, jnp.zeros_like(steps[0]), steps * noise)[1]
            own, before_states = scales[data.series], log_demand(latents, rows).total[:, 0, 0]
            shocks = dynamics.shock_variance(own, jnp)
            selection = self.model.row_likelihood.shock_selection(before_states, shocks, own[:, DISPERSION])
            latents = latents._replace(states=(states.sum(axis=-1)[data.slot, data.series] + selection)[:, None, None])
        return log_demand(latents, rows).total[:, 0, 0], scales[data.series]

    @cached_property
    def crossed_free(self) -> NDArray[np.intp]:
        """The columns that have crossed effects."""
        return np.flatnonzero(self.prior.crossed[0].varies if self.data.crossing else [])

    def crossed_sd(self, hyper: Array) -> Array:
        """Effect x `crossed_free`."""
        assert self.data.crossing is not None
        return jnp.stack([of.at(hyper, jnp)[self.crossed_free] for of in self.prior.crossed])[self.data.crossing.source]

    def offsets(self, beta: Array | None) -> list[Any]:
        """For each stage, what the crossed effects add to its members' prior means."""
        if (crossing := self.data.crossing) is None or beta is None:
            return [0.0] * len(self.stages)
        whole = jnp.zeros((len(beta), len(self.prior.top_mean))).at[:, self.crossed_free].set(beta)
        own = (crossing.weight[..., None] * whole[crossing.effect]).sum(axis=1)
        means = [
            ops.segment_sum(own, node, node.max() + 1) / np.bincount(node)[:, None] for node in crossing.tree.nodes()
        ]
        below = zip(self.stages[1:], [*means[1:], own], means, strict=True)
        return [0.0, *(mean - above[stage.parent] for stage, mean, above in below)]

    def _crossed(self) -> Array | None:
        if not self.model.crossed:
            return None
        hyper = sum(self._hyper(f"log_spread[across {name}]") for name in self.model.crossed)
        if self.data.crossing is None:
            return None
        return jnp.asarray(numpyro.sample(CROSSED, dist.Normal(0.0, self.crossed_sd(jnp.asarray(hyper))).to_event(2)))

    def _hyper(self, site: str) -> Array:
        """The vector of hyperparameters with only this site's filled in, so that the graph shows who uses which."""
        hyper, prior = jnp.zeros(len(self.prior.hyper_names)), self.prior
        if (at := self.hyper_sites.get(site)) is None:
            return hyper
        return hyper.at[at].set(numpyro.sample(site, dist.Normal(prior.hyper_mean[at], prior.hyper_sd[at]).to_event(1)))

    def _children(self, stage: Stage, plate: numpyro.plate, parents: Array) -> Array:
        if not len(stage.free):
            return parents
        centre, sd = parents[:, stage.free], stage.spreads.at(self._hyper(stage.spread_site), jnp)[stage.free]
        around: dist.Distribution = dist.Normal(centre, sd).to_event(1)
        if stage.site == COEFFICIENTS and self.prior.correlation is not None:
            root = correlated_root(sd, self._hyper(CORRELATION)[self.prior.correlation])
            centre = centre.at[:, 0].add(self._hyper(SLOPE)[self.prior.slope] * self.data.price_level)
            around = dist.MultivariateNormal(centre, scale_tril=root)
        with plate:
            return parents.at[:, stage.free].set(numpyro.sample(stage.site, around))

    def _experiments(self, depth: int, mean: Array) -> None:
        if (evidence := self.data.evidence) is None or not len(tested := np.flatnonzero(evidence.precision[depth])):
            return
        name, error = self.stages[depth].plate, evidence.precision[depth][tested] ** -0.5
        with numpyro.plate(f"tested: {name}", len(tested)):
            measured = dist.Normal(mean[tested, self.model.elasticity], error)
            numpyro.sample(f"experiment[{name}]", measured, obs=evidence.value[depth][tested])

    def _effects(self, spreads: Spreads, groups: numpyro.plate) -> Array:
        """Slot x group."""
        assert self.model.effect is not None
        effect, trend, spread_site, drift_site = self.effect_sites
        waves, variance = self.model.effect.trend(self.data.slots)
        spread, drift = spreads.at(self._hyper(spread_site), jnp)[0], spreads.at(self._hyper(drift_site), jnp)[1]
        with groups:
            centre: Any = 0.0
            if len(variance):
                weights = numpyro.sample(trend, dist.Normal(0.0, drift * np.sqrt(variance)).to_event(1))
                centre = waves @ jnp.asarray(weights).T
            with numpyro.plate(f"{self.model.effect.name}s", self.data.slots, dim=-2):
                return jnp.asarray(numpyro.sample(effect, dist.Normal(centre, spread)))


def correlated_root(sd: Array, atanh_correlation: Array) -> Array:
    """The Cholesky factor of a covariance in which only columns 0 and 1 are correlated."""
    row = sd[1] * jnp.stack([jnp.tanh(atanh_correlation), 1 / jnp.cosh(atanh_correlation)])
    return jnp.diag(sd).at[1, :2].set(row)


def state_steps(dynamics: Dynamics, scales: Array, slots: int) -> tuple[Array, Array]:
    """Each state's rho, and the sd of its innovations (slot x series x state). The first has the long-run sd."""
    rho = jnp.array([state.rho for state in dynamics.states])
    first = jnp.where(jnp.arange(slots)[:, None, None] == 0, lax.rsqrt(1 - rho**2), 1.0)
    return rho, first * jnp.exp(scales[:, dynamics.steps])
