"""The groups within which cities lie, such as countries, and the notes on a pooling's variances."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.core.pooling import MetaRegression
from tsexposure.errors import DataError, OptionError, listing
from tsexposure.io.cells.columns import find_column
from tsexposure.pooling.moderators import by_city, design, one_for_each_city

_FEW_CITIES, _FEW_GROUPS = 5, 10
_WITHOUT = "Pool without within= (--within)"


def groups_in(data: pd.DataFrame, by: str, within: str) -> pd.Series:
    """Return each city's group, from a column of the daily table."""
    columns = [find_column(data.columns, within)]
    return one_for_each_city(data, by, columns, "within= (--within)")[columns[0]]


def read_groups(
    given: Any,
    cities: list[Any],
    moderators: dict[str, Array],
    method: choices.Pooling,
    by: str | None = None,
) -> list[Any] | None:
    """Return each city's group, if both variances can then be estimated."""
    if given is None:
        return None
    if isinstance(given, str):
        raise OptionError(
            "within= takes each city's group, and not a column's name. From the daily table that "
            f"is data.groupby({by or 'city'!r})[{given!r}].first()."
        )
    if method == "fixed":
        raise OptionError(
            "Fixed effects have no variance between groups. With within= (--within), pool by "
            "'reml' or 'ml'."
        )
    table = by_city(given, cities, by, "groups of within=")
    if table.shape[1] != 1:
        raise DataError(f"within= takes one column of groups; found {listing(table.columns)}.")
    labels = table.iloc[:, 0]
    blank = labels.isna() | (labels.astype(str).str.strip() == "")
    if blank.any():
        raise DataError(
            f"Every city needs a group, but there is none for {listing(labels.index[blank])}. A "
            "city may be alone in its group."
        )
    codes, names = pd.factorize(labels)
    if len(names) == 1:
        raise DataError(
            f"All the cities are in one group, {names[0]}, so there is no variance between groups "
            f"to estimate. {_WITHOUT}."
        )
    if len(names) == len(cities):
        raise DataError(
            "Every group has a single city, so the variances between groups and between cities "
            f"cannot be told apart. {_WITHOUT}."
        )
    _require_room(design(moderators, len(cities)), codes, list(moderators))
    return [each if isinstance(each, int | float) else str(each) for each in labels.tolist()]


def _require_room(columns: Array, codes: Array, moderators: list[str]) -> None:
    """Refuse moderators that fit every group's mean, or every city's distance from it."""
    groups, centred = codes.max() + 1, columns - columns.mean(axis=0)
    within = centred - pd.DataFrame(centred).groupby(codes).transform("mean").to_numpy()
    within[:, np.abs(within).max(axis=0) <= 1e-9 * np.abs(centred).max(axis=0)] = 0
    varying = LeastSquares(within).rank if within.any() else 0
    if columns.shape[1] - varying >= groups:
        raise DataError(
            f"The moderators ({listing(moderators)}) span the groups' indicators: they give each "
            "group its own mean, which leaves no variance between groups to estimate. "
            f"{_WITHOUT}, or with fewer moderators."
        )
    if varying >= len(codes) - groups:
        raise DataError(
            f"The moderators ({listing(moderators)}) fit every difference between the cities of a "
            f"group, which leaves no variance between those. {_WITHOUT}, or with fewer moderators."
        )


def few_cities_notes(cities: int, method: choices.Pooling) -> list[str]:
    if cities >= _FEW_CITIES or method == "fixed":
        return []
    return [
        "With under five cities the variance between them is poorly known, and the intervals may "
        "be too narrow."
    ]


def few_groups_notes(groups: int) -> list[str]:
    if groups >= _FEW_GROUPS:
        return []
    return [
        f"With only {groups} groups the variance between them is poorly known, and the intervals "
        "may be too narrow."
    ]


def variance_notes(fit: MetaRegression, method: choices.Pooling) -> list[str]:
    """Return the notes on variances that are poorly known, or at their boundary."""
    notes, size = few_cities_notes(len(fit.estimates), method), len(fit.between)
    if method == "fixed" or len(fit.estimates) == 1:
        return notes
    levels = {"cities": fit.between}
    if fit.groups:
        levels = {"the cities of a group": fit.between, "groups": fit.between_groups}
        notes += few_groups_notes(fit.groups.count)
    for name, between in levels.items():
        if not (rank := fit.rank(between)):
            notes.append(
                f"The variance between {name} is estimated at its boundary, zero: they differ no "
                "more than chance would make them. The intervals take that zero as known."
            )
        elif rank < size:
            notes.append(
                f"The covariance between {name} is estimated at its boundary: its rank is {rank} "
                f"of {size}, so some combinations of the coefficients have a variance of zero. "
                "That is usual with several coefficients, and the intervals take it as known."
            )
    return notes
