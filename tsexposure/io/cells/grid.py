"""What one cell holds, and a table's body before any column has a type."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.io.cells.columns import MISSING_NUMBER
from tsexposure.io.cells.dates import looks_like_date

HEAD_ROWS = 200
EXCEL_ORIGIN = "1899-12-30"
_NUMBER = re.compile(r"[+\-−]?(\d[\d.,'’\s]*|[.,]\d+)([eE][+-]?\d+)?")


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """Return one of "blank", "missing", "date", "number" and "text"."""
    if not cell:
        return "blank"
    if cell.lower() in MISSING_NUMBER:
        return "missing"
    if not cell.isdigit() and len(cell) < 60 and looks_like_date(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"


def is_value(cell: str) -> bool:
    return kind(cell) in ("date", "number")


@dataclass(frozen=True)
class Body:
    """Rows below a header. Columns are categorical, so each distinct cell is looked at once."""

    cells: dict[int, pd.Series]
    lines: NDArray  # each row's line in the file, from 1
    sizes: NDArray  # its number of fields, not counting empty ones past the header's width
    filled: NDArray  # whether it holds anything at all

    @functools.cached_property
    def _arrays(self) -> dict[int, tuple[pd.Index, NDArray]]:
        each = self.cells.items()
        return {i: (c.array.categories, c.array.codes) for i, c in each}

    def row(self, at: int, width: int) -> list[str]:
        """Return one row as text, with blanks for the columns that were not read."""
        cells = [""] * width
        for index, (distinct, codes) in self._arrays.items():
            cells[index] = str(distinct[codes[at]])
        return cells


class Grid(Protocol):
    """A text file or a sheet."""

    name: str
    separator: str | None
    head: list[list[str]]  # the first rows, as text
    notes: list[str]
    serials: str  # the day that its spreadsheet dates count from

    def body(self, start: int, width: int, wanted: Sequence[int]) -> Body: ...


def clean(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b")


def only_plain_numbers(cells: list[Any]) -> bool:
    """Return whether all cells are text of digits, points and minus signs: the usual long
    column."""
    try:
        return not "".join(cells).encode().translate(None, b"-.0123456789")
    except TypeError:
        return False


def as_cells(codes: NDArray, uniques: list[Any]) -> pd.Series:
    """Return a categorical column, its text stripped of stray spaces."""
    categories = np.array(uniques, dtype=object)
    if not only_plain_numbers(uniques):
        # Systems differ in whether an accent is a character of its own. The first form met is kept.
        forms: dict[str, str] = {}
        cleaned = [clean(each) if isinstance(each, str) else each for each in uniques]
        cleaned = [
            forms.setdefault(normalize("NFC", each), each) if isinstance(each, str) else each
            for each in cleaned
        ]
        merged, categories = pd.factorize(np.array(cleaned, dtype=object))
        codes = merged[codes]
    index = pd.Index(categories, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, index, validate=False))


def body_of(rows: Iterable[tuple[int, list[Any]]], width: int, wanted: Sequence[int]) -> Body:
    """Return the body, made from numbered rows, keeping each distinct cell once."""

    def blank(cells: list[Any]) -> bool:
        return not any(clean(cell) if isinstance(cell, str) else True for cell in cells)

    columns: list[tuple[int, dict[Any, int], list[int]]] = [(index, {}, []) for index in wanted]
    lines, sizes, filled = [], [], []
    for line, row in rows:
        lines.append(line)
        sizes.append(width if len(row) > width and blank(row[width:]) else len(row))
        filled.append(not blank(row))
        row = row if len(row) >= width else row + [""] * width
        for index, seen, codes in columns:
            codes.append(seen.setdefault(row[index], len(seen)))
    cells = {index: as_cells(np.array(codes, int), list(seen)) for index, seen, codes in columns}
    return Body(cells, np.array(lines, int), np.array(sizes, int), np.array(filled, bool))
