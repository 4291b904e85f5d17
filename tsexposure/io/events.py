"""Daily counts from a list of events."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, TsExposureWarning, plural
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.io.frames import as_pandas

_SEASON = 61  # days
_OVERDISPERSED = (
    0.8  # with a dispersion of 1.5, a day is as often empty as if its mean were so much
)
_HOLIDAYS = 0.05  # the share of days on which a clinic may be closed


def count_events(
    events: pd.DataFrame, *, date: str = "date", count: str = "count", by: str | None = None
) -> pd.DataFrame:
    """Return daily counts from a list with one row an event, with zero on the days that have none.

    The days run from the first event to the last; with ``by``, from each group's own.
    """
    events = as_pandas(events)
    notes = list(events.attrs.get("notes", []))
    if not len(events):
        raise DataError("The list of events has no rows.")
    if count.casefold() in [str(name).casefold() for name in events.columns]:
        raise DataError(
            f"The list of events has a column {count!r} already. Rows are counted, not summed; "
            "if each is one event, give the counts another name."
        )
    days, dated = day_numbers(events[find_column(events.columns, date)], notes)
    groups = pd.Series(0, events.index) if by is None else events[find_column(events.columns, by)]
    if groups.isna().any():
        raise DataError(
            f"In column {by!r}, row {groups.isna().to_numpy().argmax() + 1} is blank or "
            "NA. Give it another name."
        )
    frames, longest, doubts = [], (0, 0), []
    for group, own in pd.Series(days).groupby(groups.to_numpy()):
        counts = np.bincount(own - own.min())
        frame = pd.DataFrame(
            {date: day_values(own.min() + np.arange(len(counts)), dated), count: counts}
        )
        frames.append(frame if by is None else frame.assign(**{by: group}))
        if doubt := empty_days_doubt(own.to_numpy()):
            doubts.append(doubt if by is None else f"In {group}: {doubt}")
        eventful = np.flatnonzero(counts)
        gaps = np.diff(eventful, append=len(counts)) - 1
        # Chance seldom leaves a run of days that ought to have held 20 events.
        if gaps.max() * counts.mean() > 20:
            longest = max(longest, (gaps.max(), own.min() + eventful[gaps.argmax()] + 1))
    daily = pd.concat(frames, ignore_index=True)
    notes.append(
        f"Counted {plural(len(events), 'event')} from {day_label(days.min(), dated)} to "
        f"{day_label(days.max(), dated)}; days without any "
        f"({np.sum(daily[count] == 0):,}) are zeros."
    )
    if longest[0]:
        notes.append(
            f"No event falls in the {plural(longest[0], 'day')} from "
            f"{day_label(longest[1], dated)}. "
            "If records are missing or a date is mistyped, those zeros are wrong."
        )
    for doubt in doubts[:1]:
        notes.append(
            doubt
            + f" The same holds for {plural(len(doubts) - 1, 'other group')}." * (len(doubts) > 1)
        )
        warnings.warn(notes[-1], TsExposureWarning, stacklevel=2)
    daily.attrs["notes"] = notes
    return daily


def empty_days_doubt(days: NDArray) -> str | None:
    """Return a warning, if far more days have no event than the means of their season and their
    weekday allow."""
    counts = pd.Series(np.bincount(days - days.min()))
    by_weekday = counts.groupby(counts.index % 7).transform("mean") / counts.mean()
    means = counts.rolling(_SEASON, center=True, min_periods=1).mean() * by_weekday
    empty, expected = int((counts == 0).sum()), np.exp(-_OVERDISPERSED * means).sum()
    if empty - expected < max(_HOLIDAYS * len(counts), 5 + 4 * np.sqrt(expected)):
        return None
    return (
        f"{empty:,} of the {len(counts):,} days have no event, where the mean of "
        f"{counts.mean():.3g} a day allows about {expected:,.0f}. Records may be missing, or day "
        "and month may be swapped in some of the dates. Either makes those zeros wrong."
    )
