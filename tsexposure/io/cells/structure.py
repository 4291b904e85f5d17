"""Where the table lies in a grid: its header, and which rows below it are data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, check_whole, listing, plural
from tsexposure.io.cells.ends import TOTAL, Ends, totals, without_notes
from tsexposure.io.cells.grid import Grid, is_value, kind

DATE_NAME = re.compile(r"date|datum|fecha|^data$|^dato$|^dt$|日期|日付|날짜|일자|일시|дата", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°³].*|pp[mb]|n|units?|counts?|deg ?[cf]|[ymd.-]{6,}", re.I)
_MARK = re.compile(r"suppressed|unreliable|confidential|\*+|[<≤] ?\d+|\d-\d\d?", re.I)
_PERIOD = re.compile(r"(19|20)\d\d(\.?[01]\d)?")  # a year, or a year and month


@dataclass(frozen=True)
class Cells:
    """A table's data rows as categorical columns of raw cells."""

    columns: dict[int, pd.Series]
    lines: NDArray
    doubtful: dict[str, int]  # last lines that may be notes, and the footer= that leaves each out

    def place(self, at: int) -> str:
        return f"line {self.lines[at]}"

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Let a refusal of a line that may be a note say how to leave it out."""
        try:
            yield
        except DataError as problem:
            line = re.search(r"[Ll]ine (\d+)", str(problem))
            if not (rows := line and self.doubtful.get(line[1])):
                raise
            raise DataError(
                f"{problem} If the table ends above that line, give footer={rows} "
                f"(--footer {rows})."
            ) from None


def _profile(rows: list[list[str]]) -> dict[int, str]:
    """Return the columns that hold dates or numbers in most of these rows."""
    filled = [row for row in without_notes(rows) if any(row)]
    sample = [row for row in filled if any(map(is_value, row))]
    if len(sample) < min(len(filled) / 5, 10):
        return {}
    profile = {}
    for index in range(max(map(len, sample), default=0)):
        kinds = Counter(kind(row[index]) for row in sample[-60:] if index < len(row))
        if kinds["date"] + kinds["number"] > kinds["text"]:
            profile[index] = "date" if kinds["date"] > kinds["number"] else "number"
    return profile


def _kinds(row: list[str], profile: dict[int, str], only: str | None = None) -> Counter[str]:
    return Counter(
        kind(row[i]) if i < len(row) else "blank" for i in profile if only in (None, profile[i])
    )


def _is_data(row: list[str], profile: dict[int, str]) -> bool:
    if "date" in profile.values():
        return _kinds(row, profile, "date")["date"] > 0
    kinds = _kinds(row, profile)
    return kinds["number"] > kinds["text"]


def _has_marks(rows: list[list[str]], at: int, profile: dict[int, str]) -> bool:
    """Return whether a row has marks for its numbers, as one of suppressed counts does. A mark is a
    usual one, or comes again in a row that is no copy of this."""
    row = rows[at]
    later = [each for each in rows[at + 1 :] if len(each) == len(row) and each != row]
    texts = [i for i in profile if i < len(row) and kind(row[i]) == "text"]
    marks = (_MARK.fullmatch(row[i]) or any(each[i] == row[i] for each in later) for i in texts)
    return bool(texts) and "date" not in profile.values() and all(marks)


def _names_periods(rows: list[list[str]]) -> bool:
    """Return whether the first row's numbers are rising years or months, and the next's are not."""
    own, *later = ([cell for cell in row if is_value(cell)] for row in rows)
    rising = len(own) > 1 and all(map(_PERIOD.fullmatch, own)) and own == sorted(set(own))
    named = kind(rows[0][0]) != "number"
    return rising and named and not all(_PERIOD.fullmatch(cell) for row in later for cell in row)


def find_header(grid: Grid) -> int:
    """Return the index of the row that names the columns."""
    rows = without_notes(grid.head)
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise DataError(f"{grid.name} is empty.")
    fill = {index: sum(map(bool, rows[index])) for index in filled}
    usual = Counter(fill[index] for index in filled[-60:]).most_common(1)[0][0]
    profile = _profile(rows)
    if not profile:
        return next(index for index in filled if fill[index] >= usual)

    candidates: list[int] = []
    for index in filled:
        data = _is_data(rows[index], profile) or (candidates and _has_marks(rows, index, profile))
        if not data or _names_periods(rows[index : index + 2]):
            candidates.append(index)
        elif fill[index] >= usual or any(fill[above] >= usual - 1 for above in candidates):
            break

    def merit(index: int) -> tuple[object, ...]:
        row = [cell for cell in rows[index] if cell]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in row) > len(row) / 2
        wide = len(row) >= usual - 1 and len(row) > usual / 2
        names_date = any(
            DATE_NAME.search(cell) and profile.get(at) == "date"
            for at, cell in enumerate(rows[index])
        )
        return wide, names_date, not units, len(set(row)), -sum(map(is_value, row)), index

    best = max(candidates, key=merit, default=None)
    if best is None or fill[best] < usual / 2:
        raise DataError(
            f"{grid.name} has no row of column names above its data. Add one, or give its line "
            "as header= (--header)."
        )
    return best


def header_row(grid: Grid, header: int | None) -> int:
    if header is None or not grid.head:
        return find_header(grid)
    return check_whole("header, the row's number in the file,", header, 1, len(grid.head)) - 1


def column_names(grid: Grid, header: int) -> list[str]:
    """Return the header's cells, with a blank for each column of data that it does not name."""
    names = [" ".join(name.split()) for name in grid.head[header]]
    below = [row for row in without_notes(grid.head[header + 1 :]) if any(row)]
    longer = [row for row in below if len(row) == len(names) + 1]
    if len(longer) > len(below) / 2 and any(row[-1] for row in longer):
        first = [row[0] for row in longer]
        # R's write.table leaves the row names' column out of the header.
        if all(map(str.isdecimal, first)) and len(set(first)) == len(first) and len(first[0]) < 8:
            named = [at for at, name in enumerate(names) if DATE_NAME.search(name)]
            if first[0] == "1" or any(kind(longer[0][at + 1]) == "date" for at in named):
                return ["", *names]
    while (
        names and not names[-1] and not any(any(row[len(names) - 1 : len(names)]) for row in below)
    ):
        if (
            grid.separator is None
            or len(names) == 1
            or all(len(row) >= len(names) for row in below)
        ):
            break
        names.pop()
    return names


