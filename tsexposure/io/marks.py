"""``mark_suppressed``: what a mark, a blank or an absent row stands for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, OptionError, as_list, listing, plural
from tsexposure.io.cells.columns import MISSING_TEXT, find_column, marker_notes
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.cells.suppressed import count_range
from tsexposure.io.frames import as_pandas
from tsexposure.io.merging import labels_of

ABSENT = "absent"
_SHOWS_IT = 5  # repeats of a date or a series, all of one value, which show that it has only one


def mark_suppressed(
    data: pd.DataFrame,
    count: str,
    marks: Mapping[str, str | int],
    *,
    series: str | Sequence[str] = (),
    date: str = "date",
    rows: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return the table with a zero or a range for each mark, blank or absent row.

    Models fit ranges such as ``"<5"`` and ``"1-4"`` as censored counts, and need no help with
    those. Other marks do not say what they stand for.

    Parameters
    ----------
    count
        The column of counts.
    marks
        Each mark's range, or 0. The mark ``""`` is a blank, and all else that was read as missing.
        The mark ``"absent"`` is a row that the table lacks, which is then added.
    series, date
        For absent rows, the columns that tell the rows apart. Each series gets every day.
    rows
        Or a table of all the rows that there should be, such as every area with its people and
        its exposure. It is matched by ``series``, and by ``date`` if both have it.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> data = pd.DataFrame({"cases": [12, "*", 0, None]})
    >>> list(tx.mark_suppressed(data, "cases", {"*": "1-4", "": "5-9"})["cases"])
    [12, '1-4', 0, '5-9']
    >>> data = pd.DataFrame({"date": [1, 2, 4], "cases": [2, 1, 3]})
    >>> list(tx.mark_suppressed(data, "cases", {"absent": 0})["cases"])
    [2, 1, 0, 3]
    """
    data, rows = map(as_pandas, (data, rows))
    if not isinstance(data, pd.DataFrame) or not isinstance(marks, Mapping):
        raise OptionError("Give a DataFrame, its column of counts, and marks like {'*': '1-4'}.")
    column = data[find_column(data.columns, count)].astype(object)
    texts = column.map(lambda each: "" if pd.isna(each) else str(each).strip().removesuffix(".0"))
    texts = texts.mask(texts.str.lower().isin(MISSING_TEXT), "")
    stale = f"Column {count!r} holds numbers but for"
    notes = [note for note in data.attrs.get("notes", []) if not note.startswith(stale)]
    absent = None
    for given, meaning in marks.items():
        mark, value = str(given).strip(), 0 if str(meaning).strip() == "0" else meaning
        if value != 0 and count_range(value) is None:
            raise OptionError(
                f"A suppressed count's range is like '1-4' or '<5', or is 0; found {meaning!r}."
            )
        own = texts == mark
        if mark == ABSENT and not own.any():
            absent = value
            continue
        if (told := marker_notes(count, [mark])) and told[0] in notes and "" not in marks:
            notes.remove(told[0])
            own = own if own.any() else texts == ""
            notes.append(
                f"In column {count!r}, {mark!r} stands for {value} in "
                f"{plural(int(own.sum()), 'row')}, which are all that were read as missing. To "
                "keep it apart from blanks, give read_table keep_marks=."
            )
        if not own.any():
            raise DataError(
                f"No row of column {count!r} has {given!r}. A mark that is read as missing, such "
                "as a dash or -99, counts as a blank, unless read_table is given keep_marks=."
            )
        column = column.mask(own, value)
    marked = data.assign(**{count: column})
    if absent is not None:
        keys = [find_column(data.columns, name) for name in as_list(series)]
        marked = _completed(marked, count, absent, keys, date, rows, notes)
    elif rows is not None:
        raise OptionError("rows= is for the mark 'absent', as in {'absent': 0}.")
    marked[count] = marked[count].infer_objects()
    marked.attrs = {**data.attrs, "notes": notes}
    return marked


