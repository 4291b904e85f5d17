"""What the columns that were not named may hold: the hours, flags, or what tells rows apart."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, as_list, listing, plural
from tsexposure.io.cells.calendars import beyond_the_month
from tsexposure.io.cells.codes import mask_sentinels
from tsexposure.io.cells.columns import MISSING_NUMBER
from tsexposure.io.cells.dates import Stamps
from tsexposure.io.monitors.sheet import HOUR, Sheet, seconds_between, seconds_of

Roles = dict[str, int | None]
_LABELS = ("site", "pollutant", "instrument")
_NAMES_A_SITE = re.compile(r"site|sta[tz]|estaci|monitor|(?<![a-z])id\b", re.I)
_MOST_FLAGS = 12


def hour_column(
    sheet: Sheet, at: Roles, date: int | list[int], used: list[int | None]
) -> int | None:
    """Return a column of the hours, 0 to 23 or 1 to 24, that tells apart the rows of each date."""
    keys = [index for index in (*as_list(date), *map(at.get, _LABELS)) if index is not None]
    if pd.DataFrame({index: sheet.raw(index) for index in keys}).duplicated().mean() < 0.5:
        return None
    sheet.load(range(len(sheet.names)))
    for index, name in enumerate(sheet.names):
        if (
            index in used
            or _NAMES_A_SITE.search(name)
            or not 18 <= sheet.raw(index).nunique() <= 24
        ):
            continue
        hours = {seconds_of(text) / HOUR for text in sheet.text(index).unique()}
        repeats = pd.DataFrame({each: sheet.raw(each) for each in [*keys, index]}).duplicated()
        if repeats.mean() < 0.02 and (hours <= set(range(24)) or hours <= set(range(1, 25))):
            sheet.notes.append(f"Took column {name!r} for the hour (columns= overrides).")
            return index
    return None


def drop_false_days(sheet: Sheet, date: list[int], values: list[int]) -> None:
    """Leave out rows for days such as 31 April, unless they have readings."""
    rows = beyond_the_month([sheet.raw(index) for index in date])
    for index in values:
        if rows.any():
            rows[rows] = np.isnan(mask_sentinels(sheet.numbers(sheet.raw(index), rows), "", []))
    if rows.any():
        sheet.notes.append(f"Left out {plural(int(rows.sum()), 'empty row')} past a month's end.")
        sheet.drop(rows)


def tell_of_flags(sheet: Sheet, columns: list[int]) -> None:
    """Warn of each unused column that is named as flags are, and marks some rows from the rest."""
    for index in columns:
        name, flags = sheet.names[index], sorted(sheet.text(index).unique())
        if 1 < len(flags) <= _MOST_FLAGS:
            sheet.doubts.append(
                f"Column {name!r} was not used, so readings count whichever of "
                f"{listing(map(repr, flags), _MOST_FLAGS)} they have. If it marks invalid ones, "
                f"give columns={{'flag': {name!r}}} and the good flags in valid= (tsexposure "
                "monitors --column flag=NAME --valid FLAG)."
            )


def check_distinct(
    sheet: Sheet,
    at: Roles,
    stamps: Stamps,
    ends: Stamps | None,
    values: list[int],
    valid: NDArray,
    used: list[int | None],
) -> None:
    """Many differing values for one period mean that an unread column tells them apart."""
    keys = {role: sheet.raw(at[role]) for role in _LABELS if at[role] is not None}
    keys |= {"day": stamps.dates, "time": stamps.seconds, "zone": stamps.offsets}
    if ends:
        keys["duration"] = seconds_between(stamps, ends)
    table = pd.DataFrame(keys)
    for index in values if table[valid].duplicated().any() else ():
        known = ~sheet.text(index, str.lower).isin(MISSING_NUMBER).to_numpy()
        rows = table.assign(value=sheet.raw(index))[valid & known]
        clashes = rows.duplicated(list(keys)).sum() - rows.duplicated().sum()
        if clashes > max(2, len(rows) / 50):
            unused = [name for index, name in enumerate(sheet.labels) if index not in used]
            raise DataError(
                f"{clashes:,} rows share their site, pollutant and time with another but differ in "
                "value. Name the column that tells them apart in columns= (--column), as the site, "
                "pollutant or time. If it marks kinds of value, such as hourly means and daily "
                "maxima, name it as the flag and keep one kind with valid= (--valid). "
                f"Unused columns: {listing(unused, 20) or 'none'}."
            )
