"""One pass over the fitted rows, which sums what each market sold and charged in each period."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trainer.array_types import Floats, Indices, Records
from trainer.data.hierarchy import build_tree
from trainer.inference.result import SharedPosterior
from trainer.models.observations import ModelRows, Observations
from trainer.models.terms.price import CROSS_ELASTICITY
from trainer.parallel import in_order
from trainer.posterior.markets.rivalry import ON_SALE_WINDOWS, WEAKEST_RESPONSE, recent_periods

MAX_CONTROLS = 10  # the first columns by row other than prices
NOISE_FLOOR = 0.05  # the squared relative error that even a large count is taken to have
LOG_RANGE = 15.0  # keeps sums within float32 whatever was fitted


@dataclass(frozen=True)
class MarketSums:
    """Of some series. `base` is what a row would sell at usual prices in an ordinary period."""

    # Market x slot:
    sold: Floats
    expected: Floats
    base: Floats
    appeal: Floats  # base x exp(elasticity x price)
    bending: Floats  # the slope of `appeal` in the bend
    response: Floats  # base x elasticity
    controls: Floats  # control x market x slot: base x the column
    residuals: Floats  # 4 x market x slot: weight x (1, residual, bend column, their product)
    # For each market: weight x the square of the bend column
    information: Floats
    # For each series, as in `Rivalry`; `units` counts series that have left their market too:
    series: Indices
    relative: Floats
    relative_sd: Floats
    units: Floats
    recent_price: Floats
    pivot: Floats  # the centred log price about which its square is uncorrelated with it
    scatter: Floats  # half the mean square of log price around that
    last_slot: Floats

    @classmethod
    def of_all(cls, parts: Iterable[dict[str, Any]]) -> "MarketSums":
        """From each process's fields: the markets' add up, and the series' are put in order."""
        names = [field.name for field in fields(cls)]
        totals: dict[str, Any] = dict.fromkeys(names[: names.index("series")], 0)
        pieces: dict[str, list[Any]] = {name: [] for name in names if name not in totals}
        for part in parts:
            totals = {name: total + part[name] for name, total in totals.items()}
            for name, found in pieces.items():
                found.append(part[name])
        order = np.argsort(np.concatenate(pieces["series"]))
        return cls(**totals, **{name: np.concatenate(found)[order] for name, found in pieces.items()})


@dataclass(frozen=True)
class MarketLayout:
    """The markets are those of `data.columns.market`, or else the finest groups."""

    observations: Observations

    @cached_property
    def names(self) -> list[str]:
        return list(self.observations.panel.schema.columns.market or self.observations.model.levels)

    @cached_property
    def market(self) -> Indices:
        return build_tree(self.observations.panel.series, self.names).group

    @cached_property
    def size(self) -> Indices:
        return np.bincount(self.market)

    @cached_property
    def absorbed(self) -> np.ndarray:
        """For each market, whether it is made of whole groups, whose period effects then take up its index."""
        group = self.observations.tree.group
        first = self.market[np.unique(group, return_index=True)[1]]
        split = np.bincount(group, self.market != first[group]) > 0
        return (np.bincount(self.market, split[group]) == 0) & (self.observations.model.effect is not None)


def sum_markets(layout: MarketLayout, shared: SharedPosterior, records: Path) -> MarketSums:
    """Over this process's series, whose `records` are in order. A chunk maps the file anew, so its pages are let go."""
    observations = layout.observations
    model, calendar = observations.model, observations.panel.schema.calendar
    assert calendar is not None and model.elasticity is not None
    cross = model.span(CROSS_ELASTICITY)
    prices = [model.elasticity - 1, *([] if cross is None else [cross.start - 1])]
    others = np.setdiff1d(np.arange(observations.row_width), prices)
    shape, controls = (len(layout.size), observations.slots), others[:MAX_CONTROLS]
    by_slot = np.zeros((10 + len(controls), shape[0] * shape[1]), np.float32)
    index = observations.panel.facts.index
    information, by_series = np.zeros(shape[0]), np.zeros((7, len(index)))

    def of_chunk(series: Indices) -> tuple[Indices, list[Any], Any]:
        """Fills in these series, and returns their sums for the markets' slots and information."""
        at = np.searchsorted(index, series)
        own, rows = np.load(records, mmap_mode="r")[at], observations.of(series)
        member, market = np.repeat(np.arange(len(series)), rows.counts), layout.market[series]
        price = rows.columns[:, prices[0]].astype(np.float64)
        parts = rows.columns * own["mean"][:, 1 : 1 + observations.row_width][member]
        log_base = parts[:, others].sum(axis=1, dtype=np.float64) + (0 if rows.offset is None else rows.offset)
        moved = parts[:, prices].sum(axis=1, dtype=np.float64)
        if shared.effects is not None:
            moved += shared.effects.mean[observations.tree.group[series][member], rows.slot]
        base, lift = (np.exp(np.clip(part, -LOG_RANGE, LOG_RANGE)) for part in (log_base, moved))
        sold = _demand(observations, rows, own, member, base * lift)
        if model.given_sale and not model.likelihood.scale_free:
            sold = sold - _for_missing_zeros(observations, own, member, base * lift)
        base *= (np.maximum(np.bincount(member, sold), 0) / np.bincount(member, base * lift))[member]
        expected = base * lift

        relative, relative_sd = _relative(layout, own, market)
        weight = expected / (1 + NOISE_FLOOR * expected)
        pivot, scatter = _pivot(rows.counts, price, weight)
        slope = np.minimum(relative, WEAKEST_RESPONSE)[member]
        bend = slope * ((price - pivot[member]) ** 2 / 2 - scatter[member])
        appeal = base * np.exp(np.clip(slope * price, -LOG_RANGE, LOG_RANGE))
        residual = (sold - expected) / (1 + NOISE_FLOOR * expected)
        cells, cell = _cells(market, member, rows.slot, shape[1])
        terms: tuple[Floats, ...] = (
            sold,
            expected,
            base,
            appeal,
            appeal * bend,
            base * slope,
            weight,
            residual,
            weight * bend,
        )
        terms += (residual * bend, *(base * rows.columns.T[controls]))
        sums = [np.bincount(cell, term, len(cells)) for term in terms]

        last_on_sale = rows.slot[np.cumsum(rows.counts) - 1]
        age, window = last_on_sale[member] - rows.slot, recent_periods(calendar.days)
        lately, just_now = age < ON_SALE_WINDOWS * window, age < window
        units = np.maximum(np.bincount(member, sold * lately), 0) / np.bincount(
            member, np.exp(np.clip(log_base + slope * price, -LOG_RANGE, LOG_RANGE)) * lately
        )
        recent = np.bincount(member, price * just_now) / np.bincount(member, just_now)
        by_series[:, at] = relative, relative_sd, units, recent, pivot, scatter, last_on_sale
        return cells, sums, np.bincount(market[member], weight * bend**2, shape[0])

    for cells, sums, learned in in_order(of_chunk, observations.own_chunks()):
        by_slot[:, cells] += sums
        information += learned
    grids = by_slot.reshape(-1, *shape)
    found: list[Any] = [*grids[:6], grids[10:], grids[6:10], information, index, *by_series]
    return MarketSums(*found)


