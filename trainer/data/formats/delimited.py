"""CSV and TSV, in whatever encoding and dialect they were saved."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trainer.config import ReadOptions
from trainer.data.arrays import from_numpy, from_texts, matches, to_numpy
from trainer.data.formats.part import HEADER_SEARCH_ROWS, Part, find_header
from trainer.errors import InputError

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK_BYTES = 1 << 20
_BLANK = r"^[\s\x{a0}\x1a]*$"


class DelimitedPart(Part):
    """Arrow parses the file. If its rows vary in width, Python's `csv` takes over, to pad them or name the line."""

    typed = False

    def __init__(
        self, path: Path, start: bytes, wanted: list[str], options: ReadOptions, fallback: ReadOptions
    ) -> None:
        self.label, self._path = str(path), path
        self._compression = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
        self._encoding = options.encoding or self._detect_encoding(fallback.encoding)
        with self._text() as text:
            head = text.read(1 << 17)
        if "\0" in head:
            raise InputError(
                f"{path} has NUL bytes, so it is not a table of text. Give Parquet, Arrow, CSV, TSV or xlsx."
            )
        candidates = []
        usual = ",;\t|" + (_named_delimiter(fallback.delimiter) if fallback.delimiter else "")
        for delimiter in _named_delimiter(options.delimiter) if options.delimiter else dict.fromkeys(usual):
            reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")
            rows = [(row, reader.line_num) for row in islice(reader, HEADER_SEARCH_ROWS)]
            score, position = find_header([row for row, _ in rows], wanted)
            if score[1]:
                candidates.append((score, delimiter, *rows[position]))
        if not candidates:
            raise InputError(f"{path} is empty. Export it again.")
        _, self._delimiter, self.header, self._header_lines = max(candidates, key=lambda candidate: candidate[0])
        self.delimiter = self._delimiter
        self._padded_quotes = f'{self._delimiter} "' in head

    def batches(self, positions: list[int], batch_rows: int) -> Iterator[list[pa.Array]]:
        done = 0
        if not self._padded_quotes:
            try:
                for batch in self._regular_batches():
                    done += batch.num_rows
                    yield [batch.column(position) for position in positions]
                return
            except pa.ArrowInvalid:
                pass
        records = islice(self._records(), done, None)
        while rows := [row for _, row in islice(records, min(batch_rows, 50_000))]:
            yield [from_texts([row[position] for row in rows]) for position in positions]

    def place(self, row: int) -> str:
        return f"row {next(islice(self._records(), row, None))[0]}"

    def _bytes(self) -> pa.NativeFile:
        file = pa.OSFile(str(self._path))
        return pa.CompressedInputStream(file, self._compression) if self._compression else file

    def _text(self) -> io.TextIOWrapper:
        encoding = "utf-8-sig" if codecs.lookup(self._encoding).name == "utf-8" else self._encoding
        return io.TextIOWrapper(self._bytes(), encoding, newline="")

    def _detect_encoding(self, fallback: str | None) -> str:
        with self._bytes() as file:
            block = file.read(_BLOCK_BYTES)
            for mark, encoding in _MARKS.items():
                if block.startswith(mark):
                    return encoding
            for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
                if block[offset:200:2].count(0) > len(block[:200]) / 4 > 2 * block[1 - offset : 200 : 2].count(0):
                    return encoding
            decoder, accents = codecs.getincrementaldecoder("utf-8")(), block.startswith(codecs.BOM_UTF8)
            try:
                while block:
                    accents |= not decoder.decode(block).isascii()
                    block = file.read(_BLOCK_BYTES)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                if fallback and not accents and not codecs.lookup(fallback).name.startswith("utf"):
                    return fallback
                if accents or not block.decode(errors="ignore").isascii():
                    raise
                self.warnings = (
                    f"{self.label} is not UTF-8 and was read as Windows-1252. If names look wrong, set data.encoding.",
                )
                return "cp1252"
        return "utf-8"

    def _regular_batches(self) -> Iterator[pa.RecordBatch]:
        names = [str(position) for position in range(len(self.header))]
        first_name = from_texts(self.header[:1])
        reading = arrow_csv.ReadOptions(
            column_names=names, skip_rows=self._header_lines, encoding=self._encoding, block_size=_BLOCK_BYTES
        )
        parsing = arrow_csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True)
        converting = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        with self._bytes() as file, arrow_csv.open_csv(file, reading, parsing, converting) as reader:
            for batch in reader:
                if self._may_hide_rows(batch):
                    raise pa.ArrowInvalid("a quote may have been left open")
                first = batch.column(0)
                skip = matches(first, _BLANK) | to_numpy(pc.is_in(first, value_set=first_name))
                if skip.any():
                    blank = np.all([matches(column, _BLANK) for column in batch.columns], axis=0)
                    repeats = [
                        to_numpy(pc.is_in(column, value_set=from_texts([name])))
                        for column, name in zip(batch.columns, self.header, strict=True)
                    ]
                    batch = batch.filter(from_numpy(~blank & ~np.all(repeats, axis=0)))
                yield batch

    def _may_hide_rows(self, batch: pa.RecordBatch) -> bool:
        """Whether a cell with line breaks ends the batch, or holds enough delimiters to be rows."""
        for column in batch.columns:
            if b"\n" in (column.buffers()[2] or pa.py_buffer(b"")).to_pybytes():
                rowlike = to_numpy(pc.count_substring(column, self._delimiter)) >= batch.num_columns - 1
                rowlike[-1] = True
                if (rowlike & matches(column, r"\n")).any():
                    return True
        return False

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is neither blank nor the header again, with the line it starts on."""
        width = len(self.header)
        named = max(position for position, name in enumerate(self.header) if name.strip()) + 1
        with self._text() as text:
            lines = _Lines(islice(text, self._header_lines, None))
            reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=self._padded_quotes)
            line = self._header_lines + 1
            try:
                for row in reader:
                    raw = lines.pop()
                    if len(raw) > 1 or lines.exhausted:
                        next(csv.reader(raw, reader.dialect, strict=True))
                    if "".join(row).strip().strip("\x1a") and row != self.header:
                        is_note = len(row) == 1 and raw[-1].endswith(("\n", "\r"))
                        if (len(row) < named and not is_note) or "".join(row[width:]).strip():
                            raise InputError(self._ragged(line, len(row), named, raw[-1]))
                        yield line, row + [""] * (width - len(row))
                    line = self._header_lines + reader.line_num + 1
            except csv.Error:
                raise InputError(
                    f"{self.label}, row {line}: a quote is never closed. Close it, or export the file again if it "
                    "was truncated."
                ) from None

    def _ragged(self, line: int, cells: int, named: int, text: str) -> str:
        if cells > named:
            cure = f"Put quotes around values that contain {self._delimiter!r}."
        elif text.endswith(("\n", "\r")):
            cure = "Complete or delete the row."
        else:
            cure = "The file looks truncated: export it again."
        return f"{self.label}, row {line}: {cells} cells where the header has {named}. {cure}"


class _Lines:
    """Lines that remember those just given, and whether more were asked for than there are."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self.exhausted = lines, False
        self._given: list[str] = []

    def pop(self) -> list[str]:
        given, self._given = self._given, []
        return given

    def __iter__(self) -> Iterator[str]:
        for line in self._lines:
            self._given.append(line)
            yield line
        self.exhausted = True


def _named_delimiter(name: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}.get(name, name)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"data.delimiter is {name!r}: give one character, or tab, comma, semicolon or space.")
    return delimiter
