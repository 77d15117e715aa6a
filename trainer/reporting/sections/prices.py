"""Recommended prices."""

import numpy as np
import pyarrow as pa

from trainer.data.arrow import factorize
from trainer.reporting.figures import outcomes
from trainer.reporting.findings import POINTS, Findings
from trainer.reporting.listing import Column, listing
from trainer.reporting.page import Block, Chart, Section, Table, Verdict
from trainer.reporting.results import PricedMarkets, floats
from trainer.reporting.sections.markets import market_blocks
from trainer.reporting.sections.tables import HOW, spaced
from trainer.reporting.words import amount, percent, sampled

REASONS = {
    "": "Nothing: this is the best price",
    "max_change": "The largest change allowed",
    "max_extrapolation": "The range of prices seen in the data",
    "min_margin": "The smallest margin allowed",
    "floor": "The row's floor",
    "ceiling": "The row's ceiling",
    "endings": "The allowed price endings",
    "max_index_change": "The largest change of its market's price index",
    "min_units": "The units that its market must keep",
    "max_changes": "Price kept: others in its market gain more by changing",
    "fixed": "A fixed price",
    "min_p_gain": "Price kept: a gain is too doubtful",
    "confounded": "Price kept: it seems to follow demand",
    "unknown_series": "Price kept: the fit has no such series",
    "infeasible": "Price kept: its limits cannot all be met",
    "unbounded": "Price kept: none is best without a limit",
}


def prices_section(table: pa.Table, markets: PricedMarkets | None, findings: Findings) -> Section:
    price, new, gain = (floats(table, name) for name in ("price", "recommended_price", "expected_gain"))
    change, span = (
        new / price - 1,
        "over as many offers as were fitted" if findings.offers else f"per {findings.period}",
    )
    summary = {} if markets is None else markets.summary
    proposed = summary.get("proposed", False)
    lead = (
        f"Of {len(price):,} prices, {(change > 0).sum():,} {'would' if proposed else 'should'} rise, "
        f"{(change < 0).sum():,} fall and {(change == 0).sum():,} stay. The expected gain is "
        f"{amount(summary.get('expected_gain') or float(np.nansum(gain)))} {span}, in the currency of the prices."
    )
    shares = [share for end in ("", "_lower", "_upper") if (share := summary.get(f"relative_gain{end}")) is not None]
    if len(shares) == 3:
        lead += " That is {} of the present {objective}, with a 95% interval of {} to {}.".format(
            *(percent(share, 1, signed=True) for share in shares), objective=summary["objective"]
        )
    about = summary.get("notes", ["Effects on other series' sales are not counted."])
    lead = " ".join([lead, *about, *summary.get("warnings", [])])
    names, codes = factorize(table["binding"].cast(pa.string()))
    counts = np.bincount(codes[codes >= 0], minlength=len(names))
    rows = [
        (
            REASONS.get(name := names[at].as_py(), name),
            f"{counts[at]:,}",
            percent(counts[at] / len(price)),
            amount(np.nansum(gain[codes == at])),
        )
        for at in np.argsort(-counts)
    ]
    ids = table.column_names[: table.column_names.index("price")]
    columns = [
        *(Column(name, table[name]) for name in ids),
        Column("Price now", price, "amount"),
        Column("Proposed" if proposed else "Recommended", new, "amount"),
        Column("Change", change, "change"),
        Column("Expected gain", gain, "amount"),
        Column("Chance of a gain", floats(table, "p_gain"), "percent"),
        Column("Stopped by", spaced(table["binding"])),
    ]
    if "units_change" in table.column_names:
        columns.insert(-3, Column("Units", floats(table, "units_change"), "change"))
    if "note" in table.column_names and any(factorize(table["note"])[0].to_pylist()):
        columns.append(Column("Note", table["note"]))
    sure = "Each dot is a price that changes." + sampled(POINTS, int((change != 0).sum()), "changes")
    limits = "When elasticity is constant, the best price often lies beyond a limit."
    weight, order = np.nan_to_num(gain), f"Largest gain first. {HOW}"
    header = ("Limit", "Prices", "Share", "Expected gain")
    blocks: list[Block] = [
        Chart(
            "Proposed changes" if proposed else "Recommended changes",
            "How far prices move from today's.",
            outcomes.price_changes(table),
        ),
        Chart("How sure each gain is", sure, outcomes.price_gains(table)),
        *([] if proposed else [Table("What stopped each price", limits, header, rows)]),
        *([] if markets is None else market_blocks(markets.table, table, findings.fitted)),
        listing("prices", "Prices", order, columns, weight=weight, first="largest gains", budget=1_500_000),
    ]
    doubts = [Verdict(False, "Part of the gain may come from rivals", text) for text in summary.get("warnings", [])]
    return Section("prices", "Proposed prices" if proposed else "Recommended prices", lead, blocks, doubts)
