"""A stacked table's places, as an error from held-out monitors knows them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, listing
from tsexposure.formula.stacked import StackedTable
from tsexposure.io.merging import label_positions
from tsexposure.series.error.held_out import HeldOutError

_CHECKED = 5000  # rows
_ROUNDING = 0.03  # of the exposure's SD


def places_of(error: HeldOutError, table: StackedTable) -> Array:
    """Return each row's position among the error's places, or -1. If it knows of none, any number
    that tells the table's places apart will do."""
    known = error._places
    if known is not None:
        return table.coded(error.series, error, lambda own: label_positions(own, known.names))
    name = error.series if error.series in table.columns else table.series_columns[0]
    return table.coded(name, None, lambda own: pd.util.hash_array(own.to_numpy()).view(np.int64))


def check_assigned(
    error: HeldOutError, table: StackedTable, name: str, values: Array, lag: int
) -> None:
    """Refuse a column of ``values``, at this lag, that is not the exposure whose error this is."""
    if not table.dated:
        raise DataError(
            f"An {error.label} needs the rows' calendar dates, in the column of date= (--date)."
        )
    if error._places is None:
        return
    if error.series not in table.columns:
        raise DataError(
            f"The table lacks the column {error.series!r}, by which {name} was given to its places."
        )
    places, rows = places_of(error, table), np.flatnonzero(~np.isnan(values))
    if len(strangers := rows[places[rows] < 0]):
        names = table.raw(error.series).take(table.order[strangers]).unique()
        raise DataError(
            f"These have values of {name}, but are not among the error's places: {listing(names)}."
        )
    rows = rows[:: 1 + len(rows) // _CHECKED]
    assigned = error._values(places[rows], table.days[rows] - lag, kriged=False)
    if assigned is None:
        return
    apart = np.nan_to_num(np.abs(assigned - values[rows]), nan=np.inf)
    if np.sqrt(np.mean(apart**2)) > _ROUNDING * values[rows].std():
        worst = apart.argmax()
        own = "none" if np.isnan(assigned[worst]) else f"{assigned[worst]:.4g}"
        raise DataError(
            f"Column {name!r} is not the exposure that this error is of: "
            f"{table.label(rows[worst])} has {values[rows[worst]]:.4g}, where the network gives "
            f"{own}. Take the column from tx.join_readings, with the same result of "
            "tx.assign_monitors, and leave it unchanged."
        )
