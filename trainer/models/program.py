"""The NumPyro program of a declaration: the reference for NUTS, prior predictive draws and the model's graph.

A site holds only the columns that vary at its level. Where a spread is zero, children equal their parent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpy.typing import NDArray

from trainer.models.likelihoods.base import Likelihood
from trainer.models.likelihoods.censoring import log_prob_censored
from trainer.models.model import Model
from trainer.models.prior import FIXED, Prior, Spreads, build_prior
from trainer.models.program_data import ProgramData

COEFFICIENTS, LOG_DISPERSION = "coefficients", "log_dispersion"
TYPICAL_DISPERSION, DISPERSION_SPREAD = "typical_log_dispersion", "dispersion_log_spread"
CORRELATION, SLOPE = "atanh_correlation", "price_level_slope"


@dataclass(frozen=True)
class Stage:
    """A level of the tree: the top, a hierarchy column or the series."""

    site: str
    plate: str
    parent: NDArray[np.integer]
    spreads: Spreads
    spread_site: str

    @property
    def free(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.spreads.varies)


class Observed(dist.Distribution):
    """A `Likelihood` as a distribution to condition on. If `censored`, demand was at least the value."""

    support = dist.constraints.real
    pytree_data_fields = ("eta", "log_dispersion")
    pytree_aux_fields = ("likelihood", "censored")

    def __init__(self, likelihood: Likelihood, eta: Array, log_dispersion: Array, censored: bool) -> None:
        self.likelihood, self.eta, self.log_dispersion, self.censored = likelihood, eta, log_dispersion, censored
        super().__init__(jnp.shape(eta))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.censored:
            return log_prob_censored(self.likelihood, value, self.eta, self.log_dispersion, jnp.array(True))
        return self.likelihood.log_prob(value, self.eta, self.log_dispersion)


@dataclass(frozen=True, eq=False)
class Program:
    """Call it, with no arguments, under NumPyro's handlers."""

    model: Model
    data: ProgramData

    def __call__(self) -> None:
        eta, log_dispersion = self.latents()
        for site, plate, censored in (("units", "rows", False), ("sold_out", "sold-out rows", True)):
            kept = self.data.censored == censored
            if kept.any():
                rows = slice(None) if kept.all() else np.flatnonzero(kept)
                with numpyro.plate(plate, int(kept.sum())):
                    observed = Observed(self.model.likelihood, eta[rows], log_dispersion[rows], censored)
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
    def hyper_sites(self) -> dict[str, NDArray[np.integer]]:
        """Each site's positions in the prior's vector of hyperparameters."""
        prior = self.prior
        sites: dict[str, Any] = {stage.spread_site: stage.spreads.index for stage in self.stages[1:]}
        if prior.effect is not None:
            sites |= zip(self.effect_sites[2:], prior.effect.index, strict=True)
        sites |= {CORRELATION: prior.correlation, SLOPE: prior.slope, TYPICAL_DISPERSION: prior.dispersion_mean}
        sites[DISPERSION_SPREAD] = prior.dispersion_spread
        learned = {site: np.setdiff1d(index, FIXED) for site, index in sites.items() if index is not None}
        return {site: positions for site, positions in learned.items() if len(positions)}

    def latents(self) -> tuple[Array, Array]:
        """Visit every site but the rows', and return each row's linear predictor and log dispersion."""
        data, prior = self.data, self.prior
        plates = [numpyro.plate(stage.plate, len(stage.parent), dim=-1) for stage in self.stages]
        mean = jnp.asarray(prior.top_mean)[None]
        for depth, (stage, plate) in enumerate(zip(self.stages, plates, strict=True)):
            mean = self._children(stage, plate, mean[stage.parent])
            self._experiments(depth, mean)

        by_row = 1 + data.columns.shape[1]
        own = mean[data.series, :by_row]
        eta = data.offset + own[:, 0] + (own[:, 1:] * data.columns).sum(axis=1)
        if by_row < mean.shape[1]:
            eta += (mean[:, by_row:] @ self.model.slot_columns(np.arange(data.slots)).T)[data.series, data.slot]
        if prior.effect is not None:
            eta += self._effects(prior.effect, plates[-2])[data.slot, data.group[data.series]]
        if prior.dispersion_mean is None:
            return eta, jnp.zeros(len(data.series))
        typical = self._hyper(TYPICAL_DISPERSION)[prior.dispersion_mean]
        spread = jnp.exp(self._hyper(DISPERSION_SPREAD)[prior.dispersion_spread])
        with plates[-1]:
            return eta, jnp.asarray(numpyro.sample(LOG_DISPERSION, dist.Normal(typical, spread)))[data.series]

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


def prior_predictive(program: Program, draws: int = 20, seed: int = 0) -> NDArray[np.floating]:
    """Demand in the user's unit, draw x row, before any sales or experiments are seen."""
    draw = jax.jit(lambda key: numpyro.handlers.seed(program.latents, jax.random.wrap_key_data(key, impl="rbg"))())
    rng, units = np.random.default_rng(seed), []
    for key in rng.integers(2**32, size=(draws, 4), dtype=np.uint32):
        eta, log_dispersion = (np.asarray(part, np.float64) for part in draw(key))
        units.append(program.model.likelihood.sample(rng, eta, log_dispersion))
    return np.stack(units) * program.model.unit
