"""A run in a few lines, as a notebook or a terminal prints it."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Self

import numpy as np

from trainer.posterior.run import Run
from trainer.posterior.summary import describe_result
from trainer.reporting.findings import Findings
from trainer.reporting.sections.opening import facts
from trainer.reporting.words import clipped, counted

MAX_GROUPS = 10  # with the other lines, one screen
HEADER = ("elasticity", "95% interval", "series")


@dataclass(frozen=True)
class Overview:
    title: str
    lines: list[str]
    rows: list[tuple[str, ...]]  # the first is the header
    notes: list[str]

    @classmethod
    def of(cls, run: Run, temporary: bool) -> Self:
        findings, summary = Findings(run), run.summary
        used = f"{summary['rows_used']:,} of {summary['rows_read']:,} rows used. "
        rows, left = _groups(findings)
        notes = [f"See {counted(left, 'smaller group')} in run.table('groups')."] if left else []
        notes += [f"Warning: {warning}" for warning in summary["warnings"]]
        notes.append("In a temporary folder: run.save(path) keeps it." if temporary else f"In {run.path}")
        title = f"Run: {'; '.join(facts(summary['model'], findings.fitted.schema, findings.count))}"
        return cls(title, (used + describe_result(run)).splitlines(), rows, notes)

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in self.rows]
        return "\n".join([self.title, *self.lines, *textwrap.indent("\n".join(table), "  ").splitlines(), *self.notes])

    def html(self) -> str:
        """Without styles, so that the notebook's own theme applies."""

        def each(tag: str, texts: list[str] | tuple[str, ...]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        rows = "".join(f"<tr>{each('td' if at else 'th', row)}</tr>" for at, row in enumerate(self.rows))
        parts = [each("strong", [self.title]), each("p", self.lines), rows and f"<table>{rows}</table>"]
        # Jupyter would typeset whatever lies between two dollar signs in a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{each("p", self.notes)}</div>'


def _groups(findings: Findings) -> tuple[list[tuple[str, ...]], int]:
    """The largest groups of the coarsest level, and how many are left out."""
    model = findings.fitted.model
    if model.elasticity is None or not model.levels:
        return [], 0
    positions, member = findings.nodes(1)
    largest = positions[np.argsort(-np.bincount(member, findings.volume), kind="stable")[:MAX_GROUPS]]
    rows: list[tuple[str, ...]] = [(clipped(model.levels[0]), *HEADER)]
    for group in (findings.groups.slice(at, 1).to_pylist()[0] for at in largest):
        interval = f"{group['elasticity_lower']:.2f} to {group['elasticity_upper']:.2f}"
        rows.append((clipped(group["group"]), f"{group['elasticity']:.2f}", interval, f"{group['n_series']:,}"))
    return rows, len(positions) - len(largest)
