"""``read_table``: a file as its user has it, as a DataFrame with typed columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, OptionError, as_list, listing, plural
from tsexposure.io.cells import columns as cleaning
from tsexposure.io.cells.calendars import DateOptions, convert_dates
from tsexposure.io.cells.codes import mask_sentinels
from tsexposure.io.cells.columns import Place
from tsexposure.io.cells.grid import Grid
from tsexposure.io.cells.numbers import NumberStyle
from tsexposure.io.cells.structure import (
    column_names,
    data_cells,
    distinct_names,
    header_row,
    with_groups,
)
from tsexposure.io.cells.suppressed import count_range
from tsexposure.io.formats.packages import read_typed
from tsexposure.io.formats.source import PathLike, Source, open_sources
from tsexposure.io.formats.text import TextGrid
from tsexposure.io.formats.workbook import open_workbook

_DOTTED = re.compile(r"\d+\.\d+", re.ASCII)
_CODE_NAME = re.compile(r"area|zone|tract|ward|district|code|(?<![a-z])id\b", re.I)
_UNNAMED = re.compile(r"|Unnamed: ?0(\.\d+)?|\.\.\.1")


def read_table(
    path: PathLike | IO[Any],
    *,
    sheet: str | int | None = None,
    member: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: choices.Decimal | None = None,
    header: int | None = None,
    footer: int | None = None,
    na_values: Collection[str | float] = (),
    sentinels: bool = True,
    keep_marks: str | Sequence[str] = (),
    date: str | Sequence[str] | None = None,
    date_order: choices.DateOrder | None = None,
    date_format: str | None = None,
    date_origin: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, or a Stata, SAS, SPSS, R or Parquet file.

    The format is told from the content, and archives are unpacked. What was guessed or skipped
    is listed in ``result.attrs["notes"]``, and passes into the notes of a model's results. Each
    option overrides one guess.

    Parameters
    ----------
    sheet, member
        A workbook's sheet or an R file's data frame, by name or from 0; a file in a zip archive.
        ``sheet="all"`` stacks a workbook's sheets, with their names in the column ``name``.
    encoding, sep, decimal
        Of text. ``sep=" "`` means runs of spaces.
    header, footer
        The row with the column names, from 1; the number of rows to leave out at the end.
    na_values
        More values that mean missing.
    sentinels
        Whether codes such as -999, far from a column's other values, mean missing.
    keep_marks
        Columns of counts in which a dash, a code or the like stays, for ``tx.mark_suppressed``.
    date
        The column of dates, or three that hold the year, the month and the day.
    date_order, date_format, date_origin
        ``"dmy"``, ``"mdy"`` or ``"ymd"``; a ``strptime`` format; or the date that numbers count
        days from (``"none"`` keeps them as numbers).

    Returns
    -------
    DataFrame
        Its dates and numbers are parsed, and its missing values are NaN.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tsexposure as tx
    >>> path = pathlib.Path(tempfile.mkdtemp(), "days.csv")
    >>> _ = path.write_text("date;deaths;pm10\\n30/01/2020;12;31,5\\n31/01/2020;9;NA\\n")
    >>> tx.read_table(path)
            date  deaths  pm10
    0 2020-01-30      12  31.5
    1 2020-01-31       9   NaN
    """
    sources = open_sources(path, member)
    if len(sources) > 1:
        raise DataError(
            f"The archive holds several files: {listing((s.name for s in sources), 20)}. Choose "
            "one with member= (--member)."
        )
    source = sources[0]
    na_values = as_list(na_values)
    marked = {name.casefold() for name in as_list(keep_marks)}
    notes: list[str] = []
    if ranges := [repr(each) for each in na_values if count_range(each)]:
        notes.append(
            f"{listing(ranges)} was read as missing. Leaving out suppressed counts biases an "
            "effect; left as they are, models fit them as censored."
        )
    grid = open_grid(source, sheet, sep, encoding, header)
    options = DateOptions(date_order, date_format, date_origin)
    if grid is None:
        frame = _tidy_typed(read_typed(source, sheet, encoding), na_values, marked, notes)
        if frame.empty:
            raise DataError(f"{source.name} has no rows of data.")
        convert_dates(frame, date, options, cleaning.row_number, notes)
    else:
        start = header_row(grid, header)
        cells = data_cells(grid, start, notes, footer=footer)
        notes[:0] = grid.notes
        style = NumberStyle(cells.columns.values(), grid.separator, decimal, na_values, notes)
        names = with_groups(grid, start, column_names(grid, start))
        if names != column_names(grid, start):
            notes.append(f"The header has two rows, which gave the names {listing(names, 12)}.")
        named = _name_columns(names, cells.columns, notes)
        verbatim = {n for n in named if date_format and n.lower() == str(date or "date").lower()}
        with cells.advising():
            frame = pd.DataFrame(
                {
                    n: _text(c, style) if n in verbatim else _typed(c, style, cells.place, notes)
                    for n, c in named.items()
                }
            )
            for name in (name for name in named if name.casefold() in marked):
                frame[name] = _with_marks(frame[name], _text(named[name], style), notes)
            if frame.empty:
                raise DataError(f"{source.name} has no rows of data.")
            convert_dates(frame, date, replace(options, serials=grid.serials), cells.place, notes)
    for name in frame.columns:
        if sentinels and str(name).casefold() not in marked and frame[name].dtype.kind in "if":
            _mask_codes(frame, name, notes)
    frame.attrs["notes"] = list(dict.fromkeys(notes))
    return frame


