"""Finding a table's dates: as text, as numbers, or spread over year, month and day columns."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, OptionError, TsExposureWarning
from tsexposure.io.cells.columns import MISSING_NUMBER, Place, find_column, is_numeric
from tsexposure.io.cells.dates import Stamps, check_span, looks_like_date, packed_dates, parse_dates
from tsexposure.io.cells.grid import EXCEL_ORIGIN
from tsexposure.io.cells.structure import DATE_NAME
from tsexposure.io.cells.swaps import refuse_half_swapped, year_doubt

# From 1968 on. Smaller numbers are as likely to be R's, Stata's or SAS's days, or a plain count.
_SERIALS = (25_000, 80_000)
BIRTH = re.compile(r"birth|\bdob\b", re.I)
_PARTS = (
    r"year|yr|yyyy|yy|ano|año|jahr|年|년",
    r"month|mon|mo|mm|mes|monat|月|월",
    r"day|date|dd|dy|dom|dia|día|tag|日|일",
)


@dataclass(frozen=True)
class DateOptions:
    order: str | None = None
    format: str | None = None
    origin: str | None = None
    serials: str = EXCEL_ORIGIN  # the day that this file's spreadsheet dates count from


def holds_dates(column: pd.Series) -> bool:
    """Return whether most of a text column's first values are written as dates."""
    sample = [str(value).strip() for value in column.dropna().unique()[:60]]
    sample = [text for text in sample if text.lower() not in MISSING_NUMBER]
    dates = sum(not text.isdigit() and looks_like_date(text) for text in sample)
    return dates > len(sample) / 2


def read_stamps(
    column: pd.Series, options: DateOptions, place: Place, prefer: str | None = None
) -> Stamps | None:
    """Return the stamps of a column that is meant to hold dates. None if it holds plain day
    numbers."""
    stamps = _stamps(column, options, place, prefer)
    if stamps is not None and not (options.order or options.format):
        refuse_half_swapped(stamps.dates, f"column {column.name!r}", place)
    return stamps


def _stamps(
    column: pd.Series, options: DateOptions, place: Place, prefer: str | None
) -> Stamps | None:
    if column.dtype.kind != "M" and not options.format:
        numbers = column
        if not is_numeric(column):
            sample = [str(value) for value in column.dropna().unique()[:20] if value != ""]
            if all(re.fullmatch(r"-?\d+([.,]\d+)?", text) for text in sample):
                text = column.astype(object).map(str).str.replace(",", ".")
                numbers = pd.to_numeric(text, errors="coerce")
        if is_numeric(numbers) and not numbers.abs().max() > 10_000_000:
            return _from_numbers(numbers.to_numpy(float, na_value=np.nan), column, options, place)
    return parse_dates(
        column, order=options.order, date_format=options.format, place=place, prefer=prefer
    )


def _from_numbers(
    values: np.ndarray, column: pd.Series, options: DateOptions, place: Place
) -> Stamps | None:
    origin = options.origin
    notes: list[str] = []
    unknown = np.full(len(values), np.nan)
    if (
        origin is None
        and (dates := packed_dates(values, f"column {column.name!r}", notes)) is not None
    ):
        return Stamps(dates, unknown, unknown, tuple(notes))
    known = values[~np.isnan(values)]
    if origin is None and len(known) and _SERIALS[0] <= np.median(known) <= _SERIALS[1]:
        origin = options.serials
        notes.append(
            f"Numbers in column {column.name!r} were read as spreadsheet dates, counted from "
            f"{origin} (date_origin= overrides)."
        )
    if origin in (None, "none"):
        return None
    try:
        start = np.datetime64(origin, "D")
    except ValueError:
        raise OptionError(
            f"date_origin must be like '1960-01-01', or 'none'; found {origin!r}."
        ) from None
    for at in np.flatnonzero(np.isnan(values) & column.notna().to_numpy()).tolist():
        if str(column.iloc[at]).lower() not in MISSING_NUMBER:
            raise DataError(
                f"In column {column.name!r}, {place(at)} has {str(column.iloc[at])!r} among "
                "dates that are numbers. Write them all in one way."
            )
    days, seconds = np.divmod(np.round(np.nan_to_num(values) * 86_400), 86_400)
    dates = np.where(np.isnan(values), np.datetime64("NaT"), start + days.astype("timedelta64[D]"))
    return Stamps(dates, seconds, unknown, tuple(notes))


