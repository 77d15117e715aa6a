"""What `validate` wrote."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from trainer.errors import InputError
from trainer.posterior.run import Run, read_manifest
from trainer.reporting.results import find_result, floats, read_parts
from trainer.reporting.truth import Recovery

NUMBERS = ("planted", "elasticity", "elasticity_lower", "elasticity_upper")


@dataclass(frozen=True)
class Validation:
    summary: dict[str, Any]
    found: Recovery
    same_fit: bool  # it had the run's data and model


def read_validation(given: str | Path, run: Run) -> Validation:
    path, identity = find_result(given, "validation", "validation", "validate"), read_manifest(run.path)["identity"]
    try:
        summary = json.loads(path.with_name("summary.json").read_text(encoding="utf-8"))
        # Each fit looks for its own seasons, unless it is told.
        checked = {key: value for key, value in summary["model"].items() if (key, value) != ("seasons", None)}
        same_model = all(checked.get(key, value) == value for key, value in identity["model"].items())
        same_fit = same_model and summary["fingerprint"] == identity["data"]["fingerprint"]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path.parent} has no summary.json of a validation. Run `validate` again.") from None
    table = pa.concat_tables(part.select(NUMBERS) for part in read_parts(path, "validate", NUMBERS, ()))
    return Validation(summary, Recovery(*(floats(table, name) for name in NUMBERS)), same_fit)
