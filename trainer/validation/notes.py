"""Where a validation differs from the fit that it checks."""

from collections.abc import Iterator

from trainer.config import ModelConfig
from trainer.data.panel import Panel
from trainer.validation.price_paths import lenders
from trainer.validation.sample import Sample


def differences(panel: Panel, sample: Sample, model: ModelConfig, unused: list[str]) -> Iterator[str]:
    """`unused` names the keys that were set and have no part in it."""
    columns = panel.schema.columns
    if (used := sample.series.num_rows) < (total := panel.series.num_rows):
        yield f"It used {used:,} of the {total:,} series. validate.series and cluster.memory_gb set the limit."
    if not len(lenders(sample.rows)):
        cause = "No series' price moves enough to borrow" if panel.schema.has_price else "The table has no prices"
        yield f"{cause}, so prices were invented. The result is what a price test could learn, not what the fit did."
    if sample.stockouts:
        yield f"It left out {sample.stockouts:,} stock-out rows, so it does not check how they are handled."
    if panel.facts.carried_share.any():
        yield "Planted prices are known in every period, so it cannot see the bias from prices carried forward."
    if model.elasticity_level != "series":
        yield f"Planted elasticities differ only down to {model.elasticity_level}, as model.elasticity_level assumes."
    if columns.market:
        yield "Planted prices take no sales from rivals, so it checks only the response to a series' own price."
    if columns.regular_price is not None:
        yield "Planted prices have no regular price, and a planted cut sells no more than a lasting change."
    if unused := unused + ["data.columns.instruments"] * bool(columns.instruments):
        yield f"It did not use {' or '.join(unused)}, which can tell only of the real prices."
