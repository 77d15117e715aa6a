"""What every format provides, and how a column's name is recognised."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

HEADER_SEARCH_ROWS = 50


class Part:
    """One file, sheet or in-memory table."""

    label: str  # how messages name it
    header: list[str]
    typed = True  # whether text in it is known to be meant as text
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()

    def batches(self, positions: list[int], batch_rows: int) -> Iterator[list[pa.Array]]:
        """The columns at the given positions of `header`, about `batch_rows` rows at a time."""
        raise NotImplementedError

    def place(self, row: int) -> str:
        """Where a person finds the row that `batches` gave at this position."""
        return f"row {row + 1}"


def fold(name: str) -> str:
    """A column's name without the differences that nobody means: case, spaces or underscores, composed accents."""
    visible = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.replace("_", " ").split()).casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[tuple[int, int], int]:
    """How much the likeliest header looks like one, and its position: the first row with the most wanted names."""
    names = {fold(name) for name in wanted}
    scores = [(len(names & {fold(cell) for cell in row}), sum(bool(cell.strip()) for cell in row)) for row in rows]
    most = max((found for found, _ in scores), default=0)
    if most > 1:
        position = [found for found, _ in scores].index(most)
        return scores[position], position
    best = max(scores, key=lambda score: (score[0] > 0 and score[1] > 1, score[0], score[1]), default=(0, 0))
    return best, scores.index(best) if scores else 0
