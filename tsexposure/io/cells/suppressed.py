"""Counts that an agency publishes as a range, such as <5 or 1-4, to protect the people in them."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, OptionError, listing, plural
from tsexposure.io.cells.columns import MISSING_TEXT, find_column, is_numeric

_BELOW = re.compile(r"(<=|≤|<|＜)\s*(\d{1,3})")
_BETWEEN = re.compile(r"(\d{1,3})\s*(?:-|–|to)\s*(\d{1,3})")


def count_range(text: object) -> tuple[int, int] | None:
    """Return the least and the most that a range such as <5 or 1-4 allows."""
    written = str(text).strip()
    if match := _BELOW.fullmatch(written):
        low, high = 0, int(match[2]) - (match[1] in "<＜")
    elif match := _BETWEEN.fullmatch(written):
        low, high = int(match[1]), int(match[2])
    else:
        return None
    return (low, high) if low <= high else None


def split_ranges(column: pd.Series) -> tuple[NDArray, NDArray]:
    """Return each row's bounds; NaN where it has no range."""
    if is_numeric(column):
        return np.full(len(column), np.nan), np.full(len(column), np.nan)
    codes, found = pd.factorize(column)
    bounds = [count_range(each) or (np.nan, np.nan) for each in [*found, ""]]
    low, high = np.array(bounds, dtype=float)[codes].T
    return low, high


def settle_zeros(
    column: pd.Series, low: NDArray, high: NDArray, exact: NDArray, notes: list[str]
) -> NDArray:
    """Return the lower bounds. An agency that prints its zeros means 1 to 4 by <5."""
    ranged = ~np.isnan(low)
    below = np.array([bool(_BELOW.fullmatch(str(each).strip())) for each in column[ranged]])
    low = low.copy()
    if (exact == 0).any():
        low[np.flatnonzero(ranged)[below]] = np.minimum(1, high[ranged][below])
    meanings = {
        f"{str(text).strip()!r} as {first:g} to {last:g}": None
        for text, first, last in zip(column[ranged], low[ranged], high[ranged], strict=True)
    }
    why = ", since zeros are given" if below.any() and (exact == 0).any() else ""
    notes.append(
        f"Column {column.name!r} has {plural(int(ranged.sum()), 'suppressed count')}, which were "
        f"fitted as censored: {listing(meanings)}{why}."
    )
    return low


def mark_suppressed(data: pd.DataFrame, count: str, marks: Mapping[str, str]) -> pd.DataFrame:
    """Return the table with a range in place of each mark for a suppressed count.

    Models fit ranges such as ``"<5"`` and ``"1-4"`` as censored counts, and need no help with
    those. Other marks do not say what they stand for.

    Parameters
    ----------
    count
        The column of counts.
    marks
        Each mark's range. The mark ``""`` is a blank, and all else that was read as missing.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> data = pd.DataFrame({"cases": [12, "*", 0, None]})
    >>> list(tx.mark_suppressed(data, "cases", {"*": "1-4", "": "5-9"})["cases"])
    [12, '1-4', 0, '5-9']
    """
    if not isinstance(data, pd.DataFrame) or not isinstance(marks, Mapping):
        raise OptionError("Give a DataFrame, its column of counts, and marks like {'*': '1-4'}.")
    column = data[find_column(data.columns, count)].astype(object)
    texts = column.map(lambda each: "" if pd.isna(each) else str(each).strip().removesuffix(".0"))
    texts = texts.mask(texts.str.lower().isin(MISSING_TEXT), "")
    for mark, meaning in marks.items():
        if count_range(meaning) is None:
            raise OptionError(
                f"A suppressed count's range is like '1-4' or '<5'; found {meaning!r}."
            )
        if not (rows := texts == str(mark).strip()).any():
            raise DataError(
                f"No row of column {count!r} has {mark!r}. A mark that is read as missing, such "
                "as a dash or -99, counts as a blank."
            )
        column = column.mask(rows, meaning)
    marked = data.assign(**{count: column})
    stale = f"Column {count!r} holds numbers but for"
    marked.attrs["notes"] = [n for n in data.attrs.get("notes", []) if not n.startswith(stale)]
    return marked
