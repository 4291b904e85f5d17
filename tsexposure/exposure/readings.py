"""A table of sites' daily readings, as ``read_monitors`` gives it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, listing
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.codes import mask_sentinels, suspected_codes, suspicion
from tsexposure.io.cells.columns import find_column, to_numbers
from tsexposure.io.cells.dates import day_label, repeated_day_numbers
from tsexposure.io.monitors.vocabulary import pollutant_name


class SiteDays(NamedTuple):
    """The rows that have a value."""

    days: Array
    dated: bool
    sites: pd.Series
    values: Array


def site_days(readings: pd.DataFrame, notes: list[str], column: str = "value") -> SiteDays:
    """Return the readings in a column, and refuse a blank site or a site's repeated day."""
    date, site, value = (
        readings[find_column(readings.columns, name)] for name in ("date", "site", column)
    )
    days, dated = repeated_day_numbers(date, notes)
    values = mask_sentinels(to_numbers(value, notes), column, notes)
    told = any("far from all its other values" in note for note in notes)
    if not told and (suspects := suspected_codes(values)):
        notes.append(suspicion(suspects, f"Column {column!r}", "make it NaN"))
    if site.isna().any():
        raise DataError(f"In column 'site', row {site.isna().to_numpy().argmax() + 1} is blank.")
    known = ~np.isnan(values)
    days, site, values = days[known], site[known], values[known]
    repeated = pd.DataFrame({"day": days, "site": site.array}).duplicated().to_numpy()
    if repeated.any():
        at = int(repeated.argmax())
        raise DataError(
            f"Site {site.iloc[at]!r} has more than one value on {day_label(days[at], dated)}. "
            "tx.read_monitors averages hours and instruments first."
        )
    return SiteDays(days, dated, site, values)


def of_pollutant(readings: pd.DataFrame, pollutant: str | None) -> pd.DataFrame:
    """Return the rows of one pollutant, if one is named."""
    if pollutant is None:
        return require_frame(readings)
    names = require_frame(readings)[find_column(readings.columns, "pollutant")]
    wanted = pollutant_name(pollutant)
    same = [each for each in names.unique() if pollutant_name(str(each)) == wanted]
    if not same:
        raise DataError(
            f"There are no readings of {pollutant!r}. The pollutants are: "
            f"{listing(names.unique(), 40)}."
        )
    return readings[names.isin(same)]


def only(readings: pd.DataFrame, column: str) -> str | None:
    """Return the one pollutant or unit that the readings have, if they name any."""
    found = readings[column].dropna().unique() if column in readings else []
    if len(found) > 1:
        remedy = " Choose one with pollutant=." if column == "pollutant" else ""
        raise DataError(f"Only one {column} can be combined; found {listing(found)}.{remedy}")
    return str(found[0]) if len(found) else None