def _completed(
    data: pd.DataFrame,
    count: str,
    value: str | int,
    series: list[str],
    date: str,
    rows: pd.DataFrame | None,
    notes: list[str],
) -> pd.DataFrame:
    """Return the table with the rows that it lacks, and with their values where those are known."""
    timed = date in data.columns and (rows is None or date in rows.columns)
    if not (timed or (rows is not None and series)):
        raise OptionError(
            "To know which rows are absent, name the column of dates; or give a table of all the "
            "areas in rows= (--all-rows), and the columns to match it by in series= (--area)."
        )
    period = ""
    if timed:
        days, dated = day_numbers(data[date], notes)
        data = data.assign(**{date: day_values(days, dated)})
        period = f", from {day_label(days.min(), dated)} to {day_label(days.max(), dated)}"
    if rows is None:
        rows = pd.DataFrame({date: day_values(_calendar(days, dated, notes), dated)})
        rows = data[series].drop_duplicates().merge(rows, how="cross") if series else rows
    elif timed:
        rows, period = rows.assign(**{date: day_values(*day_numbers(rows[date], notes))}), ""
    keys = [*series, *[date] * timed]
    ours, theirs = (
        pd.MultiIndex.from_arrays([labels_of(each[find_column(each.columns, k)]) for k in keys])
        for each in (data, rows)
    )
    for name, index in (("The table", ours), ("The table of all rows", theirs)):
        if not index.is_unique:
            raise DataError(
                f"{name} has several rows for {listing(index[index.duplicated().argmax()])}. To "
                "know which are absent, name each column that tells them apart in series= "
                "(--series)."
            )
    if (unknown := ~ours.isin(theirs)).any():
        raise DataError(f"The table of all rows lacks {listing(ours[unknown.argmax()])}.")
    at = ours.get_indexer(theirs)
    added, given = at < 0, rows.reset_index(drop=True).drop(columns=count, errors="ignore")
    whole = data.reset_index(drop=True).reindex(at).reset_index(drop=True)
    for name in given.columns:
        whole[name] = (
            whole[name].where(~added, given[name])
            if name in data and name not in keys
            else given[name]
        )
    whole[count] = whole[count].mask(added, value)
    others = [name for name in data.columns if name != count and name not in given.columns]
    for name in others:
        for by in ([date] * timed, *([each] for each in series), series):
            whole[name] = _filled(whole, name, by, added)
    notes.append(f"Added {plural(int(added.sum()), 'absent row')} with {count} {value}{period}.")
    if filled := [name for name in others if whole[name][added].notna().any()]:
        notes[-1] += f" They took {listing(filled)} from the rows of their date or their series."
    if lacking := [name for name in others if whole[name][added].isna().any()]:
        notes[-1] += f" Some have no value for {listing(lacking)}."
    return whole


def _calendar(days: np.ndarray, dated: bool, notes: list[str]) -> np.ndarray:
    """Return every day of the period, but for the weekdays and the months that never occur."""
    if dated and (spacing := Spacing.of(days)) and spacing.step > 7:
        raise DataError(f"The rows are {spacing} apart, so give all of their dates in rows=.")
    every = np.arange(days.min(), days.max() + 1)
    if not dated:
        return every
    months = every.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    kept = np.isin(every % 7, days % 7) & np.isin(months, months[days - days.min()])
    if not kept.all():
        notes.append("Weekdays and months of the year that have no row at all were given none.")
    return every[kept]


def _filled(whole: pd.DataFrame, name: str, by: list[str], added: np.ndarray) -> pd.Series:
    """Return a column whose added rows have their group's value, if no group has two."""
    groups = whole[name].groupby(
        [whole[each] for each in by] or np.zeros(len(whole)), observed=True
    )
    if groups.nunique().max() > 1 or (groups.count() - 1).clip(0).sum() < _SHOWS_IT:
        return whole[name]
    return whole[name].where(~added, groups.transform("first"))