def with_groups(grid: Grid, header: int, names: list[str]) -> list[str]:
    """Return names from a header of two rows, whose upper cells each span several columns."""

    def padded(index: int) -> list[str]:
        row = grid.head[index] if 0 <= index < len(grid.head) else []
        return [*row, *[""] * len(names)][: len(names)]

    profile = _profile(grid.head[header + 1 :])
    below, given = padded(header + 1), [name for name in names if name]
    if (
        profile
        and _is_units(below, profile)
        and any(b and not n for n, b in zip(names, below, strict=True))
    ):
        upper, lower = names, below
    elif len(set(given)) < len(names) and sum(map(bool, padded(header - 1))) > 1:
        upper, lower = padded(header - 1), names
    else:
        return names
    groups = [next((c for c in upper[at::-1] if c), "") for at in range(len(upper))]
    return [
        own if not name else name if lower.count(name) == 1 else f"{group} {name}".strip()
        for own, group, name in zip(upper, groups, lower, strict=True)
    ]


def distinct_names(names: list[str]) -> list[str]:
    """Return the names with its position added to each that is blank or shared."""
    return [
        f"column {at}" if not name else f"{name} ({at})" if names.count(name) > 1 else name
        for at, name in enumerate(names, 1)
    ]


def _quoted(row: Sequence[object]) -> str:
    text = " ".join(str(cell) for cell in row if cell != "")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def data_cells(
    grid: Grid,
    header: int,
    notes: list[str],
    *,
    wanted: Sequence[int] | None = None,
    footer: int | None = None,
) -> Cells:
    """Return the rows below the header, less blank rows, units, repeated headers, totals and
    footnotes."""
    footer = None if footer is None else check_whole("footer", footer)
    names = column_names(grid, header)
    indices = sorted({0, *(range(len(names)) if wanted is None else wanted)})
    titles = [row for row in grid.head[:header] if any(row)]
    if titles:
        notes.append(
            f"Skipped {plural(len(titles), 'line')} above the header, starting "
            f"{_quoted(titles[0])} (header= overrides)."
        )
    profile = _profile(grid.head[header + 1 :])
    start = header + 1
    while start < len(grid.head) and not any(grid.head[start]):
        start += 1
    if (
        profile
        and _is_units(grid.head[start], profile)
        and not _has_marks(grid.head, start, profile)
    ):
        notes.append(
            f"Skipped a row of units or labels below the header: {_quoted(grid.head[start])}."
        )
        start += 1
    body = grid.body(start, len(names), indices)
    keep = body.filled.copy()

    def row(at: int) -> list[str]:
        return body.row(at, len(names))

    def skip(rows: NDArray, what: str) -> None:
        if len(rows):
            notes.append(
                f"Skipped {plural(len(rows), 'row')} as {what}, at line "
                f"{listing(body.lines[rows])}: "
                f"{_quoted(row(rows[0]))}."
            )
            keep[rows] = False

    profile = {index: each for index, each in profile.items() if index in body.cells}
    if profile:
        same = [(body.cells[index] == names[index]).to_numpy() for index in profile]
        headers = np.flatnonzero(np.logical_and.reduce(same) & keep)
        for at in headers:
            above = np.flatnonzero(keep[:at])[-1:]
            if len(above) and _is_title(row(above[0]), profile):
                raise DataError(
                    f"{grid.name} has several tables stacked one above another: line "
                    f"{body.lines[at]} repeats the header, under a title of its own at line "
                    f"{body.lines[above[0]]}. Save each as a file, or make the titles a column."
                )
        skip(headers, "a repeated header")
    rows = np.flatnonzero(keep)
    if footer is None:
        end, doubtful = Ends(body, rows, profile, len(names)).footer()
        skip(rows[end:], "totals or footnotes (footer= overrides)")
    else:
        end = doubtful = max(len(rows) - footer, 0)
        skip(rows[end:], "the footer")
    if footer != 0:
        skip(np.flatnonzero(totals(body, keep, profile, notes)), "totals (footer=0 keeps them)")
    if not keep.any():
        raise DataError(f"{grid.name} has a header but no rows of data.")
    blanks = int(np.sum(~body.filled[: np.flatnonzero(keep)[-1]]))
    if blanks:
        notes.append(f"Skipped {plural(blanks, 'blank row')}.")
    columns = {
        index: (cells if keep.all() else cells[keep].cat.remove_unused_categories())
        .reset_index(drop=True)
        .rename(names[index])
        for index, cells in body.cells.items()
    }
    below = {str(body.lines[rows[at]]): len(rows) - at for at in range(doubtful, end)}
    found = Cells(columns, body.lines[keep], below)
    with found.advising():
        _check_sizes(grid, found, body.sizes[keep], names)
    return found


