"""What a layout is given, and what it hands back."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError
from tsexposure.io.cells.calendars import DateOptions, read_stamps, stamps_from_parts
from tsexposure.io.cells.columns import (
    PLAIN_NUMBER,
    Place,
    distinct,
    row_number,
    to_numbers,
    without,
)
from tsexposure.io.cells.dates import Stamps, split_time
from tsexposure.io.cells.grid import Grid
from tsexposure.io.cells.numbers import NumberStyle
from tsexposure.io.cells.structure import column_names, data_cells, distinct_names, with_groups

HOUR, DAY = 3600, 86_400
_COORDINATES = ("longitude", "lon", "sitelongitude"), ("latitude", "lat", "sitelatitude")


def key(name: str) -> str:
    """Return a header without its case, spaces, punctuation or HTML tags."""
    return re.sub(r"</?su[bp]>|[\W_]", "", name.lower())


@dataclass(frozen=True)
class Block:
    """Readings that share a column. A label is one text for all rows, or a column.

    ``place`` tells apart the sites that share a name: "id" and an identifier, or coordinates.
    """

    value: pd.Series
    stamps: Stamps
    site: str | pd.Series
    pollutant: str | pd.Series
    unit: str | pd.Series
    instrument: str | pd.Series = ""
    ending: bool = False  # whether a stamp marks the end of its period
    duration: float | NDArray = np.nan  # seconds; NaN leaves it to the stamps' spacing
    rejected: dict[str, NDArray] = field(default_factory=dict)  # by reason
    place: str | pd.Series = ""
    aliases: tuple[pd.Series, ...] = ()  # other names by which a site may be chosen
    running: bool = False  # whether the periods overlap by design
    rank: int | NDArray = 0  # of readings for one period, only those of the least rank count
    summary: bool = False  # whether a value is the day's maximum that was asked for
    rows: NDArray | None = None  # if only some of the column's are meant


class Asked(Protocol):
    has_maxima: bool

    def __call__(self, pollutant: str, *, american: bool) -> str:
        """Return the statistic that is wanted of a pollutant."""


@dataclass(frozen=True)
class Options:
    decimal: str | None
    na_values: Collection[Any]
    dates: DateOptions
    statistic: Asked
    footer: int | None


class Sheet:
    """A download below its header. ``load`` names the columns that a layout will use."""

    def __init__(
        self, name: str, content: Grid | pd.DataFrame, header: int, options: Options
    ) -> None:
        self.stem = re.sub(
            r"(\.(csv|txt|tsv|xlsx?|ods|parquet|gz|bz2|xz|zip))+$", "", name, flags=re.I
        )
        self._content, self._header, self._options = content, header, options
        self.statistic = options.statistic
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.advising: Callable[[], AbstractContextManager[None]] = nullcontext
        self.place: Place = row_number
        self.titles: list[list[str]] = []
        if isinstance(content, pd.DataFrame):
            self.names = grouped = list(map(str, content.columns))
        else:
            self.names, self.titles = column_names(content, header), content.head[:header]
            grouped = with_groups(content, header, self.names)
        # What read_table calls the columns, where the header has two rows or repeats a name.
        self.labels = distinct_names(grouped)
        self.keys = [key(name) for name in self.names]
        self._columns: dict[int, pd.Series] = {}
        self._style: NumberStyle | None = None

    def find(self, *keys: str) -> int | None:
        """Return the position of the first of these columns that is present."""
        return next((self.keys.index(each) for each in keys if each in self.keys), None)

    def load(self, wanted: Sequence[int | None]) -> None:
        indices = [index for index in wanted if index is not None]
        indices += [index for index in self.coordinate_columns if index not in indices]
        content, options = self._content, self._options
        if isinstance(content, pd.DataFrame):
            self._columns = {i: content.iloc[:, i].reset_index(drop=True) for i in indices}
            return
        cells = data_cells(content, self._header, self.notes, wanted=indices, footer=options.footer)
        self._columns, self.place, self.advising = cells.columns, cells.place, cells.advising
        self._style = NumberStyle(
            cells.columns.values(),
            content.separator,
            options.decimal,
            options.na_values,
            self.notes,
        )

    def drop(self, rows: NDArray) -> None:
        kept, place = np.flatnonzero(~rows), self.place
        self._columns = {i: c.iloc[kept].reset_index(drop=True) for i, c in self._columns.items()}
        self.place = lambda at: place(kept[at])

    @property
    def coordinate_columns(self) -> list[int]:
        """The columns of longitude and latitude, if it has both. ``load`` always takes them."""
        found = [self.find(*names) for names in _COORDINATES]
        return [] if None in found else [index for index in found if index is not None]

    def coordinates(self, rows: NDArray) -> NDArray:
        """Return these rows' longitude and latitude, with NaN for what is no number."""
        found = np.full((len(rows), 2), np.nan)
        for at, index in enumerate(self.coordinate_columns):
            texts = (str(each).strip().replace(",", ".") for each in self.raw(index).iloc[rows])
            found[:, at] = [
                float(each) if PLAIN_NUMBER.fullmatch(each) else np.nan for each in texts
            ]
        return found

    def raw(self, index: int | None) -> pd.Series:
        assert index is not None, "a layout asks only for columns that it has recognised"
        return self._columns[index]

    def text(self, index: int | None, convert: Any = str) -> pd.Series:
        """Return a categorical column of text, with ``convert`` applied to each distinct value."""
        codes, uniques = distinct(self.raw(index))
        return from_codes(codes, [*(convert(_written(value)) for value in uniques), convert("")])

    def matches(self, index: int | None, pattern: str) -> NDArray:
        """Return which rows have the pattern in a column; none if there is no such column."""
        if index is None:
            return np.zeros(len(next(iter(self._columns.values()))), dtype=bool)
        column = self.text(index).cat
        found = [bool(re.search(pattern, text, re.I)) for text in column.categories]
        return np.array(found)[column.codes]

    def numbers(self, column: pd.Series, rows: NDArray | None = None) -> NDArray:
        """Return the chosen rows of a raw column, as floats."""
        positions = np.arange(len(column)) if rows is None else np.flatnonzero(rows)

        def place(at: int) -> str:
            return self.place(positions[at])

        chosen = column.iloc[positions]
        if self._style is not None:
            parsed = self._style.parse(compact(chosen), place)
            chosen = chosen if parsed is None else parsed
        else:
            chosen = without(chosen, self._options.na_values)
        return to_numbers(chosen, self.notes, place)

    def stamps(
        self, date: int | list[int] | None, time: int | None = None, *, order: str | None = None
    ) -> Stamps:
        """Return the rows' stamps. ``date`` is one column, or the year's, month's and day's.
        ``order`` is the publisher's, for dates that could be read either way."""
        stamps: Stamps | None
        if isinstance(date, list):
            column = self.raw(date[0])
            stamps = stamps_from_parts([self.raw(index) for index in date], self.place)
        else:
            column = self.raw(date)
            stamps = read_stamps(column, self._options.dates, self.place, order)
        if stamps is None:
            raise DataError(
                f"Column {column.name!r} holds numbers, not dates. Give date_origin= "
                "(--date-origin)."
            )
        self.notes.extend(stamps.notes)
        blank = np.isnat(stamps.dates)
        if time is not None:
            stamps = replace(stamps, seconds=self._times(time))
        if time is not None and blank.any():
            # A date that is written once a day holds for as long as the time goes forward.
            blank &= ~(np.diff(stamps.seconds, prepend=np.inf) > 0)
            stamps = replace(
                stamps, dates=pd.Series(stamps.dates).ffill().to_numpy("datetime64[D]")
            )
            self.notes.append(f"A blank in column {column.name!r} took the date above it.")
        if blank.any():
            where = self.place(int(blank.argmax()))
            raise DataError(f"In column {column.name!r}, {where} has no date.")
        return stamps

    def _times(self, time: int) -> NDArray:
        times = self.text(time).cat
        seconds = np.array([seconds_of(text) for text in times.categories])[times.codes]
        if np.isnan(seconds).any():
            at = int(np.isnan(seconds).argmax())
            raise DataError(
                f"In column {self.names[time]!r}, {self.place(at)} has "
                f"{times.categories[times.codes[at]]!r}, which is not a time of day."
            )
        return seconds