def convert_dates(
    frame: pd.DataFrame,
    date: str | Sequence[str] | None,
    options: DateOptions,
    place: Place,
    notes: list[str],
) -> None:
    """Turn the frame's date columns into datetimes. Only the main one can refuse the file, and
    not for a stray value if it was only guessed."""
    names = list(frame.columns)
    if isinstance(date, str) and date.count(",") == 2 and date not in names:
        date = date.split(",")
    parts = None if date is None or isinstance(date, str) else list(date)
    if parts is not None and len(parts) != 3:
        raise OptionError("date must name one column, or three: year, month and day.")
    written = [n for n in names if frame[n].dtype.kind == "M" or _written(frame[n])]
    named = [
        n for n in names if DATE_NAME.search(n) and (n in written or _dateish(frame[n], options))
    ]
    if isinstance(date, str):
        main = [find_column(names, date, any_case=True)]
    else:
        exact = [name for name in names if name.lower() == "date"]
        likely = [name for name in exact + named + written if not BIRTH.search(name)]
        main = [] if parts else likely[:1]
        if not parts and not (main and main[0] in written):
            parts = _date_parts(frame, notes)
            main = [] if parts else main

    asked = date or options.order or options.format
    for name in dict.fromkeys(main + named + written):
        own = options if name in main else DateOptions(options.order, serials=options.serials)
        try:
            stamps = read_stamps(frame[name], own, place)
            if stamps is not None:
                if name in main:
                    days = stamps.dates[~np.isnat(stamps.dates)].astype(np.int64)
                    check_span(days, True, f"column {name!r}")
                notes.extend(stamps.notes)
                frame[name] = _datetimes(stamps, name, notes)
        except DataError as problem:
            # A column that is no date as it is written cannot be taken for one later.
            guessed = not (asked or name.lower() == "date") and "is not a date" in str(problem)
            if name in main and not guessed:
                raise
            notes.append(f"Column {name!r} was left as it is written. {problem}")

    if parts:
        parts = [find_column(names, part, any_case=True) for part in parts]
        stamps = stamps_from_parts([frame[part] for part in parts], place)
        notes.extend(stamps.notes)
        check_span(stamps.dates.astype(np.int64), True, f"columns {', '.join(parts)}")
        # A series' name, unlike a weekday's, stays the same from most rows to the next.
        others = (frame[n] for n in names if n not in parts and not is_numeric(frame[n]))
        labels = [each for each in others if (each != each.shift()).mean() < 0.5]
        if doubt := year_doubt(stamps.dates, labels, place):
            notes.append(doubt)
            warnings.warn(doubt, TsExposureWarning, stacklevel=3)
        if parts[2].lower() == "date":
            frame["day of month"] = frame.pop(parts[2])
        frame["date"] = stamps.dates.astype("datetime64[s]")


def stamps_from_parts(parts: list[pd.Series], place: Place) -> Stamps:
    """Return the stamps from the columns of the year, the month and the day."""
    year, month, day = (each.astype(object).map(str).str.removesuffix(".0") for each in parts)
    joined = day + "-" + month + "-" + year.str.zfill(2)
    name = "-".join(str(each.name) for each in reversed(parts))
    return parse_dates(joined.rename(name), order="dmy", place=place)


def beyond_the_month(parts: list[pd.Series]) -> np.ndarray:
    """Return which rows have a day such as 31 April, as a grid of 31 days a month does."""
    year, month, day = (pd.to_numeric(each.astype(object), errors="coerce") for each in parts)
    first = pd.to_datetime({"year": year, "month": month, "day": 1}, errors="coerce")
    return ((day > first.dt.days_in_month) & (day <= 31)).to_numpy(copy=True)


def is_date_part(name: str) -> bool:
    return any(re.fullmatch(pattern, name, re.I) for pattern in _PARTS)


def part_columns(names: Sequence[str]) -> list[str] | None:
    """Return the columns named for the year, the month and the day, if all three are there."""
    found = [[name for name in names if re.fullmatch(pattern, name, re.I)] for pattern in _PARTS]
    return [each[0] for each in found] if all(found) else None


def _date_parts(frame: pd.DataFrame, notes: list[str]) -> list[str] | None:
    def may_serve(name: str) -> bool:
        """Return whether a column may serve for the dates. A column called day may be a count of
        days, or a weekday's name."""
        if not re.fullmatch(_PARTS[2], name, re.I):
            return True
        return pd.to_numeric(frame[name], errors="coerce").max() <= 31

    if parts := part_columns(list(filter(may_serve, frame.columns))):
        notes.append(f"Made the column 'date' from {', '.join(parts)} (date= overrides).")
    return parts


def _written(column: pd.Series) -> bool:
    if not is_numeric(column):
        return holds_dates(column)
    known = column.dropna()
    compact = len(known) >= 10 and known.between(19_000_101, 21_001_231).all()
    return bool(compact) and all(looks_like_date(str(value)) for value in known[:60])


def _dateish(column: pd.Series, options: DateOptions) -> bool:
    """Return whether a column with a date's name may hold dates in a form that needs the name as a
    hint."""
    if options.format or options.origin:
        return True
    if not is_numeric(column) or not column.notna().any():
        return False
    middle = column.median()
    return bool(_SERIALS[0] <= middle <= _SERIALS[1] or 19_000_101 <= middle <= 21_001_231)


def _datetimes(stamps: Stamps, name: str, notes: list[str]) -> np.ndarray:
    dates = stamps.dates.astype("datetime64[s]")
    seconds = np.nan_to_num(stamps.seconds)
    if not seconds.any():
        return dates
    if len(np.unique(dates)) == len(dates):
        notes.append(f"Column {name!r} has one row a day, so its times of day were left out.")
        return dates
    if (seconds == 86_400).any():
        notes.append(f"In column {name!r}, 24:00 became 23:59:59, to stay in the day that it ends.")
    return dates + np.minimum(seconds, 86_399).astype("timedelta64[s]")
