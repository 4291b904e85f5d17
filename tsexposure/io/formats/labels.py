"""Codes with labels, and codes for missing values, as Stata, SPSS and R's haven keep them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import listing
from tsexposure.io.cells.calendars import is_date_part


def labelled(
    column: pd.Series, labels: Mapping[Any, str], program: str, notes: list[str]
) -> pd.Series:
    """Return a factor if every value has a label; if only some have, the numbers stay."""
    if not labels or column.dtype.kind not in "iuf":
        return column
    present = sorted(column.dropna().unique())
    used = {code: labels[code] for code in present if code in labels}
    if not used:
        return column
    # A line through two codes is the factor already, and a script may count on the codes.
    binary = len(used) <= 2 and program != "Stata"
    if len(used) < len(present) or binary:
        told = listing(f"{code:g} as {label!r}" for code, label in used.items())
        notes.append(f"Column {column.name!r} was read as numbers; {program} labels {told}.")
        return column
    if program != "Stata" and is_date_part(str(column.name)):
        used = {
            code: f"{code:g}" for code in used
        }  # from which a date can be made, in any language
    times = Counter(used.values())
    names = [label if times[label] == 1 else f"{label} ({code:g})" for code, label in used.items()]
    codes = pd.Index(list(used), dtype=float).get_indexer(column.astype(float))
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=True), name=column.name)


def without_declared(column: pd.Series, missing: NDArray, notes: list[str]) -> pd.Series:
    if not missing.any():
        return column
    codes = listing(str(each).removesuffix(".0") for each in column[missing].unique())
    notes.append(f"In column {column.name!r}, {codes} was read as missing, as the file declares.")
    return column.mask(missing)
