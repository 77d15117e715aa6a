"""What stands between these numbers and the effect of changing a price, and what the run did about it."""

from collections.abc import Iterator

from trainer.posterior.tables import UNCORRECTED
from trainer.reporting.findings import Findings
from trainer.reporting.page import Section, Table, Verdict
from trainer.reporting.words import clipped, counted, number, percent

HEADER = ("Problem", "What this run did", "Left to your judgement")


def causes_section(findings: Findings) -> Section:
    caption = "Sales history shows what went together. These can make that differ from what a price change would cause."
    table = Table("How prices were set and recorded", caption, HEADER, list(_rows(findings)), texts=len(HEADER))
    return Section("causes", "Cause and effect", "", [table], list(_grounds(findings)))


def _grounds(findings: Findings) -> Iterator[Verdict]:
    """What a lasting elasticity rests on. Runs of formats 1 and 2 did not measure it."""
    summary = findings.run.summary
    if "regular_price_sd" not in summary:
        return
    own, together = (percent(summary[key], 1) for key in ("regular_price_sd", "market_price_sd"))
    moved = f"A typical series' regular price varied by {own}, and a market's prices together by {together}."
    if tests := summary["experiments"]:
        detail = f"{moved} The fit has {counted(tests, 'price test')}; what was not tested rests on those moves alone."
        yield Verdict(True, "Price tests back the lasting elasticities", detail)
    else:
        detail = f"{moved} The estimates rest on those moves, which were no experiment. Test a large change first."
        yield Verdict(False, "No price test backs the lasting elasticities", detail)


def _rows(findings: Findings) -> Iterator[tuple[str, str, str]]:
    summary, model, columns = findings.run.summary, findings.fitted.model, findings.fitted.schema.columns
    done, left = "Nothing: it has no instruments.", "Whether they did. If so, give a cost or a tax as an instrument."
    if "first_stage_f" in summary:
        corrected, plain = (number(float(findings.column(name).mean())) for name in ("elasticity", UNCORRECTED))
        done = (
            f"Corrected by {clipped(', '.join(columns.instruments))} (F {number(summary['first_stage_f'], 1)}; below "
            f"10 is weak). The mean elasticity is {corrected} with that, and about {plain} without."
        )
        left = "Whether the instruments move price alone, and not demand."
    yield "Prices follow demand", done, left

    done, left = "Nothing: all price changes count alike.", "If there are promotions, set model.promotions=true."
    if "promo_elasticity" in summary:
        done = (
            f"Told them apart: {number(findings.overall.mean)} for a lasting change and "
            f"{number(summary['promo_elasticity'])} for a promotion. A 10% cut changes the next week's sales by "
            f"{0.9 ** summary['promo_dip'] - 1:+.0%}."
        )
        left = "Displays and leaflets that are not among the covariates."
    yield "A short cut sells more than a lasting one", done, left

    done = "Fitted each row given that something sold." if model.given_sale else "Took a missing row for no record."
    yield "Periods without a sale lack a row or a price", done, "What a missing row means: see data.zeros."

    done = "Left out long runs of zeros." if model.dynamics else "Took every zero for demand."
    done += " Read sold-out rows as a floor on demand." * bool(columns.stockout)
    yield "Out of stock, or closed", done, "Periods that sold out part of the way, unless they are marked."
