"""Elasticities: of groups, of series, and of the purchase model's products."""

import numpy as np

from trainer.reporting.figures import elasticities, purchases
from trainer.reporting.findings import POINTS, Findings
from trainer.reporting.page import Block, Chart, Section, Verdict
from trainer.reporting.words import number, percent, sampled

CURVES = 6
MEANING = f"An elasticity of {number(-2, 0)} means that a 1% price rise loses about 2% of sales."
REVENUE = f"Below {number(-1, 0)}, demand is elastic: a price rise lowers revenue."


def series_section(findings: Findings) -> Section:
    tree, blocks = findings.fitted.tree, list[Block]()
    for depth, level in enumerate(tree.names[1:], 1):
        caption = "The dot is the group's average. The pale bar shows how much the series inside it differ."
        if (count := len(tree.labels[depth])) > elasticities.MAX_GROUPS:
            caption += f" These are the {elasticities.MAX_GROUPS} largest of {count:,}; see the table of groups."
        blocks.append(
            Chart(f"Elasticity by {findings.level_name(level)}", caption, elasticities.groups(findings, depth))
        )
    if findings.count > 1:
        caption = "Series to the left lose the most sales when their price rises."
        blocks.append(Chart("How the series differ", caption, elasticities.spread(findings)))
        caption = "A series with little data borrows from its group: 0% is all its own, 100% all borrowed."
        caption += sampled(POINTS, findings.count, "series")
        blocks.append(Chart("How much each one borrowed", caption, elasticities.borrowing(findings)))
    caption = (
        f"Expected sales in an average {findings.period}, over the prices seen. Dots are observed sales, adjusted for "
        "season, promotions and the model's other effects."
    )
    if findings.count > CURVES:
        caption += f" These are examples out of {findings.count:,} series, from a fast seller to a slow one."
    blocks.append(Chart("Demand curves", caption, elasticities.demand_curves(findings, findings.examples(CURVES))))
    return Section("elasticities", "Elasticities", f"{MEANING} {REVENUE}", blocks, [_precision(findings)])


def offers_section(findings: Findings) -> Section:
    sample = sampled(purchases.SAMPLED_PRODUCTS, findings.count, "products")
    position = (
        "Elasticity grows with price, so the right panel divides by it. A product above the band loses fewer buyers "
        "to a rise than others do, and is marked priced low; one below it is marked priced high."
    )
    value = "A product's value is the price at which the average customer buys half the time."
    blocks = [
        Chart("Elasticity against price", position + sample, purchases.elasticities(findings)),
        Chart("Conversion and value against price", value + sample, purchases.values(findings)),
    ]
    return Section("elasticities", "Elasticities", f"{MEANING} {REVENUE}", blocks, [_precision(findings)])


def _precision(findings: Findings) -> Verdict:
    """Sound when the typical interval reaches less than half way from its estimate to zero."""
    reach = float(np.median(findings.column("elasticity_upper") - findings.column("elasticity_lower"))) / 2
    sound = reach < 0.5 * float(np.median(np.abs(findings.column("elasticity"))))
    detail = f"{'The typical' if findings.count > 1 else 'The'} 95% interval is ±{number(reach)}."
    if findings.count > 1 and not findings.offers:
        borrowed = (findings.column("prior_share") > 0.5).mean()
        detail += f" {percent(borrowed)} of series borrow most of theirs from their group." if borrowed >= 0.01 else ""
    subject = "Single elasticities are" if findings.count > 1 else "The elasticity is"
    title = f"{subject} {'fairly precise' if sound else 'uncertain'}"
    return Verdict(sound, title, detail)
