"""Numbers written with decimal points or commas, and with or without thousands separators."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, check_choice
from tsexposure.io.cells.columns import MISSING_NUMBER, PLAIN_NUMBER, Place, marker_notes
from tsexposure.io.cells.grid import HEAD_ROWS, only_plain_numbers


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '’])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}


def _normal(cell: str) -> str:
    if cell.isascii():
        return cell
    # Full-width digits and the many kinds of space; but "2³" must not become 23.
    return "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    ).replace("−", "-")


def _number(text: str, decimal: str) -> float | None:
    match = _PATTERNS[decimal].fullmatch(text)
    if not match:
        return None
    return float((text.replace(match["mark"], "") if match["mark"] else text).replace(",", "."))


def _evidence(cells: Iterable[Any]) -> tuple[set[str], str | None]:
    """Return the decimal marks that cells prove, and a cell that could be read either way."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if not isinstance(cell, str) or cell.isdigit():
            continue
        point, comma = (_number(_normal(cell), mark) for mark in ".,")
        if point is not None and comma is not None:
            doubtful = doubtful or (cell if point != comma else None)
        elif point is not None or comma is not None:
            votes["." if comma is None else ","] += 1
            if max(votes.values()) >= 500 and not min(votes.values()):
                break
    most = max(votes.values())
    return {mark for mark, count in votes.items() if count and count == most}, doubtful


class NumberStyle:
    """How one file writes numbers. A column settles its own mark; failing that, the others do."""

    def __init__(
        self,
        columns: Iterable[pd.Series],
        separator: str | None,
        decimal: str | None,
        na_values: Collection[Any],
        notes: list[str],
    ) -> None:
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        self._columns = list(columns)
        self._separator, self._decimal, self._notes = separator, decimal, notes
        self.missing = {str(value).strip().lower() for value in na_values}
        self.codes = [float(text) for text in self.missing if PLAIN_NUMBER.fullmatch(text)]

    def _mark(self, column: pd.Series, place: Place) -> str:
        if self._decimal:
            return self._decimal
        cells = column.cat.categories.tolist()
        marks, doubtful = _evidence(cells)
        if not marks and doubtful is None:
            return "."
        if len(marks) == 1 or doubtful is None:
            return "," if marks == {","} else "."
        marks = marks or set().union(*(_evidence(c.cat.categories)[0] for c in self._columns))
        if len(marks) == 1:
            mark: str | None = marks.pop()
        elif "." in doubtful:
            mark = None if self._separator == ";" else "."
        else:
            mark = "." if self._separator == "," and not marks else None
        # 987 beside 1.012 suggests thousands, whatever the other columns do.
        hundreds = any(isinstance(c, str) and re.fullmatch(r"[1-9]\d\d", c) for c in cells)
        if mark is None or (hundreds and mark in doubtful):
            raise DataError(
                f"In column {column.name!r}, {place(int(np.argmax(column == doubtful)))} has "
                f"{doubtful!r}, which is ambiguous: is that a decimal mark or a thousands "
                "separator? Give read_table decimal='.' or decimal=',' (--decimal)."
            )
        return mark

    def parse(self, column: pd.Series, place: Place) -> pd.Series | None:
        """Return floats, if most cells are numbers; any others stay as text among them. Else
        None."""
        codes = column.cat.codes.to_numpy()
        if (plain := self._plain(column, place)) is not None:
            return pd.Series(
                np.where(np.isin(plain, self.codes), np.nan, plain)[codes], name=column.name
            )
        cells = column.cat.categories.tolist()
        texts = [_normal(cell) if isinstance(cell, str) else None for cell in cells]
        absent = [
            t is not None and (t.lower() in MISSING_NUMBER or t.lower() in self.missing)
            for t in texts
        ]
        numeric = [t is None or any(p.fullmatch(t) for p in _PATTERNS.values()) for t in texts]
        sizes = np.bincount(codes, minlength=len(cells)) * ~np.array(absent, dtype=bool)
        wordy = not any(numeric) and any(t.lower() in ("none", "unknown") for t in texts if t)
        if wordy or sizes[np.array(numeric, dtype=bool)].sum() < sizes.sum() / 2:
            return None

        mark = self._mark(column, place)
        if mark == "," and not self._decimal and (example := self._flagged(column)):
            self._notes.append(
                f"Column {column.name!r} was left as text: in fields such as {example!r}, a comma "
                "parts a value from its flag (decimal= overrides)."
            )
            return None
        values: list[Any] = []
        for cell, text, missing in zip(cells, texts, absent, strict=True):
            number = cell if text is None else _number(text, mark)
            if missing or number in self.codes:
                number = np.nan
            values.append(cell if number is None else number)
        name = str(column.name)
        self._tell(
            name,
            mark,
            [
                t
                for t, v in zip(texts, values, strict=True)
                if t and not isinstance(v, str) and v == v
            ],
        )
        self._notes.extend(
            marker_notes(name, (c for c, gone in zip(cells, absent, strict=True) if gone))
        )
        stray = any(isinstance(value, str) for value in values)
        kept = np.array(values, dtype=object if stray else float)
        return pd.Series(kept[codes], name=column.name, dtype=kept.dtype)

    def _flagged(self, column: pd.Series) -> str | None:
        """Return a field with a sign and leading zeros, whose comma is no decimal mark. One speaks
        for all the columns of a file that commas separate."""
        columns = [column, *(self._columns if self._separator == "," else ())]
        cells = (str(cell) for each in columns for cell in each.cat.categories[:HEAD_ROWS])
        return next((cell for cell in cells if re.fullmatch(r"[+-]0\d+,\w+", cell)), None)

    def _plain(self, column: pd.Series, place: Place) -> np.ndarray | None:
        """Return the usual case, without a pattern for each cell: only digits, points and
        blanks."""
        if column.cat.categories.dtype.kind == "f":
            return column.cat.categories.to_numpy()
        cells = column.cat.categories.tolist()
        if not only_plain_numbers(cells):
            return None
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        return values if self._mark(column, place) == "." else None

    def _tell(self, name: str, mark: str, texts: list[str]) -> None:
        if self._decimal:
            return
        note = "Numbers were read with a decimal comma (decimal= overrides)."
        if mark == "," and note not in self._notes:
            self._notes.append(note)
        other = "," if mark == "." else "."
        if example := next((text for text in texts if other in text), None):
            self._notes.append(
                f"In column {name!r}, the {_MARK_NAMES[other]} in values such as {example} was "
                "read as a thousands separator (decimal= overrides)."
            )
