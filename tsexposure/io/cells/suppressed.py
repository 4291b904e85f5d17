"""Counts that an agency publishes as a range, such as <5 or 1-4, to protect the people in them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import listing, plural
from tsexposure.io.cells.columns import is_numeric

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
