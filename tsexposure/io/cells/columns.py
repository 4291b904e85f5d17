"""Finding a column, and deciding what is a number and what is missing."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing, plural, suggestion
from tsexposure.io.cells.encodings import encoding_hint

# Lower case. "ND", "<5" and "*" are absent on purpose: they mean small, not unknown.
MISSING_TEXT = frozenset({"", "na", "n/a", "nan", "<na>", "#n/a", "null", "nat", "."})
MISSING_NUMBER = MISSING_TEXT | {
    "no data", "nodata", "no_data", "missing", "none", "n.a.", "n.a", "not available", "unknown",
    "-", "--", "---", "–", "—", "..", "...", "…", "?", "#div/0!", "#value!", "#num!", "#null!",
    "#ref!", "#na", "#nv",
}  # fmt: skip
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

IF_MISSING = (
    "Correct it or, if it means missing, blank it or name it in read_table's na_values= "
    "(--na-value)."
)
IF_SUPPRESSED = (
    "If that stands for a suppressed count, give its range with tx.mark_suppressed (--suppressed), "
    "since leaving such rows out biases the effect. If the count is unknown, blank it."
)

Place = Callable[[int], str]


def row_number(position: int) -> str:
    return f"row {position + 1}"


def find_column(columns: Iterable[object], name: str, *, any_case: bool = False) -> str:
    """Return the column's name as the table spells it."""
    names: list[Any] = list(columns)
    matches = [each for each in names if each == name]
    if not matches and any_case:
        matches = [each for each in names if str(each).casefold() == name.strip().casefold()]
    if len(matches) == 1:
        return str(matches[0])
    if matches:
        raise DataError(
            f"{name!r} fits {len(matches)} columns: {listing(map(repr, matches))}. "
            "Give the exact name, or rename one."
        )
    raise DataError(
        f"There is no column {name!r}.{suggestion(name, names)} "
        f"The columns are: {listing(names, 20)}.{encoding_hint(str(name), list(map(str, names)))}"
    )


def distinct(column: pd.Series) -> tuple[NDArray, list[Any]]:
    """Return the result of ``pd.factorize``, which a categorical column that uses all its
    categories has done already."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
        used = np.zeros(len(values) + 1, dtype=bool)
        used[codes] = True
        if used[:-1].all():
            return codes, values.tolist()
    codes, values = pd.factorize(column)
    return codes, list(values)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb"


def sift_numbers(column: pd.Series) -> tuple[NDArray, NDArray, list[str]]:
    """Return the values as floats, where they are neither numbers nor missing, and the markers
    met."""
    if is_numeric(column):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        values[np.isnan(values)] = np.nan  # R's NA is a NaN that makes NumPy warn
        return values, np.zeros(len(values), dtype=bool), []
    codes, uniques = pd.factorize(column)
    numbers = np.full(len(uniques) + 1, np.nan)  # the last stands for pandas' own missing values
    strange = np.zeros(len(uniques) + 1, dtype=bool)
    markers = []
    for index, value in enumerate(uniques):
        text = str(value).strip().replace("−", "-")
        if isinstance(value, bool | np.bool_):
            numbers[index] = value
        elif PLAIN_NUMBER.fullmatch(text):
            numbers[index] = float(text)
        elif text.lower() in MISSING_NUMBER:
            markers.append(text)
        else:
            strange[index] = True
    return numbers[codes], strange[codes], markers


def to_numbers(
    column: pd.Series, notes: list[str], place: Place = row_number, advice: str = IF_MISSING
) -> NDArray:
    """Return floats, with NaN for known missing markers. Anything else is refused."""
    values, strange, markers = sift_numbers(column)
    strange |= np.isinf(values)
    if strange.any():
        first = int(np.argmax(strange))
        others = f" (and {plural(int(strange.sum()) - 1, 'other')})" if strange.sum() > 1 else ""
        raise DataError(
            f"Column {column.name!r} must hold numbers, but {place(first)} has "
            f"{str(column.iloc[first])!r}{others}. {advice}"
        )
    notes.extend(marker_notes(str(column.name), markers))
    return values


def marker_notes(name: str, markers: Iterable[str]) -> list[str]:
    """Tell of the markers that a reader might not take for missing."""
    told = sorted({text for text in markers if text.lower() not in MISSING_TEXT})
    if not told:
        return []
    dash = (
        " If a dash means zero, say so with tx.mark_suppressed (--suppressed=-=0)."
        if set(told) & {"-", "–", "—"}
        else ""
    )
    return [f"In column {name!r}, {listing(map(repr, told))} was read as missing.{dash}"]


def without(column: pd.Series, na_values: Iterable[Any]) -> pd.Series:
    """Return a typed column in which these values are missing, whether they were given as text or
    not."""
    given = [str(value) for value in na_values]
    codes = [float(text) for text in given if PLAIN_NUMBER.fullmatch(text)]
    if not given:
        return column
    if column.dtype == np.float32:  # in which 99.9 is not quite 99.9
        return column.mask(column.isin(np.array(codes, dtype=np.float32)))
    return column.mask(column.isin(codes if is_numeric(column) else [*given, *codes]))
