"""Deciding a whole price list: the markets whose series compete together, and the other rows one by one."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from trainer.array_types import Indices, Mask
from trainer.config import PricingConfig
from trainer.decisions.ladder_table import LadderTable
from trainer.decisions.ladders import Ladders
from trainer.decisions.markets.demand import ListedMarkets, RunMarkets, listed_markets
from trainer.decisions.markets.gains import SALES, Gains, gain_if_closed, score
from trainer.decisions.markets.problem import TOLERANCE
from trainer.decisions.markets.search import Found, clusters, search
from trainer.decisions.price_limits import (
    CHANGES,
    FIXED,
    INDEX,
    LADDERS,
    UNITS,
    PriceList,
    joint_choice,
    market_limits,
    off_ending,
    row_limits,
)
from trainer.decisions.price_ranges import Ranges, contradiction, reconcile
from trainer.decisions.price_search import ENDINGS, INFEASIBLE
from trainer.decisions.prices import DOUBTFUL, FORCED_NOTE, GAINS, GROUP_P_GAIN, Advice, recommend
from trainer.errors import InputError
from trainer.posterior.fitted import Fitted
from trainer.posterior.intervals import HALF_WIDTH
from trainer.posterior.storage.records import Flag

UNKNOWN, CONFOUNDED, CLEARANCE = "unknown_series", "confounded", "clearance"
OUTLIER_NOTE = "its series is flagged price_outlier"
CONFOUNDED_NOTE = "its market seems to sell more when dearer"
STRAGGLER_NOTE = "too far from its shared price to reach it, so it moves towards it"
CAUSES_NAMED = 5
NEAR_ZERO, CATALOGUE = -0.2, 10  # an elasticity that no typical product has, among at least so many series


@dataclass(frozen=True)
class MarketResults:
    listed: ListedMarkets
    found: Found
    gains: Gains
    doubtful: Mask  # for each market: its prices move, and the rivalry that is not counted may be real
    if_closed: tuple[float, float]  # the expected and relative gain of the list, if all of theirs came from rivals


@dataclass(frozen=True)
class Decision:
    advice: Advice
    run_markets: RunMarkets
    markets: MarketResults | None  # None if the run has none of the list's series
    warnings: list[str]  # about ladders


def decide(
    fitted: Fitted,
    series: Indices,
    rows: PriceList,
    group: Indices,
    table: LadderTable | None,
    config: PricingConfig,
    seed: int,
    bar: tqdm,
) -> Decision:
    """`series` is -1 where the run lacks it. Rows of one `group` get one price, but for those that must keep theirs."""
    _check_run(fitted, config)
    if rows.proposed is None:
        _check_response(fitted)
    known, run_markets = series >= 0, RunMarkets.of(fitted, joint_choice(config))
    facts = fitted.records(np.maximum(series, 0), ["flags", "price_min", "price_max"])
    limits = row_limits(config, rows, group, facts["price_min"], facts["price_max"])
    rows = replace(rows, cost=rows.cost * (config.objective == "profit"))
    confounded = facts["flags"] & Flag.LIKELY_CONFOUNDED.value > 0
    in_confounded = known & _confounded_markets(fitted, run_markets)[run_markets.market[series]]
    cleared = (facts["flags"] & Flag.CLEARANCE.value > 0) & (rows.proposed is None)
    kept_as = {UNKNOWN: ~known, FIXED: rows.fixed, CLEARANCE: cleared, CONFOUNDED: confounded | in_confounded}
    binding = np.select(list(kept_as.values()), list(kept_as), "")
    names = (*GAINS, *[GROUP_P_GAIN] * bool(config.shared_by), *SALES)
    advice = Advice(
        price=rows.price.copy(),
        gains={name: np.where(known, 0.0, np.nan) for name in names},
        binding=binding.astype(object),
        note=np.where(in_confounded, CONFOUNDED_NOTE, "").astype(object),
    )
    markets, warnings, off_ladder = None, list[str](), np.zeros(len(series), bool)
    if known.any():
        listed = listed_markets(fitted, run_markets, series, rows, config.horizon)
        bar.reset(len(listed.row) * (1 + (rows.proposed is None)))
        ladders, warnings = (Ladders.none(), []) if table is None else table.between(listed.series, listed.row >= 0)
        if rows.proposed is None:
            free = np.append(np.where(binding == "", group, -1), -1)[listed.row]
            ranges = reconcile(listed.price, free, limits.of(listed.row), ladders, config.endings)
            found, gains = _choose(listed, rows, ranges, config, seed, bar, advice)
        else:
            found, gains = _appraise(listed, rows, group, config, seed, bar, advice)
        warnings += _about_ladders(listed, ladders, found) if len(ladders) else []
        off_ladder[listed.row[ladders.broken(found.price) & (listed.row >= 0)]] = True
        moves = np.bincount(listed.market, found.price != listed.price) > 0
        doubtful = run_markets.doubtful[listed.run_market] & moves
        markets = MarketResults(listed, found, gains, doubtful, gain_if_closed(listed, found.price, doubtful))

    broken = np.where(off_ladder, LADDERS, limits.broken_by(advice.price))
    broken = np.where((broken == "") & off_ending(advice.price, config.endings), ENDINGS, broken)
    kept = advice.price == rows.price
    unexplained = (kept | (rows.proposed is not None)) & (broken != "") & (advice.note == "")
    note = np.where(unexplained, np.where(kept, "the price kept breaks ", "the price breaks ") + broken, advice.note)
    has_outlier = known & (facts["flags"] & Flag.PRICE_OUTLIER.value > 0)
    note = np.where(has_outlier & (note == ""), OUTLIER_NOTE, note)
    return Decision(replace(advice, note=note), run_markets, markets, warnings)


def _about_ladders(listed: ListedMarkets, ladders: Ladders, found: Found) -> list[str]:
    """Warnings. Each market in which a ladder stays broken also gets the cause as its note."""
    causes = np.where(ladders.ends(len(listed.row)) & (found.binding == INFEASIBLE), found.note, "")
    causes[[LADDERS not in cause for cause in causes]] = ""
    for items, circle in ladders.contradictions(len(listed.row)):
        causes[items] = contradiction(circle)
    noted = (causes != "") & (found.market_note[listed.market] == "")
    found.market_note[listed.market[noted]] = causes[noted]
    counts = Counter(cause for _, cause in sorted(set(zip(listed.market, causes, strict=True))) if cause)
    warnings = [f"In {count:,} of {len(listed.counted):,} markets {cause}." for cause, count in counts.most_common()]
    if len(warnings) > CAUSES_NAMED:
        warnings[CAUSES_NAMED:] = [f"The note column has {len(warnings) - CAUSES_NAMED:,} more conflicts of ladders."]
    if unlisted := np.count_nonzero(ladders.ends(len(listed.row)) & (listed.row < 0)):
        warnings.append(
            f"{unlisted:,} series on a ladder are not in the list, and count at their last fitted price. If that was a "
            "promotion, list them as fixed at their regular price."
        )
    return warnings


def _check_run(fitted: Fitted, config: PricingConfig) -> None:
    keys = [*market_limits(config), *["joint=true"] * (joint_choice(config) is True)]
    if fitted.schema.calendar is None and keys:
        raise InputError(f"A run of offers has no markets. Remove pricing.{keys[0]}.")
    if fitted.rivalry is None and joint_choice(config):
        raise InputError(
            "This run is from a release that did not measure markets. Fit again to use pricing.joint=true."
        )


def _check_response(fitted: Fitted) -> None:
    """Such a run would raise every price as far as it may."""
    column, survey = fitted.model.elasticity, fitted.schema.survey
    if column is None or fitted.series.num_rows < CATALOGUE or (survey is not None and survey.tested):
        return
    if (typical := np.median(fitted.shared.levels[-1].mean[fitted.tree.group, column])) > NEAR_ZERO:
        raise InputError(
            f"This run's typical elasticity is {typical:.2f}, as if shoppers ignored prices. More likely, past prices "
            "followed demand or changed their meaning, so no price is chosen from it. Check the price column, or fit "
            "with an instrument or a price test (experiments=). A proposed_price column can still be scored."
        )


def _confounded_markets(fitted: Fitted, markets: RunMarkets) -> Mask:
    if fitted.rivalry is None:
        return markets.counted
    return markets.counted & (fitted.rivalry.elasticity > HALF_WIDTH * fitted.rivalry.elasticity_sd)


def _choose(
    listed: ListedMarkets,
    rows: PriceList,
    ranges: Ranges,
    config: PricingConfig,
    seed: int,
    bar: tqdm,
    advice: Advice,
) -> tuple[Found, Gains]:
    """Fill in `advice`."""
    row, market = listed.row, listed.market
    group, limits, ladders = ranges.group, ranges.limits, ranges.ladders
    tie = ladders.ties(group)
    cluster = clusters(market, tie)
    linked = listed.counted | (np.bincount(market, ladders.ends(len(row))) > 0)
    joint = (np.bincount(cluster, linked)[cluster] > 0)[market] | bool(market_limits(config))
    alone = np.flatnonzero(~joint & (group >= 0))
    alone = alone[np.lexsort((row[alone], group[alone]))]
    single = None
    if len(alone):
        own = rows.of(row[alone])
        single = recommend(listed.curves.of(alone), own, group[alone], limits.of(alone), config, seed)

    def attempt(free: Mask) -> tuple[Found, Gains]:
        found = Found.keeping(listed.price, len(cluster))
        if listed.shelves is not None:
            found = search(listed.shelves, np.where(free, group, -1), limits, ladders, config, bar.update)
        if single is not None:
            found.price[alone], found.binding[alone], found.note[alone] = single.price, single.binding, single.note
        return found, score(listed, found.price, found.price, group, seed, bar.update)

    found, gains = attempt(joint)
    if config.min_p_gain:
        totals = np.zeros((cluster.max() + 1, gains.market_draws.shape[1]))
        np.add.at(totals, cluster, gains.market_draws)
        moves = np.bincount(cluster[market], found.price != listed.price) > 0
        doubtful = joint & (moves & ((totals > 0).mean(axis=1) < config.min_p_gain))[cluster[market]] & (group >= 0)
        if doubtful.any():
            bar.reset()
            broken = (limits.broken_by(listed.price) != "") | ladders.broken(listed.price)
            forced = np.isin(tie, tie[broken & (group >= 0)])
            held = doubtful & ~forced & ~_needs_changes(listed, forced, config)[market]
            found, gains = attempt(joint & ~held)
            found.binding[held], found.market_binding[market[held]] = DOUBTFUL, DOUBTFUL
            found.note[doubtful & (found.price != listed.price)] = FORCED_NOTE
    stuck = ranges.conflict != ""
    found.binding[stuck], found.note[stuck] = INFEASIBLE, ranges.conflict[stuck]
    nearing = (ranges.stopped_by != "") & ~np.isin(found.binding, [INFEASIBLE, DOUBTFUL])
    found.binding[nearing], found.note[nearing] = ranges.stopped_by[nearing], STRAGGLER_NOTE
    _fill(advice, listed, found, gains, row >= 0, (group >= 0) | stuck)
    if single is not None:
        for name, values in single.gains.items():
            advice.gains[name][row[alone]] = values
    return found, gains


def _needs_changes(listed: ListedMarkets, forced: Mask, config: PricingConfig) -> Mask:
    """The markets whose own limits may need more prices to move than those that are forced to."""
    if (config.min_units or 0) > 1:
        return np.ones(len(listed.counted), bool)
    return (np.bincount(listed.market, forced) > 0) & bool({INDEX, UNITS} & set(market_limits(config)))


def _appraise(
    listed: ListedMarkets, rows: PriceList, group: Indices, config: PricingConfig, seed: int, bar: tqdm, advice: Advice
) -> tuple[Found, Gains]:
    """Fill in `advice` for the proposed prices. They are scored whatever limits they break."""
    assert rows.proposed is not None
    row, proposed = listed.row, np.where(rows.fixed, rows.price, rows.proposed)
    advice.price[:] = proposed
    found = Found.keeping(np.where(row >= 0, proposed[row], listed.price), len(listed.counted))
    gains = score(listed, found.price, listed.levelled(found.price), np.append(group, -1)[row], seed, bar.update)
    changes = np.bincount(listed.market, found.price != listed.price)
    uses = {INDEX: np.abs(gains.markets["index_change"]), UNITS: -1 - gains.markets["units_change"], CHANGES: changes}
    for key in market_limits(config):
        over = uses[key] > getattr(config, key) * (-1 if key == UNITS else 1) + TOLERANCE
        notes = found.market_note[over]
        found.market_note[over] = np.where(notes == "", "the prices break ", notes + ", ") + key
    _fill(advice, listed, found, gains, row >= 0, np.zeros(len(row), bool))
    confounded = advice.binding == CONFOUNDED
    advice.note[confounded], advice.binding[confounded] = "its past prices seem to have followed demand", ""
    return found, gains


def _fill(advice: Advice, listed: ListedMarkets, found: Found, gains: Gains, scored: Mask, chosen: Mask) -> None:
    for name, values in advice.gains.items():
        values[listed.row[scored]] = (gains.group_p_gain if name == GROUP_P_GAIN else gains.items[name])[scored]
    for own, new in ((advice.price, found.price), (advice.binding, found.binding), (advice.note, found.note)):
        own[listed.row[chosen]] = new[chosen]
