"""The strata within which a series' days are compared."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, listing, suggestion
from tsexposure.formula.stacked import StackedTable
from tsexposure.formula.table import DailyTable

MONTH_WEEKDAY = "month-weekday"
CALENDAR_STRATA = {
    MONTH_WEEKDAY: "year, month and day of the week",
    "month": "year and month",
    "year": "year",
}


def strata_words(strata: str) -> str:
    return CALENDAR_STRATA.get(strata, strata)


def months_of(days: Array) -> Array:
    """Return each day's month, counted from January 1970."""
    first = days.min()  # converting each day of the calendar once is much quicker
    calendar = np.arange(first, days.max() + 1).astype("datetime64[D]")
    return calendar.astype("datetime64[M]").astype(np.int64)[days - first]


def stratum_labels(
    strata: str, table: DailyTable | StackedTable, needed: Array | bool = True
) -> Array:
    """Return a label for each row that means the same in any table. A row may lack one, unless it
    is ``needed``."""
    if strata not in CALENDAR_STRATA:
        if strata not in table.columns:
            known = [*CALENDAR_STRATA, *map(str, table.columns)]
            raise OptionError(
                f"strata must be {listing(map(repr, CALENDAR_STRATA))} or a column's name; found "
                f"{strata!r}.{suggestion(strata, known)}"
            )
        labels = table.variable(strata, as_labels=True)
        if (blank := labels.isna().to_numpy() & needed).any():
            raise DataError(
                f"In column {strata!r}, {table.place(int(blank.argmax()))} is blank, so it belongs "
                "to no stratum. Name its stratum, or remove the row."
            )
        numeric = pd.api.types.is_numeric_dtype(labels) or labels.dtype.kind == "M"
        return labels.to_numpy() if numeric else labels.astype(str).to_numpy(dtype=object)
    if not table.dated:
        found = f"{table.date!r} holds day numbers" if table.date else "the table has none"
        raise DataError(f"strata={strata!r} needs calendar dates (--date), but {found}.")
    months = months_of(table.days)
    if strata == MONTH_WEEKDAY:
        return 7 * months + table.days % 7
    return months if strata == "month" else months // 12
