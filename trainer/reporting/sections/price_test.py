"""What a price test showed."""

from typing import Any

from trainer.reporting.figures import outcomes
from trainer.reporting.findings import Findings
from trainer.reporting.page import Block, Chart, Section, Table, Tile, Verdict
from trainer.reporting.readouts import Readout
from trainer.reporting.words import clipped, counted, interval, number, percent

EFFECTS = ("units", "revenue", "profit")


def price_test_section(readout: Readout, findings: Findings) -> Section:
    summary = readout.summary
    lead = (
        f"For {counted(summary['periods'], findings.period)}, from {summary['start']} to {summary['end']}, prices were "
        f"tested by {clipped(summary['unit'])}: {summary['treated']:,} got new prices, and {summary['controls']:,} "
        "kept theirs as controls. These results come from comparing the two, and not from the model."
    )
    if not findings.run.summary.get("experiments"):
        lead += " The other figures on this page do not use them yet."
    blocks: list[Block] = [_arms("What the new prices did", summary["arms"])]
    if summary.get("arms_with_rivals"):
        blocks.append(_arms("The same, counting the rival products that were not tested", summary["arms_with_rivals"]))
    caption = "Each group against its own past. Before the test they should run together; in it, the gap is its effect."
    blocks.append(Chart("Sales before and in the test", caption, outcomes.arm_paths(readout, findings)))
    tiles = []
    if summary["elasticity"] is not None:
        span = interval(summary["elasticity_lower"], summary["elasticity_upper"])
        tiles.append(Tile("Elasticity in the test", number(summary["elasticity"]), f"95% interval {span}"))
    return Section("test", "Price test", lead, blocks, [_verdict(summary)], tiles=tiles)


def _arms(title: str, arms: list[dict[str, Any]]) -> Table:
    def effect(arm: dict[str, Any], name: str) -> str:
        shares = [arm.get(f"{name}_change{end}") for end in ("", "_lower", "_upper")]
        known = [percent(share, 1, signed=True) for share in shares if share is not None]
        return "{} ({} to {})".format(*known) if len(known) == len(shares) else ""

    names = [name for name in EFFECTS if any(effect(arm, name) for arm in arms)]
    rows = [
        (
            *(percent(arm[key], 1, signed=True) for key in ("change", "price_change")),
            f"{arm['size']:,}",
            *(effect(arm, name) for name in names),
        )
        for arm in arms
    ]
    header = ("Change planned", "Change made", "Tested", *map(str.capitalize, names))
    return Table(title, "Against the controls, with 95% intervals.", header, rows)


def _verdict(summary: dict[str, Any]) -> Verdict:
    if summary["elasticity"] is None:
        return Verdict(
            False, "The price test gave no elasticity", "Prices did not follow the plan, or too little sold."
        )
    if summary["moved_together"] is None:
        return Verdict(False, "The price test could not be checked", "There are too few periods before it.")
    if not summary["moved_together"]:
        detail = "Their sales were moving apart before it began, so the result may not be the effect of price."
        return Verdict(False, "The price test's groups were not alike", detail)
    return Verdict(True, "The price test's groups were alike", "Their sales moved together before it began.")
