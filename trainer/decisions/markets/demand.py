"""Demand in the markets of a price list, in the form of `posterior.markets.rivalry`."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.hierarchy import build_tree
from trainer.decisions.price_curves import MOST_LOG_UNITS, Curves, ElasticCurves, demand_curves
from trainer.decisions.price_limits import PriceList
from trainer.forecasting.extrapolation import levelled_off
from trainer.models.demand import Latents, Rows, log_demand
from trainer.models.quadrature import DRAWS
from trainer.posterior.fitted import Fitted
from trainer.posterior.markets.rivalry import WEAKEST_RESPONSE, Verdict, bent, on_sale, steepness
from trainer.posterior.sampler import Sampler

TINY = 1e-100  # units: keeps the sums of a market that sells nothing above zero


@dataclass(frozen=True)
class RunMarkets:
    """All of a run's markets: those of `data.columns.market`, or else its finest groups."""

    names: list[str]
    market: Indices  # of each series
    verdict: Indices
    counted: Mask  # whether its rivalry is counted

    @classmethod
    def of(cls, fitted: Fitted, joint: bool | None) -> "RunMarkets":
        names, rivalry = fitted.market_names, fitted.rivalry
        if rivalry is None:
            market = build_tree(fitted.series, names).group
            verdict = np.where(np.bincount(market) > 1, Verdict.UNKNOWN, Verdict.ALONE)
            return cls(names, market, verdict, np.zeros(len(verdict), bool))
        counted = rivalry.competes if joint is None else (rivalry.verdict != Verdict.ALONE) & joint
        return cls(names, rivalry.market, rivalry.verdict, counted)

    @property
    def doubtful(self) -> Mask:
        """Rivalry is not counted, and the data do not rule it out."""
        return ~self.counted & ~np.isin(self.verdict, [Verdict.NO, Verdict.ALONE])


@dataclass(frozen=True)
class Appeal:
    """What each item is expected to sell if none of its gain comes from rivals."""

    log_usual: Floats
    bend: Floats
    start: Floats  # the current price, bent, at which `level` holds
    level: Floats
    slope: Floats
    variance: Floats  # of the slope

    def at(self, price: Floats) -> Floats:
        change = self.change(price)
        return np.exp(np.minimum(self.level + (self.slope + self.variance * change / 2) * change, MOST_LOG_UNITS))

    def elasticity(self, price: Floats) -> Floats:
        return (self.slope + self.variance * self.change(price)) * steepness(np.log(price) - self.log_usual, self.bend)

    def change(self, price: Floats) -> Floats:
        return bent(np.log(price) - self.log_usual, self.bend) - self.start

    def of(self, items: Indices) -> "Appeal":
        return Appeal(*(getattr(self, field.name)[items] for field in fields(self)))


@dataclass(frozen=True)
class Shelves:
    """Items sorted by market: the rows of the price list, and the rivals that it leaves out."""

    market: Indices  # numbered from 0 without gaps
    price: Floats
    cost: Floats
    appeal: Appeal
    diversion: Floats  # for each market
    diversion_variance: Floats

    @cached_property
    def units_now(self) -> Floats:
        return self.appeal.at(self.price) + TINY

    @cached_property
    def market_units(self) -> Floats:
        return self.total(self.units_now)

    @cached_property
    def market_revenue(self) -> Floats:
        return self.total(self.units_now * self.price)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.market, values, len(self.diversion)).astype(np.float64)

    def kept(self, growth: Floats, market: Indices | slice = slice(None)) -> Floats:
        """What is left of an item's appeal once its market's has grown by this log."""
        log_kept = (self.diversion_variance[market] * growth / 2 - self.diversion[market]) * growth
        return np.exp(np.minimum(log_kept, MOST_LOG_UNITS))

    def units(self, price: Floats) -> Floats:
        appeal = self.appeal.at(price) + TINY
        return appeal * self.kept(np.log(self.total(appeal) / self.market_units))[self.market]

    def earnings(self, price: Floats) -> Floats:
        """Of each market."""
        return self.total((price - self.cost) * self.units(price))

    def index_change(self, price: Floats) -> Floats:
        return self.total(self.units_now * (price - self.price)) / self.market_revenue

    def of(self, items: Indices) -> "Shelves":
        """The items of some whole markets, in ascending order."""
        markets, market = np.unique(self.market[items], return_inverse=True)
        of_markets = self.diversion[markets], self.diversion_variance[markets]
        return Shelves(market, self.price[items], self.cost[items], self.appeal.of(items), *of_markets)


