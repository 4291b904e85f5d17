"""Where a table ends, and which of its rows are totals."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from tsexposure.errors import plural
from tsexposure.io.cells.columns import sift_numbers
from tsexposure.io.cells.grid import Body, is_value, kind

TOTAL = re.compile(
    r"\W*((grand|sub|overall|annual|\d{4})\W*)?(totals?|totale|sum|summe|gesamt|mean|average|median"
    r"|min(imum)?|max(imum)?|count|all( days| dates)?|overall|合计|合計|总计|итого)(\W.*)?"
    r"|[\w -]+ (sub)?totals?",
    re.I,
)
# Of those, the labels that no area or group has for its name.
_SURE = "total,totals,grand total,subtotal,sub-total,totale,gesamt,insgesamt,合计,合計,总计,итого"
_SURE_TOTALS = {case(word) for word in _SURE.split(",") for case in (str, str.upper, str.title)}
_FOOTNOTE = re.compile(
    r"[*#†©`]|[-=_]{3}|\[?\(?\d\]?[.)]? +[A-Za-z]{4}|(source|notes?|end|data|copyright)\b|.*:( |$)",
    re.I,
)
_SETTLED = 20  # more rows of data than notes, above which no notes are looked for


def without_notes(rows: list[list[str]]) -> list[list[str]]:
    """Return a file's first rows, down to the last that is like a table's. Guesses about the table
    are made from those, however many lines of notes follow."""
    values = [sum(map(is_value, row[:40])) for row in rows]
    needed = min([3, *sorted(filter(None, values))[-2:]])
    last = max((at for at, count in enumerate(values) if count >= needed), default=len(rows))
    while last + 1 < len(rows) and len(rows[last + 1]) == len(rows[last]):
        if sum(map(bool, rows[last + 1])) < 2:
            break
        last += 1
    return rows[: last + 1]


class Ends:
    """Judges a body's ``rows``. ``profile`` tells which columns hold dates and which numbers."""

    def __init__(self, body: Body, rows: NDArray, profile: dict[int, str], width: int) -> None:
        self._body, self._rows, self._profile, self._width = body, rows, profile, width
        self._dates = [index for index, each in profile.items() if each == "date"]
        self._numbers = [index for index in profile if index not in self._dates]

    def footer(self) -> tuple[int, int]:
        """Return where among the rows the footer starts, and where the table may have ended
        already. A row that may be damaged data stays, to be refused by name."""
        size = len(self._rows)
        end, doubtful, lead, best = 0, size, 0, 0
        for at in range(size - 1, -1, -1):
            record = self._is_record(at)
            end = end or (at + 1 if record else 0)
            lead += -1 if record else 1
            if lead >= best and not record:
                doubtful, best = at, lead
            if lead < best - _SETTLED:
                break
        while end < size and not self._is_note(end):
            end += 1
        return end, doubtful

    def _look(self, at: int) -> tuple[list[str], str, Counter[str], bool]:
        """Return a row's cells, the first that is filled, the kinds of those that should be
        numbers, and whether it has the header's fields."""
        cells = self._body.row(self._rows[at], self._width)
        kinds = Counter(kind(cells[index]) for index in self._numbers)
        fits = bool(self._body.sizes[self._rows[at]] == self._width)
        return cells, next(filter(None, cells), ""), kinds, fits

    def _is_record(self, at: int) -> bool:
        cells, first, kinds, fits = self._look(at)
        if any(kind(cells[index]) == "date" for index in self._dates):
            # "Printed on:" has a date too; but a label that other rows share is data.
            if first.endswith(":"):
                return bool((self._body.cells[0] == first).sum() > 1)
            return fits or bool(kinds["number"])
        if not fits or kinds["number"] <= kinds["text"] or self._is_sum(at):
            return False
        return not any(_is_prose(cells[index]) for index in self._dates)

    def _is_note(self, at: int) -> bool:
        cells, first, kinds, fits = self._look(at)
        if self._is_sum(at) or (self._dates and TOTAL.fullmatch(first)):
            return True
        apart = at > 0 and self._rows[at] - self._rows[at - 1] > 1
        if not _is_prose(first):
            return apart and not fits
        last = next(filter(None, reversed(cells)), "")
        if re.search(r"[a-z]{3}\)?\.$", last) and not self._has_marks(at, cells):
            return True
        remark = _FOOTNOTE.match(first) or len(first.split()) > (2 if self._dates else 3)
        if kinds["number"]:
            return bool((remark and (self._dates or not fits)) or (apart and not fits))
        if self._width == 1 and not self._dates:
            return bool(remark)
        if sum(map(bool, cells)) > 1:
            if self._dates:
                return not fits or bool(remark or kinds["text"])
            return not fits or bool(remark and kinds["text"] and not self._has_marks(at, cells))
        # A name by itself may be that of a last area, whose values are all missing.
        index = cells.index(first)
        keys = self._body.cells[index].iloc[self._rows[:at]]
        named = not (self._dates or index in self._profile) and (keys != "").mean() > 0.5
        return bool(remark or apart or not fits or not named)

    def _has_marks(self, at: int, cells: list[str]) -> bool:
        """Return whether a row has, in place of its numbers, what rows above it have too."""
        above = self._rows[:at]
        marks = [(self._body.cells[index].iloc[above], cells[index]) for index in self._numbers]
        return bool(marks) and all(cell and (column == cell).any() for column, cell in marks)

    def _is_sum(self, at: int) -> bool:
        """Return whether a row has no date or a total's label, and adds up those above."""
        cells, first, _, _ = self._look(at)
        # Where a date is written only once a day, the next row has numbers too.
        last = at + 1 == len(self._rows) or not self._look(at + 1)[2]["number"]
        if at < 3 or not (TOTAL.fullmatch(first) or (self._dates and last and not cells[0])):
            return False
        for index in self._numbers:
            values = sift_numbers(self._body.cells[index])[0][self._rows[: at + 1]]
            if values[-1] > 0 and np.isclose(np.nansum(values[:-1]), values[-1]):
                return True
        return False


