"""Recommended prices."""

import numpy as np
import pyarrow as pa

from trainer.data.arrays import factorize
from trainer.reporting.figures import outcomes
from trainer.reporting.findings import POINTS, Findings
from trainer.reporting.listing import Column, listing
from trainer.reporting.page import Block, Chart, Section, Table
from trainer.reporting.results import floats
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
    "min_p_gain": "Price kept: a gain is too doubtful",
    "confounded": "Price kept: it seems to follow demand",
    "unknown_series": "Price kept: the fit has no such series",
    "infeasible": "Price kept: its limits cannot all be met",
    "unbounded": "Price kept: none is best without a limit",
}


def prices_section(table: pa.Table, findings: Findings) -> Section:
    price, new, gain = (floats(table, name) for name in ("price", "recommended_price", "expected_gain"))
    change, span = (
        new / price - 1,
        "over as many offers as were fitted" if findings.offers else f"per {findings.period}",
    )
    lead = (
        f"Of {len(price):,} prices, {(change > 0).sum():,} should rise, {(change < 0).sum():,} fall and "
        f"{(change == 0).sum():,} stay. The expected gain is {amount(float(np.nansum(gain)))} {span}, in the currency "
        "of the prices. Effects on other series' sales are not counted."
    )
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
        Column("Recommended", new, "amount"),
        Column("Change", change, "change"),
        Column("Expected gain", gain, "amount"),
        Column("Chance of a gain", floats(table, "p_gain"), "percent"),
        Column("Stopped by", spaced(table["binding"])),
    ]
    if "note" in table.column_names and any(factorize(table["note"])[0].to_pylist()):
        columns.append(Column("Note", table["note"]))
    sure = "Each dot is a price that changes." + sampled(POINTS, int((change != 0).sum()), "changes")
    limits = "When elasticity is constant, the best price often lies beyond a limit."
    weight, order = np.nan_to_num(gain), f"Largest gain first. {HOW}"
    blocks: list[Block] = [
        Chart("Recommended changes", "How far prices move from today's.", outcomes.price_changes(table)),
        Chart("How sure each gain is", sure, outcomes.price_gains(table)),
        Table("What stopped each price", limits, ("Limit", "Prices", "Share", "Expected gain"), rows),
        listing("prices", "Prices", order, columns, weight=weight, first="largest gains", budget=1_500_000),
    ]
    return Section("prices", "Recommended prices", lead, blocks)
