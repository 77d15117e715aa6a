"""The quantiles that a forecast reports, and their columns' names."""

from collections.abc import Sequence
from numbers import Real

from trainer.errors import InputError

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
FARTHEST = 1e-6  # from 0 or 1; the tables of skewed quantiles underflow beyond it


def quantile_columns(levels: Sequence[float] | float | None) -> dict[str, float]:
    """Each level under its name, such as `q10` or `q97.5`, in ascending order."""
    if levels is None:
        return QUANTILES
    given = [levels] if isinstance(levels, int | float | str) else list(levels)
    if not given:
        raise InputError("quantiles is empty. Give at least one, as in [0.1,0.5,0.9], or leave it out.")
    for level in given:
        if not isinstance(level, Real) or not FARTHEST <= level <= 1 - FARTHEST:
            raise InputError(
                f"quantiles has {level!r}. Each must be from {FARTHEST:f} to {1 - FARTHEST:f}: 90% is 0.9."
            )
    # Rounding keeps a float32 or a sum such as 0.1 + 0.2 from spoiling a name.
    return {f"q{100 * level:02g}": level for level in sorted(round(float(level), 6) for level in given)}
