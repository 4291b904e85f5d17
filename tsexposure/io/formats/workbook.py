"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing, plural, suggestion
from tsexposure.io.cells.grid import EXCEL_ORIGIN, HEAD_ROWS, Body, body_of, clean
from tsexposure.io.cells.structure import (
    column_names,
    data_cells,
    distinct_names,
    header_row,
    with_groups,
)
from tsexposure.io.formats.source import Source

MAX_CELLS = 50_000_000
# The record DATEMODE with the value 1, and the head of PRECISION, which follows it.
_XLS_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")


def open_workbook(source: Source, sheet: str | int | None, header: int | None) -> SheetGrid:
    """Return the sheet that is wanted, or else the longest; or "all" that are visible as one."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    _check_extent(source)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        names = book.sheet_names
        shown = [e.name for e in book.sheets_metadata if e.visible == SheetVisibleEnum.Visible]
        stacked = sheet == "all" and "all" not in map(str.casefold, names)
        wanted = shown or names
        if sheet is not None and not stacked:
            wanted = [choose(names, sheet, source.name, "sheet")]
        sheets = {name: book.get_sheet_by_name(name) for name in wanted}
        longest = max(sheets, key=lambda name: sheets[name].height)
        others = [name for name in sheets if name != longest and sheets[name].height]
        serials = "1904-01-01" if _counts_from_1904(source.data) else EXCEL_ORIGIN
        grids = {
            name: SheetGrid(
                f"sheet {name!r} of {source.name}" if stacked else source.name,
                [[_cell(value) for value in row] for row in own.to_python(skip_empty_area=False)],
                serials,
                own.merged_cell_ranges or [],
            )
            for name, own in sheets.items()
            if name == longest or (stacked and name in others)
        }
    except DataError:
        raise
    except Exception as problem:  # the library has an error for each kind of damage
        raise DataError(f"Cannot read {source.name} as a workbook: {problem}.") from None
    grid = _stacked(grids, source.name, header) if stacked else grids[longest]
    if others and not stacked:
        grid.notes.append(
            f"Read the longest sheet, {longest!r}, and not {listing(map(repr, others))} "
            '(sheet= overrides, and sheet="all" stacks them).'
        )
    if (sheet is None or stacked) and (hidden := [name for name in names if name not in wanted]):
        grid.notes.append(f"Passed over the hidden sheet {listing(map(repr, hidden))}.")
    return grid


def _stacked(grids: dict[str, SheetGrid], file: str, header: int | None) -> SheetGrid:
    """Return one sheet with the rows of data of them all, each with its sheet's name."""
    rows: list[list[Any]] = []
    lines, notes, shared = [], [], None
    for sheet, grid in grids.items():
        start, told = header_row(grid, header), grid.notes
        names = with_groups(grid, start, column_names(grid, start))
        cells = data_cells(grid, start, told)
        own = {
            n: cells.columns[at]
            for at, n in enumerate(distinct_names(names))
            if names[at] or (cells.columns[at] != "").any()
        }
        shared = shared or list(own)
        if set(own) != set(shared):
            raise DataError(
                f"The sheets of {file} can be stacked only if they have the same columns, but "
                f"{sheet!r} differs from {next(iter(grids))!r} in "
                f"{listing(map(repr, sorted(set(own) ^ set(shared))))}. Rename those, or hide the "
                "sheet."
            )
        rows += [[*row, sheet] for row in zip(*(own[name] for name in shared), strict=True)]
        lines += [f"{line} of sheet {sheet!r}" for line in cells.lines]
        notes += [f"Sheet {sheet!r}: {note}" for note in told]
    column = "sheet" if "name" in (shared or ()) else "name"
    above: list[list[Any]] = [[]] * ((header or 1) - 1) + [[*(shared or ()), column]]
    whole = SheetGrid(file, above + rows, grid.serials, [])
    whole.lines = np.array([""] * len(above) + lines, dtype=object)
    whole.notes = [f"Stacked {plural(len(grids), 'sheet')}, told apart by {column!r}.", *notes]
    return whole


class SheetGrid:
    """One sheet. Numbers stay numbers, so that no decimal mark is ever guessed for them."""

    separator: str | None = None

    def __init__(self, name: str, rows: list[list[Any]], serials: str, merged: list[Any]) -> None:
        self.name, self._rows, self.serials, self._merged = name, rows, serials, merged
        self.notes: list[str] = []
        self.lines: NDArray = np.arange(len(rows)) + 1
        self.head = [[clean(str(cell)) for cell in row] for row in rows[:HEAD_ROWS]]

    def body(self, start: int, width: int, wanted: Sequence[int]) -> Body:
        rows = [row + [""] * (width - len(row)) for row in self._rows[start:]]
        filled = []
        for (top, column), (bottom, _) in self._merged:
            cells = rows[top - start : bottom - start + 1] if top >= start else []
            if len(cells) > 1 and column in wanted and cells[0][column] != "":
                filled.append(top + 1)
                for row in cells[1:]:
                    # A footnote merged over empty rows stays one row.
                    if any(cell != "" for cell in row):
                        row[column] = cells[0][column]
        if filled:
            self.notes.append(
                f"A cell that is merged over several rows gave its value to each of them, from "
                f"line {listing(sorted(set(filled)))}. If one is their total, that is wrong."
            )
        return replace(body_of(enumerate(rows), width, wanted), lines=self.lines[start:])


def _counts_from_1904(data: bytes) -> bool:
    """Return whether the workbook counts its days from 1904, as old Macintosh ones do. The library
    allows for it only in cells formatted as dates."""
    if not data.startswith(b"PK"):
        return _XLS_1904 in data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb"date1904=.(1|true)", book))


def choose(names: list[str], wanted: str | int, file: str, noun: str) -> str:
    """Return the name that is wanted, found in any letter case, or by position from 0."""
    for candidates in (names, [name.casefold() for name in names]):
        for text in (str(wanted), str(wanted).casefold()):
            if text in candidates and (isinstance(wanted, str) or wanted >= len(names)):
                return names[candidates.index(text)]
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return names[int(wanted)]
    raise DataError(
        f"{file} has no {noun} {wanted!r}.{suggestion(wanted, names)} "
        f"It has: {listing(map(repr, names), 20)}."
    )


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.timedelta):  # how a spreadsheet holds 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):  # a serial's rounding can fall just short of the hour
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value


def _check_extent(source: Source) -> None:
    """One stray cell far from the rest would be padded out to billions."""
    if not source.data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        for entry in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", entry):
                continue
            try:
                xml = archive.read(entry)
            except Exception as problem:
                raise DataError(f"{source.name} is damaged: {problem}.") from None
            cells = re.findall(rb' r="([A-Z]+)(\d+)"[^>]*(?<!/)>', xml)
            if not cells:
                continue
            letters = max({column for column, _ in cells}, key=lambda each: (len(each), each))
            columns = sum((code - 64) * 26**place for place, code in enumerate(letters[::-1]))
            rows = max(int(row) for _, row in cells)
            if rows * columns > MAX_CELLS:
                raise DataError(
                    f"A sheet of {source.name} reaches to column {letters.decode()} and row "
                    f"{rows:,}, over the limit of {MAX_CELLS:,} cells. Delete any stray cells."
                )
