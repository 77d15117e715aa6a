"""The currency marks of a table's prices. They are dropped from the numbers, so a series must keep to one currency."""

from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainer.array_types import Indices, Mask
from trainer.data.arrow import factorize, is_text, matches, spread
from trainer.data.formats.input_table import Batch
from trainer.data.growing import with_room
from trainer.data.parsing.numbers import CURRENCY
from trainer.data.team import Team

# What each symbol may stand for. Any other mark stands only for itself.
_CODES = {
    "$": "USD CAD AUD NZD MXN BRL",
    "US$": "USD",
    "C$": "CAD",
    "CA$": "CAD",
    "A$": "AUD",
    "AU$": "AUD",
    "NZ$": "NZD",
    "MX$": "MXN",
    "R$": "BRL",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY CNY",
    "\N{FULLWIDTH YEN SIGN}": "JPY CNY",
    "JP¥": "JPY",
    "CN¥": "CNY",
    "₹": "INR",
    "kr": "SEK NOK DKK",
    "kr.": "SEK NOK DKK",
    "zł": "PLN",
    "Kč": "CZK",
}


def marks_in(column: pa.Array) -> dict[str, Mask]:
    """Each currency mark of a column, and the rows that have it."""
    if not is_text(column.type):
        return {}
    dictionary, indices = factorize(column)
    if not matches(dictionary, CURRENCY).any():
        return {}
    found = pc.extract_regex(dictionary, f"(?P<mark>{CURRENCY})").flatten()[0]
    marks, codes = factorize(found)
    codes = spread(codes, indices, -1)
    return {mark: codes == code for code, mark in enumerate(marks.to_pylist())}


class Currencies:
    """Which series, by provisional code, have each mark."""

    def __init__(self) -> None:
        self._series: dict[str, Mask] = {}

    def add(self, mark: str, series: Indices) -> None:
        if len(series):
            self._series[mark] = with_room(self._series.get(mark, np.zeros(0, np.bool_)), int(series.max()) + 1)
            self._series[mark][series] = True

    def refuse_mixed(self, batch: Batch, names: Iterable[str], identify: Callable[[Batch], Indices]) -> None:
        """Add these columns, and stop at a row that gives its series a second currency."""
        for name in names:
            for mark, rows in marks_in(batch.columns[name]).items():
                self.add(mark, (series := identify(batch))[rows])
                for one, other in self.different:
                    problem = f"gives its series amounts in both {one} and {other}. Convert them to one currency."
                    batch.refuse(rows & np.isin(series, self.series_with(one, other)), name, problem)

    def merged(self, team: Team, codes: Indices) -> "Currencies":
        """Those of all processes, under the series' common `codes`."""
        merged = Currencies()
        for part in team.gather({mark: codes[np.flatnonzero(has)] for mark, has in self._series.items()}):
            for mark, series in part.items():
                merged.add(mark, series)
        return merged

    @property
    def different(self) -> list[tuple[str, str]]:
        """The pairs of marks that cannot mean the same currency."""
        meanings = {mark: set(_CODES.get(mark, mark).split()) for mark in sorted(self._series)}
        return [(one, other) for one, other in combinations(meanings, 2) if not meanings[one] & meanings[other]]

    def series_with(self, *marks: str) -> Indices:
        """Those that have all of them."""
        size = min(len(self._series[mark]) for mark in marks)
        return np.flatnonzero(np.all([self._series[mark][:size] for mark in marks], axis=0))
