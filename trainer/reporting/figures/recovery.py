"""Estimates against true values."""

import numpy as np
from matplotlib.figure import Figure

from trainer.array_types import Indices
from trainer.reporting.figures import style
from trainer.reporting.figures.elasticities import group_names, largest_groups
from trainer.reporting.figures.style import BLUE, GREY, INK, MID_BLUE, ORANGE, canvas, chart
from trainer.reporting.findings import sample_rows
from trainer.reporting.truth import Recovery, Truth
from trainer.reporting.words import percent

RANKED_SERIES = 600
MAX_GROUPS = 20


@chart
def ranked(found: Recovery) -> Figure:
    figure, (panel,) = canvas(style.WIDE, 4.0)
    shown = sample_rows(len(found.true), RANKED_SERIES)
    shown = shown[np.argsort(found.true[shown])]
    rank, size = np.arange(1, len(shown) + 1), 1.0 if len(shown) > 100 else 2.0
    for covers, bar, dot, label in ((True, MID_BLUE, BLUE, "holds the truth"), (False, ORANGE, ORANGE, "misses it")):
        own, share = found.covers[shown] == covers, percent((found.covers == covers).mean(), 1)
        panel.vlines(rank[own], found.lower[shown][own], found.upper[shown][own], color=bar, linewidth=0.7 * size)
        label = f"Estimate whose 95% interval {label} ({share})"
        panel.plot(rank[own], found.mean[shown][own], "o", color=dot, markersize=2.8 * size, label=label)
    panel.plot(rank, found.true[shown], "-" if len(shown) > 1 else "D", color=INK, linewidth=1.2, label="True value")
    panel.set(xlabel="Series, in order of true elasticity", ylabel="Price elasticity")
    panel.locator_params("x", integer=True)
    panel.margins(x=0.01)
    return figure


@chart
def errors(truth: Truth) -> Figure:
    figure, (panel,) = canvas(style.HALF, 3.5)
    found = truth.elasticity
    shown = sample_rows(len(found.true))
    for covers, colour, label in ((True, BLUE, "Interval holds the truth"), (False, ORANGE, "Interval misses it")):
        own = shown[found.covers[shown] == covers]
        panel.plot(
            found.true[own], (found.mean - found.true)[own], "o", c=colour, markersize=3.5, alpha=0.6, label=label
        )
    panel.axhline(0, color=INK, linewidth=0.8)
    panel.set(xlabel="True elasticity", ylabel="Estimate minus true value")
    return figure


def compared_groups(truth: Truth) -> Indices:
    """The largest of the finest groups that have a series with a true value."""
    tree = truth.findings.fitted.tree
    largest = largest_groups(truth.findings, len(tree.parents), MAX_GROUPS)
    return largest[np.isin(largest, tree.group[truth.series])]


@chart
def groups(truth: Truth) -> Figure:
    nodes = compared_groups(truth)
    model, resampled = truth.groups(nodes)
    figure, (panel,) = canvas(style.WIDE, 1.1 + 0.32 * len(model.true))
    line = np.arange(len(model.true))
    for found, shift, colour, label in (
        (model, -0.16, BLUE, "Model, with 95% interval"),
        (resampled, 0.16, GREY, "Bootstrap of the series' estimates"),
    ):
        panel.hlines(line + shift, found.lower, found.upper, color=colour, linewidth=1.6)
        panel.plot(found.mean, line + shift, "o", color=colour, markersize=5, label=label)
    panel.plot(model.true, line, "|", color=ORANGE, markersize=16, markeredgewidth=2, label="True value")
    style.name_rows(panel, group_names(truth.findings, len(truth.findings.fitted.tree.parents), nodes))
    panel.set_xlabel(style.ELASTICITY_AXIS)
    return figure
