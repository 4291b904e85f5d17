"""Matched sets of case and control days, from a list of events."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, TsExposureWarning, check_whole, plural
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.io.events import empty_days_doubt
from tsexposure.io.frames import as_pandas

SET, CASE = "set", "case"
_WEEKS = 7 * np.arange(-4, 5)  # the furthest that a day of the same month and weekday can lie
_MOST_LAGS = 365
_BY_CHANCE = 5  # events that a run of days would be expected to hold, and yet has none


def matched_days(events: pd.DataFrame, *, date: str = "date", lags: int = 0) -> pd.DataFrame:
    """Return a set of days for each event: its own, and the others of its month and weekday.

    Parameters
    ----------
    events
        One row for each event, such as an admission. Its other columns are copied to all of its
        set's rows, so that they can join an exposure or modify its effect.
    date
        The column of the events' dates.
    lags
        Adds so many days before each day, with a blank ``case``. They are there to be given their
        exposures, so that the model can take its lags by date.

    Returns
    -------
    DataFrame
        ``set`` numbers the events from 1, and ``case`` is 1 on an event's day and 0 on a control
        day. Fit it with ``series="set"``.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> tx.matched_days(pd.DataFrame({"date": ["2021-02-10"], "age": [71]}))
       set       date  case  age
    0    1 2021-02-03     0   71
    1    1 2021-02-10     1   71
    2    1 2021-02-17     0   71
    3    1 2021-02-24     0   71
    """
    events = as_pandas(events)
    lags = check_whole("lags", lags, 0, _MOST_LAGS)
    if not isinstance(events, pd.DataFrame) or not len(events):
        raise DataError("The list of events must be a DataFrame with a row for each event.")
    for name in {SET, CASE}.intersection(events.columns):
        raise DataError(f"The list of events has a column {name!r} already. Give it another name.")
    notes = list(events.attrs.get("notes", []))
    days, dated = day_numbers(events[find_column(events.columns, date)], notes)
    if not dated:
        raise DataError(f"Control days go by the calendar, but column {date!r} holds day numbers.")

    # Events on one day have the same set, so each such set is made once.
    distinct, which = np.unique(days, return_inverse=True)
    months = (distinct[:, None] + _WEEKS).astype("datetime64[D]").astype("datetime64[M]")
    matched = months == months[:, _WEEKS == 0]
    offsets = np.arange(_WEEKS[0] - lags, _WEEKS[-1] + 1)
    reaches = (offsets <= _WEEKS[:, None]) & (offsets >= _WEEKS[:, None] - lags)
    event, at = np.nonzero((matched @ reaches)[which])
    case = (offsets[at] == 0).astype(int)
    if lags:
        case = np.where((matched @ (offsets == _WEEKS[:, None]))[which[event], at], case, np.nan)
    own = {SET: event + 1, date: day_values(days[event] + offsets[at], True), CASE: case}
    others = events.drop(columns=date).take(event).reset_index(drop=True)
    sets = pd.concat([pd.DataFrame(own), others], axis=1)
    controls = int(matched[which].sum()) - len(days)
    notes.append(
        f"Matched {plural(len(days), 'event')} with {plural(controls, 'control day')} of the same "
        "month and weekday."
    )
    outside = np.unique((distinct[:, None] + _WEEKS)[matched])
    outside = outside[(outside < days.min()) | (outside > days.max())]
    if len(outside) * len(days) / (np.ptp(days) + 1) > _BY_CHANCE:
        notes.append(
            f"The events run from {day_label(days.min(), True)} to {day_label(days.max(), True)}, "
            f"and control days fall on {plural(len(outside), 'date')} beyond that. If no event "
            "could have been recorded then, leave out those days or the months that hold them."
        )
    if doubt := empty_days_doubt(days):
        notes.append(doubt)
        warnings.warn(doubt, TsExposureWarning, stacklevel=2)
    sets.attrs = {**events.attrs, "notes": notes}
    return sets