def read_labels(path: PathLike) -> pd.DataFrame:
    """Return a table of names, as text. Codes such as 1.1 and 1.10 are different ones."""
    source = open_sources(path)[0]
    grid = open_grid(source, None, None, None)
    if grid is None:
        return read_table(path, sentinels=False)
    try:
        start = header_row(grid, None)
    except DataError:
        # A matrix's header may hold numbers only.
        if len(grid.head) < 2 or len(grid.head[0]) < 3:
            raise
        start = 0
    cells = data_cells(grid, start, [])
    style = NumberStyle([], None, None, (), [])
    named = _name_columns(column_names(grid, start), cells.columns, [])
    return pd.DataFrame({name: _text(column, style) for name, column in named.items()})


def open_grid(
    source: Source,
    sheet: str | int | None,
    sep: str | None,
    encoding: str | None,
    header: int | None = None,
) -> Grid | None:
    """Return the source as rows of cells; None if its columns have types of their own."""
    if source.kind == "excel":
        return open_workbook(source, sheet, header)
    if sheet is not None and source.kind not in ("rda", "rds"):
        raise OptionError(f"{source.name} is not a workbook, so it has no sheet {sheet!r}.")
    return TextGrid(source, sep, encoding) if source.kind == "text" else None


def _name_columns(
    names: list[str], columns: dict[int, pd.Series], notes: list[str]
) -> dict[str, pd.Series]:
    named: dict[str, pd.Series] = {}
    for index, column in columns.items():
        name, cells = names[index], column.cat.categories
        if _UNNAMED.fullmatch(name):
            if not any(cell != "" for cell in cells):
                continue
            counter = len(cells) == len(column) and all(str(cell).isdecimal() for cell in cells)
            if not named and counter and len(str(cells[0])) < 8:
                notes.append("Left out an unnamed column of row numbers.")
                continue
            name = f"column {index + 1}"
            notes.append(f"Column {index + 1} has no name, and was called {name!r}.")
        if names.count(name) > 1:
            # Neither copy keeps the name, so that a model cannot take the wrong one unawares.
            if name in named and named[name].astype(object).equals(column.astype(object)):
                continue
            twins = [columns[i].astype(object) for i, each in enumerate(names) if each == name]
            if not all(twin.equals(twins[0]) for twin in twins):
                notes.append(f"Several columns are named {name!r}; each got its position added.")
                name = distinct_names(names)[index]
        named[name] = column.rename(name)
    return named


