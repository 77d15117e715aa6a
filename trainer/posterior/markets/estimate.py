"""From markets' sums to their elasticities, and to a verdict on whether their series compete."""

import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from trainer.array_types import Floats, Indices
from trainer.inference.result import SharedPosterior
from trainer.posterior import tables
from trainer.posterior.intervals import summarise
from trainer.posterior.markets.regression import KEPT_PRIOR, SPREAD_PRIOR, MarketPaths, Pooled, pool_markets
from trainer.posterior.markets.rivalry import (
    BEND_REACH,
    WEAKEST_RESPONSE,
    Rivalry,
    Verdict,
    bent,
    diversion,
    on_sale,
    shares_of,
    steepness,
)
from trainer.posterior.markets.sums import MarketLayout, MarketSums

MIN_PERIODS = 8  # fewer say nothing of their own noise
MAX_PERIODS = 260  # a longer calendar is summed into longer periods
SMALL_COUNT = 10.0  # below about this many expected units a log is biased, and its tangent is used
MAX_BEND = 5.0  # a straight demand line with an elasticity of -4
BEND_PRIOR_SD = 1.5
FORM_ERROR = 0.015  # of the series' elasticity: how far a market's is off when demand has another form, such as linear
SURE = 3.0  # sds from zero at which a diversion is believed
SLIGHT = 0.15  # a smaller diversion may be an artefact of the fit, and hardly moves a price
SMALL = 0.3  # series do not compete if their diversion is credibly below this


def estimate_rivalry(layout: MarketLayout, shared: SharedPosterior, sums: MarketSums) -> Rivalry:
    observations, market = layout.observations, layout.market
    calendar, group, column = observations.panel.schema.calendar, observations.tree.group, observations.model.elasticity
    assert calendar is not None
    units = sums.units * on_sale(market, sums.last_slot, calendar.days)
    share, bend, alone = shares_of(market, units), _bend(sums), layout.size == 1
    mean = np.bincount(market, share * sums.relative).astype(np.float64)
    mean_variance = np.bincount(market, (share * sums.relative_sd) ** 2).astype(np.float64)
    elasticity, sd, shared_sd = mean.copy(), np.sqrt(mean_variance), np.zeros(len(mean))
    mean_variance += np.bincount(market, share * shared.levels[-1].covariance[group, column, column])

    verdict, relative = np.full(len(mean), Verdict.ALONE.value), sums.relative
    if len(several := np.flatnonzero(~alone)):
        pooled = _pool(layout, sums, several, mean[several], bend)
        elasticity[several], shared_sd[several] = pooled.mean, pooled.shared_sd
        sd[several] = np.hypot(pooled.sd, FORM_ERROR * mean[several])
        declared = bool(observations.panel.schema.columns.market)
        verdict[several] = Verdict.DECLARED if declared else _verdicts(pooled, mean[several], mean_variance[several])
    # Unless period effects took it up, a series' elasticity was fitted with its own pull on the index inside it.
    inside = share * ~(layout.absorbed | alone)[market]
    for _ in range(10):
        taken = np.clip(diversion(elasticity, np.bincount(market, share * relative).astype(np.float64)), 0, 1)
        relative = sums.relative / np.maximum(1 - taken[market] * inside, 0.5)
    # So far a slope is the mean over the series' past prices. Users are told of its usual price.
    at_pivot = steepness(sums.pivot, bend)
    to_usual = 1 / (at_pivot * (1 + bend**2 * np.minimum(sums.scatter, BEND_REACH**2 / 2)))
    scale = to_usual * np.divide(relative, sums.relative, out=np.ones(len(share)), where=relative != 0)
    of_market = np.where(alone, 1, np.bincount(market, share * to_usual))
    return Rivalry(
        market=market,
        relative=sums.relative * scale,
        relative_sd=sums.relative_sd * scale,
        units=units,
        recent_price=sums.recent_price,
        offset=relative * (sums.pivot - to_usual * (bent(sums.pivot, bend) + at_pivot * bend * sums.scatter)),
        verdict=verdict,
        elasticity=elasticity * of_market,
        elasticity_sd=sd * of_market,
        shared_sd=shared_sd * of_market,
        usual_growth=_usual_growth(sums, bend),
        absorbed=layout.absorbed,
        bend=np.array(bend),
    )


def markets_table(layout: MarketLayout, rivalry: Rivalry) -> pa.Table:
    first, relative = np.unique(rivalry.market, return_index=True)[1], rivalry.mean_relative
    summary = summarise(rivalry.elasticity, rivalry.elasticity_sd**2, negative=False)
    return tables.build(
        tables.keys_of(layout.observations.panel.series, layout.names, first)
        | {"n_series": layout.size}
        | dict(zip(tables.ELASTICITY_COLUMNS, summary[:4], strict=True))
        | {"relative_elasticity": relative, "diversion": np.where(layout.size > 1, rivalry.diversions, 0.0)}
        | {"competes": tables.labelled([verdict.label for verdict in Verdict], rivalry.verdict)}
    )


