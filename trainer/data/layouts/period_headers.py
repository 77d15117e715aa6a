"""Which of a header's cells name periods, such as `2024-01-31`, `Jan 2024`, `d_17` or `price_2024W05`."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from trainer.data.parsing.dates import WEEKS, parse_day

_COUNTER = re.compile(r"(?i)(?:(?:d|day|w|wk|week|kw|cw|m|month|p|period|t|x|q|y|year|fy)[-_. ]?)?(\d{1,8})(?:\.0)?")
_MIDNIGHT = re.compile(r"[ T]00:00(:00)?$|(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")
_MEASURE_FIRST = re.compile(r"(?P<measure>[^\W\d][^\d]*?)[-_.: ]+(?P<period>.*\d.*)")
_MEASURE_LAST = re.compile(r"(?P<period>.*\d)[-_.: ]+(?P<measure>[^\W\d][^\d]*)")


@dataclass(frozen=True)
class PeriodColumn:
    position: int
    measure: str  # the rest of its name, which is usually nothing
    period: str  # as a time column would have it
    kind: str  # periods of different kinds, such as months and their quarters, cannot both be the calendar


def period_columns(header: Sequence[str], is_measure: Callable[[str], bool]) -> tuple[list[PeriodColumn], list[str]]:
    """The columns of the commonest kind of period, and the names of those of any other kind."""
    found = [column for at, name in enumerate(header) if (column := _read(at, name.strip(), is_measure))]
    kinds = Counter(column.kind for column in found).most_common(1)
    others = [header[column.position] for column in found if column.kind != kinds[0][0]]
    return [column for column in found if column.kind == kinds[0][0]], others


def _read(position: int, name: str, is_measure: Callable[[str], bool]) -> PeriodColumn | None:
    readings = [("", name)]
    for pattern in (_MEASURE_FIRST, _MEASURE_LAST):
        splits = [pattern.fullmatch(name), re.fullmatch(pattern.pattern.replace("*?", "*"), name)]
        readings += [(split["measure"], split["period"]) for split in splits if split and is_measure(split["measure"])]
    for measure, text in readings:
        if period := _period(_MIDNIGHT.sub("", text)):
            return PeriodColumn(position, measure, *period)
    return None


def _period(text: str) -> tuple[str, str] | None:
    if found := _COUNTER.fullmatch(text):
        is_year = len(found[1]) == 4 and int(found[1]) > 1900
        return str(int(found[1])), "year" if is_year else f"number {text[: found.start(1)].lower()}"
    if re.fullmatch(r"X\d{4}(\.\d\d){1,2}", text):  # as R mends a name that starts with a digit
        text = text[1:]
    if text.isalpha() and (day := parse_day(f"{text} 1970", None)) is not None:
        return str(round(day / 30.4) + 1), "month"
    if any(parse_day(text, order) is not None for order in ("dmy", "mdy", WEEKS)):
        return text, "quarter" if "q" in text.lower() else "date"
    return None
