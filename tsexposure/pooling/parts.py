"""Splitting a table that holds several cities or subgroups, one under another."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column


def rows_by(data: pd.DataFrame, column: str) -> dict[Hashable, Array]:
    """The positions of the rows that have each value, in the order in which the values appear."""
    labels = require_frame(data)[find_column(data.columns, column)]
    if labels.isna().any():
        raise DataError(
            f"In column {column!r}, row {labels.isna().to_numpy().argmax() + 1} is blank or "
            "NA. Give it another name."
        )
    codes, names = pd.factorize(labels)
    rows = pd.Series(codes).groupby(codes).indices
    return {name: rows[code] for code, name in enumerate(names.tolist())}


def parts_of(data: pd.DataFrame, column: str | None) -> dict[Hashable, pd.DataFrame]:
    """Without a column there is one part, the whole table, under the name ""."""
    if column is None:
        return {"": require_frame(data)}
    return {name: data.iloc[rows] for name, rows in rows_by(data, column).items()}
