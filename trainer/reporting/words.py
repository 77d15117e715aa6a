"""Numbers and users' text as a reader sees them."""

import math
import re

MINUS = "\N{MINUS SIGN}"
_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")


def number(value: float, digits: int = 2, *, signed: bool = False) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:{'+' if signed and round(value, digits) else ''}z,.{digits}f}".replace("-", MINUS)


def amount(value: float) -> str:
    """About three significant digits, whatever the scale."""
    if value == 0 or not math.isfinite(value):
        return number(value, 0)
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.2g}".replace("-", MINUS)
    text = number(value, max(0, 2 - math.floor(math.log10(abs(value)))))
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float, digits: int = 0, *, signed: bool = False) -> str:
    return f"{number(100 * share, digits, signed=signed)}%" if math.isfinite(share) else "n/a"


def interval(lower: float, upper: float) -> str:
    return f"{number(lower)} to {number(upper)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def clipped(text: str, length: int = 36) -> str:
    """One short line. The middle goes, since ids often differ only at their end."""
    line = _UNPRINTABLE.sub(" ", text)
    tail = length // 3
    return line if len(line) <= length else f"{line[: length - tail - 1]}\N{HORIZONTAL ELLIPSIS}{line[-tail:]}"


def sampled(shown: int, total: int, plural: str) -> str:
    """A sentence to append to a caption, if there is more than is shown."""
    return f" Shown: a random {shown:,} of {total:,} {plural}." if total > shown else ""
