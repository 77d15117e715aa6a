"""Demand in the markets of a price list, in the form of `posterior.markets.rivalry`."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from trainer.array_types import Floats, Indices, Mask
from trainer.data.hierarchy import build_tree
from trainer.decisions.price_curves import MOST_LOG_UNITS, Curves, ElasticCurves, demand_curves
from trainer.decisions.price_limits import PriceList
from trainer.models.quadrature import DRAWS
from trainer.posterior.fitted import Fitted
from trainer.posterior.markets.rivalry import (
    WEAKEST_RESPONSE,
    Verdict,
    bent,
    diversion,
    on_sale,
    steepness,
)

# What the fitted posterior leaves out, as the sds of a market's own error and of one that all markets share:
BEND_ERROR = (0.5, 0.3)  # a curve is known no better than to lie between a constant elasticity and a logit
SLOPE_ERROR = (0.08, 0.05)  # as a share: common moves leak into the series' elasticities, by this much on `shelves`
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
    start: Floats  # the bent price at which `level` holds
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
        nothing, counted = np.zeros(len(self.series)), self.counted[self.market]
        level = curves.level + curves.level_variance / 2 + np.log(self.scale)
        slope = curves.elasticity + curves.covariance
        appeal = Appeal(np.log(curves.current), nothing, nothing, level, slope, curves.elasticity_variance)
        none = np.zeros(len(self.counted))
        if rivalry is None or not counted.any():
            return Shelves(self.market, self.price, self.cost, appeal, none, none)

        recent = np.where(counted, rivalry.recent_price[self.series], 0)
        bend, sd = rivalry.bend * counted, self._sd_ratio
        slope = np.where(counted, rivalry.relative[self.series], curves.elasticity) + sd * curves.covariance
        appeal = Appeal(appeal.log_usual - recent, bend, bent(recent, bend), level, slope, sd**2 * appeal.variance)
        spread = rivalry.elasticity_sd / np.minimum(rivalry.mean_relative, WEAKEST_RESPONSE)
        taken, variance = (values[self.run_market] * self.counted for values in (rivalry.diversions, spread**2))
        # The levels are those at recent prices, from which the list's current ones may already differ.
        lately = Shelves(self.market, curves.current, self.cost, appeal, taken, none)
        level = level + np.log(lately.units(self.price) / (appeal.at(self.price) + TINY))
        return Shelves(self.market, self.price, self.cost, replace(appeal, level=level), taken, variance)

    def units(self, price: Floats) -> Floats:
        return self.curves.expected(price) if self.shelves is None else self.shelves.units(price)

    def draws(self, items: Indices, price: Floats, seed: int) -> tuple[Floats, Floats]:
        """Joint draws of the units of some whole markets' items (item x draw): now, and at these prices."""
        curves, shelves, rivalry = self.curves, self.shelves, self.fitted.rivalry
        if shelves is None or not isinstance(curves, ElasticCurves):
            return curves.draws(items, self.price[items], seed), curves.draws(items, price, seed)
        markets, starts, market = np.unique(self.market[items], return_index=True, return_inverse=True)
        appeal, rng = shelves.appeal.of(items), np.random.default_rng([seed, 2, items[0]])
        level, moved = curves.deviations(items, seed)
        level += (appeal.level - curves.level[items] - curves.level_variance[items] / 2)[:, None]
        counted, shared = self.counted[markets, None], np.random.default_rng([seed, 3]).standard_normal((3, DRAWS))

        def error(sds: tuple[float, float], common: Floats) -> Floats:
            return np.where(counted, sds[0] * rng.standard_normal((len(markets), DRAWS)) + sds[1] * common, 0)[market]

        slope = (appeal.slope - self._sd_ratio[items] * curves.covariance[items])[:, None]
        moved = moved * self._sd_ratio[items, None] + slope * error(SLOPE_ERROR, shared[1])
        now = np.exp(np.minimum(level + (slope + moved) * appeal.change(self.price[items])[:, None], MOST_LOG_UNITS))
        now += TINY

        change = (appeal.change(price) - appeal.change(self.price[items]))[:, None]
        if counted.any():  # the further the bend is from a logit's, the more it varies with each market's elasticity
            nudged = replace(appeal, bend=appeal.bend + np.maximum(appeal.bend / 2, 1))
            other = (nudged.change(price) - nudged.change(self.price[items]))[:, None]
            change = change + (other - change) * error(BEND_ERROR, shared[2])
        after = now * np.exp(np.clip((slope + moved) * change, -MOST_LOG_UNITS, MOST_LOG_UNITS))
        if rivalry is None or not counted.any():
            return now, after

        own = self.run_market[markets]
        elasticity = rivalry.draw_elasticity(own, DRAWS, rng, shared[0]) - np.maximum(rivalry.elasticity[own, None], 0)
        total = np.add.reduceat(now, starts)
        relative = rivalry.mean_relative[own, None] + np.add.reduceat(now * moved, starts) / total
        log_kept = -diversion(elasticity, relative) * counted * np.log(np.add.reduceat(after, starts) / total)
        return now, after * np.exp(np.minimum(log_kept, MOST_LOG_UNITS))[market]

    @cached_property
    def _sd_ratio(self) -> Floats:
        """The sd of the slope that is used, over that of the fitted elasticity."""
        if self.fitted.rivalry is None or not isinstance(self.curves, ElasticCurves):
            return np.ones(len(self.series))
        fitted_sd = np.sqrt(np.maximum(self.curves.elasticity_variance, 1e-20))
        return np.where(self.counted[self.market], self.fitted.rivalry.relative_sd[self.series] / fitted_sd, 1.0)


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
    facts, counted = fitted.records(series, ["last_price", "mean_log_price"]), markets.counted[run_market]
    price = np.where(row >= 0, rows.price[row], facts["last_price"])

    measured_at = price
    if fitted.rivalry is not None:
        recent = np.exp(facts["mean_log_price"] + fitted.rivalry.recent_price[series])
        measured_at = np.where(counted[market], recent, price)
    scale = np.where(counted[market], 1 / np.bincount(series)[series], 1.0)
    curves = demand_curves(fitted, series, measured_at, horizon)
    weight = (curves.expected(measured_at) * scale + TINY) * (row >= 0)
    cost_share = np.bincount(market, weight * rows.cost[row]) / np.bincount(market, weight * price)
    cost = np.where(row >= 0, rows.cost[row], price * cost_share[market])
    return ListedMarkets(fitted, row, series, market, run_market, counted, price, cost, curves, scale)
