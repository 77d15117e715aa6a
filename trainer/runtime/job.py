"""Everything that a fit is asked to do."""

import json
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self, TypeVar

from trainer import config
from trainer.data.formats.sources import Source
from trainer.data.writing import FORMATS
from trainer.errors import InputError

METHODS = ("svi", "nuts")
MIN_DRAWS = 10
Section = TypeVar("Section", config.ModelConfig, config.InferenceConfig)


@dataclass(frozen=True)
class Job:
    data: Source
    output_dir: Path
    columns: config.Columns = field(default_factory=config.Columns)
    reading: config.ReadOptions = field(default_factory=config.ReadOptions)
    model: config.ModelConfig = field(default_factory=config.ModelConfig)
    inference: config.InferenceConfig = field(default_factory=config.InferenceConfig)
    checkpoint: config.CheckpointConfig = field(default_factory=config.CheckpointConfig)
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)
    metrics: config.MetricsConfig = field(default_factory=config.MetricsConfig)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)
    experiments: Source | None = None
    warm_start: Path | None = None
    seed: int = 0
    before: int | date | None = None  # fit only earlier periods
    surveyed: bool = True  # false to resume a fit that began before chains and crossed effects were looked for

    def __post_init__(self) -> None:
        for argument in fields(self):
            if isinstance(argument.type, type) and is_dataclass(argument.type):
                check_section(argument.name, getattr(self, argument.name), argument.type)
        for key, choice, choices in (
            ("inference", self.inference.name, METHODS),
            ("export.format", self.export.format, FORMATS),
        ):
            if choice not in choices:
                raise InputError(f"{key} is {choice!r}: use {' or '.join(choices)}.")
        positive = {
            "inference": ("batch_size", "max_epochs", "tolerance", "rank", "warmup", "draws", "chains"),
            "checkpoint": ("every_steps", "every_seconds", "keep"),
        }
        for section, keys in positive.items():
            for key in keys:
                if (value := getattr(getattr(self, section), key)) is not None and not value > 0:
                    raise InputError(f"{section}.{key} must be positive, not {value}.")
        if self.inference.draws < MIN_DRAWS:
            raise InputError(
                f"inference.draws is {self.inference.draws}. Chains cannot be judged on fewer than {MIN_DRAWS}."
            )
        if self.seed < 0:
            raise InputError(f"seed must be 0 or more, not {self.seed}.")

    @classmethod
    def of(cls, data: Source, output_dir: Path, model: Any, inference: Any = None, **sections: Any) -> Self:
        """From a verb's arguments, where None stands for the default and a name for a section."""
        sections |= {"model": named(config.ModelConfig, model), "inference": named(config.InferenceConfig, inference)}
        return cls(data, output_dir, **{name: value for name, value in sections.items() if value is not None})

    def settings(self) -> dict[str, Any]:
        """In the shape of the command line's config."""
        sections = ("model", "inference", "checkpoint", "cluster", "metrics", "export")
        return {
            "output_dir": str(self.output_dir),
            "seed": self.seed,
            "warm_start": _path(self.warm_start),
            "experiments": _path(self.experiments),
            "data": {"path": _path(self.data), **asdict(self.reading), "columns": asdict(self.columns)},
            **{section: asdict(getattr(self, section)) for section in sections},
        }


def named(section: type[Section], given: str | Section | None) -> Section:
    """A config section from its name alone, or its defaults."""
    if isinstance(given, str):
        return section(name=given)
    check_section(section.__name__.removesuffix("Config").lower(), given, section)
    return given or section()


def check_section(argument: str, given: object, section: type) -> None:
    """Refuse anything but that section of settings, or None for its defaults."""
    if given is None or isinstance(given, section):
        return
    wanted = f"trainer.{section.__name__}(...)"
    if hasattr(section, "name"):
        wanted = f"a name such as {section.name!r}, or {wanted}"
    kind = "a class" if isinstance(given, type) else "a function" if callable(given) else type(given).__name__
    advice = (
        " To add to a model, see trainer.Term and run.numpyro_model." if argument == "model" and callable(given) else ""
    )
    raise InputError(f"{argument} takes {wanted}, not {kind}.{advice}")


def plain(value: Any) -> Any:
    """As JSON would give it back: callers pass tuples, paths and NumPy numbers too."""
    return json.loads(json.dumps(value, default=lambda odd: odd.tolist() if hasattr(odd, "tolist") else str(odd)))


def _path(source: object) -> str | None:
    return str(source) if isinstance(source, str | Path) else None
