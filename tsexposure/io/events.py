"""Daily counts from a list of events."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, plural
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_label, day_numbers, day_values


def count_events(
    events: pd.DataFrame, *, date: str = "date", count: str = "count", by: str | None = None
) -> pd.DataFrame:
    """Return daily counts from a list with one row an event, with zero on the days that have none.

    The days run from the first event to the last; with ``by``, from each group's own.
    """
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
    frames, longest = [], (0, 0)
    for group, own in pd.Series(days).groupby(groups.to_numpy()):
        counts = np.bincount(own - own.min())
        frame = pd.DataFrame(
            {date: day_values(own.min() + np.arange(len(counts)), dated), count: counts}
        )
        frames.append(frame if by is None else frame.assign(**{by: group}))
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
    daily.attrs["notes"] = notes
    return daily