def _text(column: pd.Series, style: NumberStyle) -> pd.Series:
    missing = (cleaning.MISSING_TEXT | style.missing).__contains__
    cells = [None if missing(str(cell).lower()) else str(cell) for cell in column.cat.categories]
    return pd.Series(np.array(cells, dtype=object)[column.cat.codes], name=column.name)


def _typed(column: pd.Series, style: NumberStyle, place: Place, notes: list[str]) -> pd.Series:
    cells = column.cat.categories
    texts = [cell for cell in cells if isinstance(cell, str)]
    # Codes such as 033, and identifiers too long for a float, must keep every digit.
    coded = any(t.isdecimal() and (len(t) > 15 or (t[0] == "0" and len(t) > 1)) for t in texts)
    if coded and all(t.isalnum() or t.lower() in cleaning.MISSING_TEXT for t in texts):
        return _text(column, style)
    # So must codes such as 1.1 and 1.10, which as numbers would be one.
    naming = len(texts) == len(column) or _CODE_NAME.search(str(column.name))
    dotted = naming and len(texts) == len(cells) and all(map(_DOTTED.fullmatch, texts))
    if dotted and len(set(map(float, texts))) < len(texts):
        return _text(column, style)
    values = style.parse(column, place)
    if values is None:
        words = _text(column, style)
        known = words.dropna()
        if len(cells) <= 8 and set(known.str.upper()) <= {"TRUE", "FALSE"}:
            truth = words.str.upper().map({"TRUE": True, "FALSE": False})
            return truth.astype(bool if len(known) == len(words) else "boolean")
        return words
    if values.dtype == object:
        stray = np.flatnonzero([isinstance(v, str) and not count_range(v) for v in values])
        if not len(stray):
            return values
        notes.append(
            f"Column {column.name!r} holds numbers but for {plural(len(stray), 'value')}, such as "
            f"{values.iloc[stray[0]]!r} at {place(stray[0])}. A model can use it only as "
            "labels, as in C(...) or strata."
        )
        return values
    whole = (values.abs() < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values


def _with_marks(values: pd.Series, written: pd.Series, notes: list[str]) -> pd.Series:
    lost = values.isna() & written.notna()
    for told in cleaning.marker_notes(str(written.name), written[lost]):
        notes[:] = [note for note in notes if note != told]
    return values.astype(object).mask(lost, written) if lost.any() else values


def _tidy_typed(
    frame: pd.DataFrame, na_values: Collection[Any], marked: set[str], notes: list[str]
) -> pd.DataFrame:
    """Give typed columns the same treatment as text: markers are missing, numbers are numbers."""
    notes += frame.attrs.get("notes", [])
    for name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are named {name!r}. Rename one.")
        column = cleaning.without(column, na_values)
        if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) != "mixed":
            values, strange, markers = cleaning.sift_numbers(column)
            # A labelled factor or a code with leading zeros is not a quantity.
            factor = isinstance(column.dtype, pd.CategoricalDtype) and not markers
            factor |= bool(markers) and str(name).casefold() in marked
            if not (strange.any() or factor or column.astype(str).str.match(r"0\d").any()):
                notes += cleaning.marker_notes(name, markers)
                column = pd.Series(values)
        frame[name] = column
    return frame


def _mask_codes(frame: pd.DataFrame, name: str, notes: list[str]) -> None:
    values = frame[name].to_numpy(dtype=float, na_value=np.nan)
    # 999 may name a city. A model, which knows that a column is a quantity, deals with those.
    masked = mask_sentinels(np.where(values > 990, np.nan, values), name, notes)
    coded = np.isnan(masked) & (values < 0)
    if coded.any():
        frame[name] = np.where(coded, np.nan, values)
