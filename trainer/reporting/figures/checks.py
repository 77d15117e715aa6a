"""Whether the fit settled, and whether the model reproduces the data."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from trainer.array_types import Floats
from trainer.reporting.figures import style
from trainer.reporting.figures.style import BLUE, GREY, MID_BLUE, ORANGE, canvas, chart
from trainer.reporting.findings import Findings, sample_rows
from trainer.reporting.predictive import LEVELS, Check

BINS = 15


@chart
def statistics(check: Check) -> Figure:
    figure, axes = canvas(style.WIDE, 2.3, count := len(check.statistics), 4 if count > 5 else None)
    for panel, statistic in zip(axes, check.statistics, strict=True):
        values = np.append(statistic.simulated, statistic.observed)
        logarithmic = statistic.form == "units" and values.max() > 50 * values.min() and values.max() > 0
        if logarithmic:
            values = np.log10(np.maximum(values, 1e-4 * check.model.unit))
        style.histogram(panel, values[:-1], (values.min(), values.max()), 22)
        panel.patches[0].set_label("Simulated data sets")
        panel.axvline(values[-1], color=ORANGE, linewidth=2, label="Observed")
        panel.set(title=statistic.name, xlabel=statistic.axis, yticks=[])
        panel.spines["left"].set_visible(False)
        panel.locator_params("x", nbins=4 if logarithmic else 3, integer=bool(logarithmic))
        if logarithmic:
            panel.xaxis.set_major_formatter(lambda power, _: style.tick_text(10.0**power))
        elif statistic.form == "share":
            style.as_percent(panel.xaxis)
            if np.ptp(values) == 0:
                panel.set_xticks(values[:1])
    return figure


@chart
def calibration(covered: Floats, what: str) -> Figure:
    """`covered` has a share for each of `LEVELS`."""
    figure, (panel,) = canvas(style.HALF, 3.5)
    panel.plot([0, 1], [0, 1], color=GREY, linewidth=1, linestyle="--", label="As promised")
    panel.plot(LEVELS, covered, "o-", color=BLUE, markersize=5, label="Found", clip_on=False)
    panel.text(0.03, 0.95, "Intervals too wide", color=GREY, va="top", size=9)
    panel.text(0.97, 0.05, "Intervals too narrow", color=GREY, ha="right", size=9)
    panel.set(xlabel="Share that the interval should hold", ylabel=f"Share of {what} inside", xlim=(0, 1), ylim=(0, 1))
    style.as_percent(panel.xaxis)
    style.as_percent(panel.yaxis)
    return figure


@chart
def observed_and_fitted(check: Check) -> Figure:
    figure, (panel,) = canvas(style.HALF, 3.5)
    fitted, observed = check.simulated.mean(axis=0), check.observed
    bins = np.array_split(np.argsort(fitted, kind="stable"), min(BINS, len(fitted)))
    averages = np.array([(fitted[rows].mean(), observed[rows].mean()) for rows in bins]).T
    if check.offers:
        span = (0.0, 1.0)
        panel.set(xlabel="Fitted chance of a purchase", ylabel="Share of offers bought")
        style.as_percent(panel.xaxis)
        style.as_percent(panel.yaxis)
    else:
        shown, unit = sample_rows(len(fitted), 1_200), check.model.unit
        dots = np.array([fitted[shown], observed[shown]])
        panel.plot(*dots, "o", color=MID_BLUE, markersize=3, alpha=0.6, label="One row")
        span = (0.85 * dots.min(), 1.15 * max(dots.max(), unit))
        scale = (lambda units: np.arcsinh(units / unit), lambda stretched: np.sinh(stretched) * unit)
        panel.set_xscale("function", functions=scale)
        panel.set_yscale("function", functions=scale)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(FixedLocator(_ticks(*span, unit)))
            style.as_amounts(axis)
        panel.set(xlabel="Fitted units (log scale)", ylabel="Observed units")
    panel.plot(span, span, color=GREY, linewidth=1, linestyle="--")
    panel.plot(
        *averages, "o", color=BLUE, markersize=6, label=f"Average of similar {'offers' if check.offers else 'rows'}"
    )
    panel.set(xlim=span, ylim=span)
    return figure


@chart
def convergence(findings: Findings) -> Figure:
    figure, (panel,) = canvas(style.HALF, 2.9)
    epochs = sorted(findings.epochs)
    panel.plot(epochs, [findings.epochs[epoch] for epoch in epochs], "o-", color=BLUE, markersize=4)
    panel.set(xlabel="Pass through the data (epoch)", ylabel="Movement, in posterior sds")
    panel.locator_params("x", integer=True)
    style.as_log(panel, "y")
    return figure


def _ticks(low: float, high: float, unit: float) -> list[float]:
    """Round numbers for a scale that is linear near zero and logarithmic above `unit`."""
    powers = 10.0 ** np.arange(np.round(np.log10(max(low, unit))) - (low > unit), np.log10(high) + 1)
    ticks = [0.0]
    for steps in ((1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7), np.arange(1, 10, 0.5)):
        ticks = [tick for tick in (0, *np.outer(powers, steps).ravel()) if low <= tick <= high]
        if len(ticks) >= 4:
            break
    return ticks[:: 1 + len(ticks) // 9]