def _written(value: Any) -> str:
    return re.sub(r"^(\d+)\.0$", r"\1", str(value).strip())  # a code that was saved as a float


def seconds_of(text: str) -> float:
    """Return the seconds since midnight, for a time of day; NaN for anything else."""
    if match := re.fullmatch(r"(\d\d?)[.h](\d\d)\.(\d\d)|(\d\d)[.h](\d\d)", text):
        text = ":".join(filter(None, match.groups()))
    if text.isdecimal():
        hours, minutes = divmod(int(text), 100) if len(text) > 2 else (int(text), 0)
        return (
            hours * HOUR + 60 * minutes if minutes < 60 and (hours, minutes) <= (24, 0) else np.nan
        )
    if re.fullmatch(r"(1899-12-31|1900-01-01|01/01/1900)( 00:00(:00)?)?", text):
        return DAY  # what a spreadsheet makes of 24:00
    return split_time(f"day {text.lower()}")[1]


def seconds_between(starts: Stamps, ends: Stamps) -> NDArray:
    """Return the seconds from start to end, or NaN where the end is not after the start."""
    seconds = (ends.dates - starts.dates).astype(float) * DAY
    seconds += np.nan_to_num(ends.seconds) - np.nan_to_num(starts.seconds)
    seconds -= np.nan_to_num(ends.offsets - starts.offsets)
    return np.where(seconds > 0, seconds, np.nan)


def compact(column: pd.Series) -> pd.Series:
    """Return a categorical column without the categories that its rows do not use."""
    codes = column.cat.codes.to_numpy()
    used = np.bincount(codes, minlength=len(column.cat.categories)) > 0
    kept = pd.Categorical.from_codes((np.cumsum(used) - 1)[codes], column.cat.categories[used])
    return pd.Series(kept, name=column.name)


def from_codes(codes: NDArray, labels: list[str]) -> pd.Series:
    merged, categories = pd.factorize(np.array(labels, dtype=object))
    index = pd.Index(categories, dtype=object)
    merged = merged.astype(np.min_scalar_type(-len(labels)))
    return pd.Series(pd.Categorical.from_codes(merged[codes], index, validate=False))


def joined(*columns: pd.Series) -> pd.Series:
    """Return text columns written one after the other, each distinct combination once."""
    number = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        number = number * len(column.cat.categories) + column.cat.codes.to_numpy()
    codes, uniques = pd.factorize(number)
    example = np.empty(len(uniques), dtype=int)
    example[codes] = np.arange(len(codes))
    parts = [column.iloc[example].tolist() for column in columns]
    return from_codes(codes, ["".join(each) for each in zip(*parts, strict=True)])
