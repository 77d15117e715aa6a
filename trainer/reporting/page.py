"""The parts of a page, and writing them as one HTML file that needs nothing else."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from trainer.atomic import write_text
from trainer.errors import InputError
from trainer.reporting.figures.style import HALF, image_address


@dataclass
class Chart:
    kind: ClassVar[str] = "chart"
    title: str
    caption: str
    figure: InitVar[Figure]
    address: str = field(init=False)
    wide: bool = field(init=False)

    def __post_init__(self, figure: Figure) -> None:
        self.address, self.wide = image_address(figure), figure.get_figwidth() > HALF


@dataclass(frozen=True)
class Table:
    """A few rows of finished text. The first `texts` columns are words and the rest numbers."""

    kind: ClassVar[str] = "table"
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    texts: int = 1
    wide: bool = True


@dataclass(frozen=True)
class Listing:
    """A table that the reader searches, sorts and pages through."""

    kind: ClassVar[str] = "listing"
    wide: ClassVar[bool] = True
    name: str
    title: str
    caption: str
    content: dict[str, Any]


Block = Chart | Table | Listing


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    note: str


@dataclass(frozen=True)
class Verdict:
    sound: bool
    title: str
    detail: str


@dataclass(frozen=True)
class Section:
    """Its verdicts and tiles are shown at the top of the page, and the first headline opens it."""

    name: str
    title: str
    lead: str
    blocks: Sequence[Block]
    verdicts: Sequence[Verdict] = ()
    headline: str = ""
    tiles: Sequence[Tile] = ()


@dataclass(frozen=True)
class Opening:
    headline: str
    lead: str
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Page:
    title: str
    facts: Sequence[str]
    opening: Opening
    sections: Sequence[Section]
    warnings: Sequence[str]
    alarm: str = ""

    @property
    def openings(self) -> list[Opening]:
        """A decision comes before the estimates that it rests on."""
        tiles = [tile for section in self.sections for tile in section.tiles]
        if first := next((section for section in self.sections if section.headline), None):
            return [Opening(first.headline, first.lead, tiles), self.opening]
        return [replace(self.opening, tiles=[*self.opening.tiles, *tiles])]

    @property
    def verdicts(self) -> list[Verdict]:
        """Doubts first."""
        return sorted((verdict for section in self.sections for verdict in section.verdicts), key=lambda v: v.sound)


def write_page(page: Page, path: Path) -> Path:
    """Any earlier page stays until the new one is whole."""
    loader = PackageLoader("trainer.reporting")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    templates.policies["json.dumps_function"], templates.policies["json.dumps_kwargs"] = compact_json, {}
    script = loader.get_source(templates, "listing.js")[0].replace("\r\n", "\n")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    html = templates.get_template("page.html").render(page=page, script=script, script_hash=script_hash)
    try:
        write_text(path, html)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Set output_dir to another folder.") from None
    return path


def compact_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
