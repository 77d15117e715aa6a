"""How often the intervals held the planted elasticities, as figures and in words."""

from typing import Any

import numpy as np
import pyarrow as pa

from trainer.array_types import Indices
from trainer.data.arrow import to_numpy

NOMINAL = 0.95
LEAST_COVERED = 0.9  # as for a simulation's truth
WIDEST_MARGIN = 0.1  # beyond it, a check could not tell intervals that hold 85% from honest ones
CLOSER_THAN_A_GUESS = 0.9  # the share of a guess's error above which the sales have taught next to nothing

VERDICTS = {
    "calibrated": "The intervals hold planted elasticities about as often as they claim",
    "too_narrow": "The intervals miss planted elasticities too often",
    "inconclusive": "There are too few planted elasticities to judge the intervals",
}
CURES = {
    "calibrated": "",
    "too_narrow": "Take the fit's intervals as too narrow, and add what else moves sales as covariates.",
    "inconclusive": "Raise validate.repeats or validate.series.",
}
BLIND_SPOT = (
    "This check cannot see prices that follow demand. The planted prices are unrelated to demand; if yours were raised "
    "in good weeks or cut to clear slow stock, the fit's elasticities can be far off however well it passes. Only a "
    "price test or an instrument shows that."
)


def score(table: pa.Table, clusters: Indices) -> dict[str, Any]:
    """Of the validation table's rows. Those with the same number in `clusters` tend to miss together."""
    planted, mean, lower, upper = (
        to_numpy(table[name]) for name in ("planted", "elasticity", "elasticity_lower", "elasticity_upper")
    )
    held = (lower <= planted) & (planted <= upper)
    distinct = len(np.unique(np.column_stack([clusters, planted]), axis=0))
    coverage, margin = float(held.mean()), _margin(held, clusters, distinct)
    return {
        "coverage": coverage,
        "error": float(np.abs(mean - planted).mean()),
        "bias": float((mean - planted).mean()),
        "coverage_margin": margin,
        "error_of_guess": float(np.abs(planted - np.median(planted)).mean()),
        "width": float((upper - lower).mean()),
        "intervals": len(held),
        "verdict": _verdict(coverage, margin),
    }


def findings(summary: dict[str, Any]) -> list[str]:
    """The sentences that follow a verdict."""
    sentences = [
        f"The 95% intervals held {summary['coverage']:.1%} of {summary['intervals']:,} planted elasticities, give or "
        f"take {100 * summary['coverage_margin']:.1f} points.",
        f"Estimates were off by {summary['error']:.2f} on average, with a bias of {summary['bias']:+z.2f}.",
        CURES[summary["verdict"]],
    ]
    if summary["verdict"] != "inconclusive" and summary["error"] > CLOSER_THAN_A_GUESS * summary["error_of_guess"]:
        sentences.append(
            f"The best single guess for all series is off by {summary['error_of_guess']:.2f}, so these sales say "
            "little about how series differ."
        )
    return list(filter(None, sentences))


def _margin(held: np.ndarray, clusters: Indices, distinct: int) -> float:
    """Two standard errors of the coverage: that between clusters, or that of honest intervals if it is larger."""
    residuals = np.bincount(np.unique(clusters, return_inverse=True)[1], held - held.mean())
    between = (residuals**2).sum() / len(held) ** 2 * len(residuals) / max(len(residuals) - 1, 1)
    return 2 * float(np.sqrt(max(between, NOMINAL * (1 - NOMINAL) / distinct)))


def _verdict(coverage: float, margin: float) -> str:
    if coverage < LEAST_COVERED:
        # Doubling the margin allows for its own noise, which is large where a handful of misses decide.
        return "too_narrow" if coverage + margin * (1 + (margin > WIDEST_MARGIN)) < NOMINAL else "inconclusive"
    return "calibrated" if margin <= WIDEST_MARGIN else "inconclusive"