def _is_title(row: list[str], profile: dict[int, str]) -> bool:
    first = next((cell for cell in row if cell), "")
    return not (_is_data(row, profile) or TOTAL.fullmatch(first))


def _is_units(row: list[str], profile: dict[int, str]) -> bool:
    if any(map(is_value, row)) or any(
        re.match(r"[<>]?\d", row[i]) for i in profile if i < len(row)
    ):
        return False
    dates = _kinds(row, profile, "date")
    labels = not dates["text"] or any(_UNIT.fullmatch(cell) for cell in row)
    return (labels and _kinds(row, profile)["text"] > 0) or all(
        re.fullmatch(r"[-=: ]*", cell) for cell in row
    )


def _check_sizes(grid: Grid, cells: Cells, sizes: NDArray, names: list[str]) -> None:
    """A row of the wrong length has its values under the wrong names, or has been cut off."""
    needed, whole = len(names), sizes == len(names)
    if grid.separator != " " and not whole.all():
        # Some programs leave out empty fields at the end of a row, such as remarks.
        while needed - 1 in cells.columns and needed > 1:
            if (cells.columns[needed - 1][whole] != "").sum() > len(sizes) / 2:
                break
            needed -= 1 if whole.any() or not names[needed - 1] else needed
        needed = needed or len(names)
    ragged = np.flatnonzero((sizes < needed) | (sizes > len(names)))
    if len(ragged):
        size, line = sizes[ragged[0]], cells.lines[ragged[0]]
        cause = (
            "A value may hold the separator, such as a decimal comma, without quotes."
            if size > len(names)
            else "It may be cut off, or lack a value; write NA for a missing one."
        )
        raise DataError(
            f"Line {line} of {grid.name} has {plural(size, 'field')}, but the header has "
            f"{len(names)}. {cause}"
        )