def _bend(sums: MarketSums) -> float:
    """What is left of sales, regressed on the square of price within each market and period.

    A curve that flattens as price rises would favour large changes, and promotions mimic one, so none is believed.
    """
    weight, residual, column, product = sums.residuals.astype(np.float64)
    weight = weight + 1e-30
    score, information = product - residual * column / weight, sums.information.sum() - (column**2 / weight).sum()
    if information < 1e-6:
        return 0.0
    variance = (score**2).sum() / information**2
    return float(np.clip(score.sum() / information / (1 + variance / BEND_PRIOR_SD**2), 0, MAX_BEND))


def _usual_growth(sums: MarketSums, bend: float) -> Floats:
    seen = sums.base > 1e-9
    base, appeal = (np.where(seen, part, 1) for part in (sums.base, sums.appeal))
    growth = np.log(appeal / base) + bend * sums.bending / appeal
    return (growth * seen).sum(axis=1, dtype=np.float64) / np.maximum(seen.sum(axis=1), 1)


def _pool(layout: MarketLayout, sums: MarketSums, markets: Indices, relative: Floats, bend: float) -> Pooled:
    calendar = layout.observations.panel.schema.calendar
    assert calendar is not None
    width = -(-calendar.length // MAX_PERIODS)
    width = -(-width // 7) * 7 if width > 1 and calendar.days == 1 else width
    starts = np.arange(calendar.length % width, calendar.length, width)
    if len(starts) < MIN_PERIODS:
        shared_sd = KEPT_PRIOR[1] * np.abs(relative)
        return Pooled(KEPT_PRIOR[0] * relative, np.hypot(shared_sd, np.exp(SPREAD_PRIOR[0])), shared_sd, *KEPT_PRIOR)

    def summed(values: Floats) -> Floats:
        return np.add.reduceat(values[..., markets, :], starts, axis=-1, dtype=np.float64)

    seen = summed(sums.base) > 1e-9
    sold, expected, base, appeal = (summed(part) + 1e-30 for part in (sums.sold, sums.expected, sums.base, sums.appeal))
    padded = expected + SMALL_COUNT
    sales = np.log(expected / base) + np.log1p((np.maximum(sold, 0) - expected) / padded) * padded / expected
    index = np.log(appeal / base) + bend * summed(sums.bending) / appeal
    index /= np.minimum(summed(sums.response) / base, WEAKEST_RESPONSE)
    paths = np.stack([sales, index, index**2, *(summed(sums.controls) / base)], axis=-1)
    for at in np.flatnonzero(~seen.all(axis=1)):
        known = np.flatnonzero(seen[at])
        for path in paths[at].T:
            path[:] = np.interp(np.arange(len(path)), known, path[known]) if len(known) else 0
    trend = np.broadcast_to(np.linspace(-1, 1, len(starts))[:, None], (*seen.shape, 1))  # inflation is no price test
    return pool_markets(
        MarketPaths(
            sales=paths[..., 0],
            columns=np.concatenate([paths[..., 1:], trend], axis=-1),
            observed=np.maximum(seen.sum(axis=1), 1) / len(starts),
            family=_families(layout, markets),
            relative=relative,
            days=calendar.days and calendar.days * width,
        )
    )


def _families(layout: MarketLayout, markets: Indices) -> Indices:
    """Markets that share a group are one family, and those that share none are another."""
    count, group = len(layout.size), layout.observations.tree.group
    links = coo_array((np.ones(len(group)), (layout.market, count + group)), (count + group.max() + 1,) * 2)
    family = connected_components(links, directed=False)[1][markets]
    return np.unique(np.where(np.bincount(family)[family] > 1, family, -1), return_inverse=True)[1]


def _verdicts(pooled: Pooled, relative: Floats, relative_variance: Floats) -> Indices:
    """When groups as a whole clearly compete, less evidence is asked of each."""
    scale = -np.minimum(relative, WEAKEST_RESPONSE)
    taken, sd = diversion(pooled.mean, relative), np.sqrt(pooled.sd**2 + relative_variance) / scale
    overall_sd = np.sqrt(pooled.kept_sd**2 + relative_variance.mean() / len(scale) / scale.mean() ** 2)
    needed = 1.0 if 1 - pooled.kept > max(SURE * overall_sd, SLIGHT) else SURE
    competes = (taken > np.maximum(needed * sd, SLIGHT)) & (relative < WEAKEST_RESPONSE)
    return np.select([competes, taken + 2 * sd < SMALL], [Verdict.YES, Verdict.NO], Verdict.UNKNOWN)
