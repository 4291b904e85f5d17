"""Splitting a table that holds several cities or subgroups, one under another."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column
from tsexposure.series.stacked.source import readings_in


class Parts(Mapping[Hashable, pd.DataFrame]):
    """The rows that have each value of a column, in order of appearance. Each part is copied out
    when it is asked for. Without a column there is one part, the whole table, named ""."""

    def __init__(self, data: pd.DataFrame, column: str | None) -> None:
        self._data = require_frame(data)
        self._rows: dict[Hashable, Array | slice] = {"": slice(None)}
        if column is None:
            return
        labels = data[find_column(data.columns, column)]
        if labels.isna().any():
            raise DataError(
                f"In column {column!r}, row {labels.isna().to_numpy().argmax() + 1} is blank or "
                "NA. Give it another name."
            )
        codes, names = pd.factorize(labels)
        rows = pd.Series(codes).groupby(codes).indices
        self._rows = {name: rows[code] for code, name in enumerate(names.tolist())}

    def __getitem__(self, name: Hashable) -> pd.DataFrame:
        return self._data.iloc[self._rows[name]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def readings_of(
    tables: Iterable[pd.DataFrame], name: str, lag_columns: str | None = None
) -> list[Array]:
    """Return each table's readings of a pollutant, but for tables whose own fit will say why they
    have none."""
    found = []
    for table in tables:
        with contextlib.suppress(DataError):
            found.append(readings_in(table, name, lag_columns))
    return [each for each in found if not np.isnan(each).all()]


def once_a_day(values: pd.Series) -> pd.Series:
    """Return subgroups' readings, which are indexed by day: once a day if the subgroups share
    them, and otherwise all of them."""
    by_day = values.groupby(level=0)
    return values if (by_day.nunique() > 1).any() else by_day.first()
