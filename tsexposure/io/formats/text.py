"""Delimited text: its encoding, its separator and its records."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tsexposure.errors import DataError, OptionError
from tsexposure.io.cells.encodings import guess_encoding
from tsexposure.io.cells.ends import without_notes
from tsexposure.io.cells.grid import EXCEL_ORIGIN, HEAD_ROWS, Body, body_of, clean, is_value
from tsexposure.io.formats.arrow import regular_body
from tsexposure.io.formats.source import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "runs of spaces"}
_WIDE_GAP = re.compile(rb"(?<=\S) {2,}(?=\S)")
_END = "\x01"
FAST_FROM = 1_000_000  # bytes


class TextGrid:
    serials = EXCEL_ORIGIN

    def __init__(self, source: Source, separator: str | None, encoding: str | None) -> None:
        self.name = source.name
        self.notes: list[str] = []
        data = self._utf8(source.data, encoding)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\x00" in data[:4096] or data.startswith(b"%PDF"):
            raise DataError(f"{self.name} is not a table in a format that tsexposure reads.")
        if re.match(rb"\s*(<!doctype|<html|<\?xml|<table|[{\[]\s*[{\[\"])", data[:200], re.I):
            raise DataError(f"{self.name} is a web page, XML or JSON, not a table. Save it as CSV.")
        self._data = data
        self.separator: str | None = self._separator(separator)
        self.head = [
            list(map(clean, row)) for _, row in itertools.islice(self._records(), HEAD_ROWS)
        ]

    def _utf8(self, data: bytes, encoding: str | None) -> bytes:
        if encoding is None:
            encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if encoding is None:
            encoding = guess_encoding(data)
            if encoding == "utf-8":
                return data.removeprefix(codecs.BOM_UTF8)
            self.notes.append(
                f"The text is not UTF-8; it was read as {encoding} (encoding= overrides)."
            )
        try:
            return data.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise OptionError(
                f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'."
            ) from None
        except UnicodeError as problem:
            raise DataError(
                f"{self.name} is not {encoding} text ({problem}). Give encoding= (--encoding)."
            ) from None

    def _separator(self, given: str | None) -> str:
        if given is not None:
            given = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}.get(given, given)
            if len(given) != 1 or given in '"\n\r':
                raise OptionError(f"sep must be one character, 'tab' or 'space'; found {given!r}.")
            return given
        if declared := re.match(rb'"?sep=([^\w\n])"?\W*\n', self._data[:20]):
            return declared[1].decode()
        sample = self._data[:500_000].decode(errors="ignore").split("\n")[:HEAD_ROWS]
        lines = _table_lines([line for line in sample if line.strip()])
        separator = _guess_separator(lines)
        if separator not in (",", _END):
            self.notes.append(f"Fields are separated by {_NAMES[separator]} (sep= overrides).")
        if separator == " ":
            # In aligned columns, single spaces can lie inside a field, as in "No data".
            aligned = [_WIDE_GAP.sub(b"\t", line.encode()).decode() for line in lines]
            by_gaps, by_spaces = _score(aligned, "\t"), _score(lines, " ")
            if by_gaps[1] > by_spaces[1]:
                self._data = _WIDE_GAP.sub(b"\t", self._data)
                return "\t"
        return separator

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        stream = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="\n")
        reader = _reader(stream, self.separator or ",")
        line = 1
        try:
            for row in reader:
                # A stray quote would swallow whole rows into one cell.
                if reader.line_num > line and self._swallows(row):
                    raise csv.Error("a quotation mark is not closed")
                yield line, row
                line = reader.line_num + 1
        except csv.Error as problem:
            reason = "a quotation mark is not closed" if "limit" in str(problem) else problem
            raise DataError(f"Cannot read line {line} of {self.name}: {reason}.") from None

    def _swallows(self, row: list[str]) -> bool:
        later = [piece for cell in row for piece in cell.split("\n")[1:]]
        fields = [piece.split(self.separator) for piece in later]
        if self.separator == _END:
            return any(is_value(each[0]) for each in fields)
        return any(len(each) >= max(len(row), 2) and any(map(is_value, each)) for each in fields)

    def body(self, start: int, width: int, wanted: Sequence[int]) -> Body:
        first = next(itertools.islice(self._records(), start, None), None)
        if first and len(self._data) > FAST_FROM and self.separator not in (" ", _END):
            body = regular_body(
                self._data, first[0], str(self.separator), width, wanted, self.head[start:]
            )
            if body:
                return body
        return body_of(itertools.islice(self._records(), start, None), width, wanted)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    return [list(map(clean, next(_reader([line[:100_000]], separator), []))) for line in lines]


def _table_lines(lines: list[str]) -> list[str]:
    """Return the lines less the notes below the table, by the separator that best splits them into
    numbers and dates. Prose has few among its fields."""

    def merit(separator: str) -> tuple[bool, float]:
        own = [line for line in lines if separator != " " or "\t" not in line]
        rows = [row[:40] for row in _split(own, separator) if row]
        found = [(sum(map(is_value, row)), len(row)) for row in rows]
        if separator == " ":  # which splits prose too
            return False, sum(count**2 / size for count, size in found if count > 0.6 * size)
        sure = sum(count > 1 for count, _ in found) > 2
        return sure, sum(count**2 / size for count, size in found)

    if not lines or any(
        {line.count(m) for line in lines[1:]} == {lines[-1].count(m) or -1} for m in "\t;|,"
    ):
        return lines
    return lines[: len(without_notes(_split(lines, max("\t;|, " + _END, key=merit))))]


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """Return how many numbers and dates a separator yields, and on how many lines of one width."""
    rows = _split(lines, separator)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0
    width, count = widths.most_common(1)[0]
    values = sum(is_value(cell) for row in rows if len(row) == width for cell in row[:40])
    return values, count


def _guess_separator(lines: list[str]) -> str:
    """Return the likeliest separator. ``_END``, which no text holds, stands for a single column."""
    whole = [is_value(line.strip().strip('"')) for line in lines]
    above = lines[max(whole.index(True) - 1, 0)] if any(whole) else ""
    if sum(whole) > len(lines) / 2 and not any(mark in above for mark in "\t;|,"):
        pieces = {len(line.split()) for line in [above, *lines[-3:]]}
        numbers = all(is_value(piece) for piece in lines[-1].split())
        if not (len(pieces) == 1 and min(pieces) > 1 and numbers):
            return _END
    scores = {separator: _score(lines, separator) for separator in "\t;|,"}
    best = max(scores, key=lambda each: scores[each])
    (values, count), (spaced_values, spaced_count) = scores[best], _score(lines, " ")
    # Spaces turn up inside fields too, so they must explain the lines at least as well.
    if spaced_count >= max(count, len(lines) / 2) and (
        spaced_values > values or count < len(lines) / 2
    ):
        return " "
    # Runs of spaces take in tabs, and so read a header of spaces above rows of tabs.
    tabbed = next((line for line in lines if "\t" in line), "")
    if best == "\t" and spaced_count > count and is_value(tabbed.partition("\t")[0].strip()):
        return " "
    return best if count else _END
