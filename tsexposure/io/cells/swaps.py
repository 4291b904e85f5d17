"""Dates that are all valid, and yet wrong: only their pattern gives the fault away."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError
from tsexposure.io.cells.columns import Place

_LEAST_DATES = 8  # that are out of place
_LEAST_MONTHS = 3
_MOST = 0.6
_DENSE = 4  # dates after the 12th, in a month that has any
_LONGER_PATH = 5  # times


def refuse_half_swapped(dates: NDArray, name: str, place: Place) -> None:
    """Refuse dates of which some have day and month exchanged. Exchanging them back would scatter
    true dates. These it puts in order, or closes up."""
    known = dates[~np.isnat(dates)]
    written = pd.unique(known.astype(np.int64)).astype("datetime64[D]")  # in the file's order
    months = written.astype("datetime64[M]")
    day, month = (written - months).astype(int), months.astype(int) % 12  # both from 0
    early = day < 12
    if early.all() or np.sum(early & (day != month)) < _LEAST_DATES:
        return
    mended_months = np.where(early, months - month + day, months)
    mended = np.where(early, mended_months.astype("datetime64[D]") + month, written)

    def path(days: NDArray) -> int:
        return int(np.abs(np.diff(days).astype(int)).sum())

    # Later days cannot be exchanged, so they show which months the series really has. The dates in
    # other months should then be just the ones that those months lack.
    real, sizes = np.unique(months[~early], return_counts=True)
    outside = ~np.isin(months, real)
    astray = outside & np.isin(mended_months, real) & ~np.isin(mended, written)
    closes_up = (
        astray.sum() >= max(_LEAST_DATES, _MOST * outside.sum())
        and len(np.unique(months[astray])) >= _LEAST_MONTHS
        and sizes.mean() >= _DENSE
    )
    if closes_up or path(written) > _LONGER_PATH * path(mended):
        at = int(np.argmax(astray if closes_up else written != mended))
        raise DataError(
            f"In {name}, day and month seem to have been swapped wherever the day is 12 or less: "
            f"{place(int(np.argmax(dates == written[at])))} has {written[at]}, where "
            f"{mended[at]} fits the rest. A spreadsheet does that when it expects the other order. "
            "Import the original again, with its dates as text. If the dates are right, say so "
            "with date_order='ymd' (--date-order ymd)."
        )


def year_doubt(dates: NDArray, labels: list[pd.Series], place: Place) -> str | None:
    """Return a warning, if December runs on into the January before it while the ``labels`` of the
    series stay the same."""
    months = dates.astype("datetime64[M]").astype(int)
    earliest = np.minimum.accumulate(months)
    jumps = (np.diff(months) == -11) & (months[1:] % 12 == 0) & (months[1:] < earliest[:-1])
    for at in np.flatnonzero(jumps).tolist():
        if all(str(each.iloc[at]) == str(each.iloc[at + 1]) for each in labels):
            return (
                f"The dates jump back a year at {place(at + 1)}, from {dates[at]} to "
                f"{dates[at + 1]}. If the year is a fiscal one, part of each has the wrong dates: "
                "write the calendar year in its place."
            )
    return None