def _cells(market: Indices, member: Indices, slot: Indices, slots: int) -> tuple[Indices, Indices]:
    """Places in the grid of markets and slots, and which of them each row has."""
    markets, local = np.unique(market.astype(np.int64), return_inverse=True)
    if len(markets) * slots <= len(slot):  # no need to sort the rows
        return (markets[:, None] * slots + np.arange(slots)).ravel(), local[member] * slots + slot
    return np.unique(markets[local][member] * slots + slot, return_inverse=True)


def _relative(layout: MarketLayout, records: Records, market: Indices) -> tuple[Floats, Floats]:
    """Where period effects take up the market's index, the rivals' index is that less the series' own price."""
    model = layout.observations.model
    contrast = np.zeros(records["mean"].shape)
    contrast[:, model.elasticity] = 1
    if (cross := model.span(CROSS_ELASTICITY)) is not None:
        rivals = layout.size[market] - 1
        contrast[:, cross.start] = -(layout.absorbed[market] & (rivals > 0)).astype(float) / np.maximum(rivals, 1)
    used = np.flatnonzero(contrast.any(axis=0))
    contrast, covariance = contrast[:, used], records["covariance"][:, used][:, :, used]
    variance = np.einsum("sc,scd,sd->s", contrast, covariance, contrast)
    return (contrast * records["mean"][:, used]).sum(axis=1), np.sqrt(np.maximum(variance, 1e-12))


def _pivot(counts: Indices, price: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For each series, the point about which the square of price is uncorrelated with price, and half its mean."""
    weight, starts = weight + 1e-30, np.cumsum(counts) - counts
    total = np.add.reduceat(weight, starts)

    def mean(values: Floats) -> Floats:
        return np.add.reduceat(weight * values, starts) / total

    centre = mean(price)
    apart = price - np.repeat(centre, counts)
    variance = mean(apart**2)
    shift = mean(apart**2 * apart) / (2 * variance + 1e-12)
    return centre + shift, (variance + shift**2) / 2


def _demand(observations: Observations, rows: ModelRows, records: Records, member: Indices, shape: Floats) -> Floats:
    """Units, or where stock ran out their expectation. Capped sales would pass for a market that ignores its prices.

    The score of a count is linear in it, so the slope of the log tail is the score of the mean beyond the cap.
    """
    sold = rows.units.astype(np.float64)
    if rows.censored is None or not rows.censored.any():
        return sold
    import jax

    likelihood, capped = observations.model.likelihood, np.flatnonzero(rows.censored)
    dispersion = records["dispersion_mean"][member[capped]]
    slope_of_tail = jax.jit(jax.grad(lambda eta, *rest: likelihood.log_tail(rest[0], eta, rest[1]).sum()))
    for _ in range(3):  # the series' level rests on the values filled in
        level = np.bincount(member, sold) / np.bincount(member, shape)
        eta = np.log(np.maximum(level[member] * shape, 1e-6))[capped]
        score = np.asarray(slope_of_tail(eta.astype(np.float32), rows.units[capped], dispersion))
        filled = np.exp(eta) + score * likelihood.variance(eta, dispersion) / np.exp(eta)
        sold[capped] = np.fmax(filled, rows.units[capped])
    return sold


def _for_missing_zeros(observations: Observations, records: Records, member: Indices, shape: Floats) -> Floats:
    """How much a count that cannot be 0 exceeds its mean. Left in, it would hide part of the response to price."""
    eta = np.clip(records["mean"][member, 0] + np.log(shape), -LOG_RANGE, LOG_RANGE)
    mean = np.exp(eta)
    extra = np.maximum(observations.model.likelihood.variance(eta, records["dispersion_mean"][member]) / mean - 1, 1e-9)
    return mean / np.expm1(np.minimum(mean * np.log1p(extra) / extra, 50))  # the odds of a negative binomial's zero
