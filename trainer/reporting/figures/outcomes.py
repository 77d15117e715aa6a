"""Recommended prices and backtests."""

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from trainer.reporting.figures import style
from trainer.reporting.figures.style import BLUE, INK, canvas, styled
from trainer.reporting.findings import sample_rows
from trainer.reporting.results import floats


@styled
def price_changes(prices: pa.Table) -> Figure:
    figure, (panel,) = canvas(style.HALF, 3.0)
    style.histogram(panel, floats(prices, "recommended_price") / floats(prices, "price") - 1)
    panel.axvline(0, color=INK, linewidth=0.8)
    panel.set(xlabel="Change in price", ylabel="Number of prices")
    style.as_percent(panel.xaxis, signed=True)
    return figure


@styled
def price_gains(prices: pa.Table) -> Figure:
    figure, (panel,) = canvas(style.HALF, 3.0)
    change = floats(prices, "recommended_price") / floats(prices, "price") - 1
    changed = np.flatnonzero(change != 0)
    shown = changed[sample_rows(len(changed))]
    panel.plot(change[shown], floats(prices, "p_gain")[shown], "o", color=BLUE, markersize=3.5, alpha=0.5)
    panel.set(xlabel="Change in price", ylabel="Chance of a gain", ylim=(-0.03, 1.03))
    style.as_percent(panel.xaxis, signed=True)
    style.as_percent(panel.yaxis)
    return figure