@dataclass(frozen=True)
class ListedMarkets:
    """The markets that a price list touches, with their whole posterior."""

    fitted: Fitted
    row: Indices  # of each item in the price list; -1 for a rival left out
    series: Indices
    market: Indices
    run_market: Indices  # for each market, its number in the run
    counted: Mask
    price: Floats
    cost: Floats
    curves: Curves
    scale: Floats  # on the curves: a series with several rows in a market that competes is split between them

    @cached_property
    def shelves(self) -> Shelves | None:
        """None for offers, whose curves have another form, and no rivals."""
        curves, rivalry = self.curves, self.fitted.rivalry
        if not isinstance(curves, ElasticCurves):
            return None
        log_price, none = np.log(self.price), np.zeros(len(self.counted))
        level = curves.level + curves.level_variance / 2 + np.log(self.scale)
        slope, variance = curves.elasticity + curves.covariance, curves.elasticity_variance
        appeal = Appeal(log_price, 0 * level, 0 * level, level, slope, variance)
        if rivalry is None or not self.counted.any():
            return Shelves(self.market, self.price, self.cost, appeal, none, none)

        counted = self.counted[self.market]
        usual = self.fitted.records(self.series, ["mean_log_price"])["mean_log_price"]
        bend, sd = rivalry.bend * counted, self._sd_ratio
        relative = rivalry.relative[self.series] + self.fitted.added_elasticity(self.series, curves.price_slopes)
        slope = np.where(counted, relative, curves.elasticity) + sd * curves.covariance
        appeal = Appeal(usual, bend, bent(log_price - usual, bend), level, slope, sd**2 * variance)
        spread = rivalry.elasticity_sd / np.minimum(rivalry.mean_relative, WEAKEST_RESPONSE)
        taken, doubt = (values[self.run_market] * self.counted for values in (rivalry.diversions, spread**2))
        return Shelves(self.market, self.price, self.cost, appeal, taken, doubt)

    def units(self, price: Floats) -> Floats:
        return self.curves.expected(price) if self.shelves is None else self.shelves.units(price)

    def levelled(self, price: Floats) -> Floats:
        """These prices as a forecast feels them, in which the response to a very deep cut levels off."""
        lowest, log_prices = self.fitted.records(self.series, ["price_min"])["price_min"], np.log([price, self.price])
        new, old = levelled_off(log_prices, lowest) - log_prices
        return price * np.exp(new - old)

    def draws(self, items: Indices, price: Floats, seed: int) -> tuple[Floats, Floats]:
        """Joint draws of the units of some whole markets' items (item x draw): now, and at these prices."""
        curves, shelves, rivalry = self.curves, self.shelves, self.fitted.rivalry
        if shelves is None or not isinstance(curves, ElasticCurves):
            return curves.draws(items, self.price[items], seed), curves.draws(items, price, seed)
        own, series, counted = shelves.of(items), self.series[items], self.counted[self.market[items]]
        level, slope = curves.deviations(items, seed)
        change, exposure, errors = own.appeal.change(price), None, None
        if rivalry is not None and counted.any():
            new, old = (rivalry.appeal_slopes(series, np.log(at) - own.appeal.log_usual) for at in (price, own.price))
            slopes, market = (new - old) * counted[:, None], rivalry.market[series]
            whole = np.column_stack([own.total(own.units_now * each) / own.market_units for each in slopes.T])
            exposure = rivalry.exposures(market, slopes, whole[own.market])[:, None]
            errors = Sampler(self.fitted, DRAWS, seed, antithetic=True).market_errors(market)
            change = change - exposure[:, 0, 0]
        rows = Rows((self._sd_ratio[items] * change)[:, None, None], exposure)
        moved = log_demand(Latents(slope[:, None], market=errors), rows).total[:, 0]
        return _around(own.units(own.price), level), _around(own.units(price), level + moved)

    @cached_property
    def _sd_ratio(self) -> Floats:
        """The sd of the slope that is used, over that of the fitted elasticity."""
        if self.fitted.rivalry is None or not isinstance(self.curves, ElasticCurves):
            return np.ones(len(self.series))
        variance, column = self.curves.elasticity_variance, self.fitted.model.elasticity
        if self.curves.price_slopes.size:  # the ratio is that of the elasticity without its interactions
            variance = self.fitted.records(self.series, ["covariance"])["covariance"][:, column, column]
        fitted_sd = np.sqrt(np.maximum(variance, 1e-20))
        return np.where(self.counted[self.market], self.fitted.rivalry.relative_sd[self.series] / fitted_sd, 1.0)


def _around(mean: Floats, log_errors: Floats) -> Floats:
    """Draws (item x draw) with these errors, which have exactly this mean."""
    draws = np.exp(np.clip(log_errors, -MOST_LOG_UNITS, MOST_LOG_UNITS))
    return draws * (mean / draws.mean(axis=-1))[:, None]


def listed_markets(
    fitted: Fitted, markets: RunMarkets, series: Indices, rows: PriceList, horizon: int | None
) -> ListedMarkets:
    """A rival left out of the list keeps its last price, and earns the margin of its market's listed sales."""
    row = np.flatnonzero(series >= 0)
    left_out = np.isin(markets.market, markets.market[series[row]]) & (fitted.schema.calendar is not None)
    if fitted.schema.calendar is not None:
        last_slot = fitted.records(np.flatnonzero(left_out), ["last_slot"])["last_slot"]
        left_out[left_out] = on_sale(markets.market[left_out], last_slot, fitted.schema.calendar.days)
    left_out[series[row]] = False
    series, row = np.append(series[row], np.flatnonzero(left_out)), np.append(row, np.full(left_out.sum(), -1))
    order = np.argsort(markets.market[series], kind="stable")
    series, row = series[order], row[order]
    run_market, market = np.unique(markets.market[series], return_inverse=True)
    counted = markets.counted[run_market]
    price = np.where(row >= 0, rows.price[row], fitted.records(series, ["last_price"])["last_price"])
    scale = np.where(counted[market], 1 / np.bincount(series)[series], 1.0)
    curves = demand_curves(fitted, series, price, horizon)
    weight = (curves.expected(price) * scale + TINY) * (row >= 0)
    cost_share = np.bincount(market, weight * rows.cost[row]) / np.bincount(market, weight * price)
    cost = np.where(row >= 0, rows.cost[row], price * cost_share[market])
    return ListedMarkets(fitted, row, series, market, run_market, counted, price, cost, curves, scale)