def _is_prose(cell: str) -> bool:
    return kind(cell) in ("text", "missing") and not re.match(r"\d+[-/.]\w", cell)


def totals(body: Body, keep: NDArray, profile: dict[int, str], notes: list[str]) -> NDArray:
    """Return which rows are totals, wherever they stand."""
    found, leading = np.zeros(len(keep), dtype=bool), keep.copy()
    for index, cells in body.cells.items():
        if profile.get(index) == "number" and not leading.any():
            continue
        if profile.get(index) == "date":
            labels = [cell for cell in cells.cat.categories if TOTAL.fullmatch(str(cell))]
            found |= cells.isin(labels).to_numpy() & keep
        elif labels := list(cells.cat.categories[cells.cat.categories.isin(_SURE_TOTALS)]):
            rows = cells.isin(labels).to_numpy() & keep
            if (leading >= rows).all() and not _is_a_group(body, index, rows, keep & ~rows):
                found |= rows
            elif rows.any():
                notes.append(
                    f"Kept {plural(int(rows.sum()), 'row')} labelled {labels[0]!r}, from line "
                    f"{body.lines[rows.argmax()]}. If they add up other rows, do not fit both."
                )
        if leading.any():
            leading &= (cells == "").to_numpy()
    return found


def _is_a_group(body: Body, label: int, rows: NDArray, others: NDArray) -> bool:
    """Return whether several rows are complete and have keys, as those of both sexes do."""
    if not others.any():
        return True
    filled = [index for index, cells in body.cells.items() if (cells[others] != "").mean() > 0.9]
    columns = [body.cells[index] for index in filled if index != label]
    if rows.sum() < 2 or label not in filled or any((each[rows] == "").all() for each in columns):
        return False
    return any(each[rows].isin(each[others].unique()).all() for each in columns)
