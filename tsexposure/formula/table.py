"""A user's DataFrame, each column cleaned when a model first asks for it."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, attempt, plural
from tsexposure.io.cells import codes
from tsexposure.io.cells import columns as cleaning
from tsexposure.io.cells.dates import Stamps, day_label, day_numbers, day_values, parse_dates
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.cells.suppressed import settle_zeros, split_ranges


def require_frame(frame: object) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "The data must be a table, such as a pandas or polars DataFrame; found "
            f"{type(frame).__name__}. tx.read_table(path) reads one from a file."
        )
    if not len(frame):
        raise DataError("The table has no rows.")
    return frame


def own_copy(frame: object) -> pd.DataFrame:
    """Return a table that later changes to the user's cannot reach. From version 3, pandas itself
    copies a column when it is changed."""
    return require_frame(frame).copy(deep=int(pd.__version__.partition(".")[0]) < 3)


def with_date_column(data: pd.DataFrame, date: str) -> pd.DataFrame:
    """Return the table with its dates as a column. The dates may be the table's index."""
    index = require_frame(data).index
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and date == "date"
    if date not in data.columns and (index.name == date or dated):
        return data.rename_axis(date).reset_index()
    cleaning.find_column(data.columns, date)
    return data


def hourly_words(dates: pd.Series, rows: Array) -> str | None:
    """Return what to say of two rows on one day, if they differ in their time of day."""
    stamps = None if cleaning.is_numeric(dates) else attempt(lambda: parse_dates(dates.iloc[rows]))
    if not isinstance(stamps, Stamps) or not abs(np.diff(stamps.seconds)[0]) > 0:
        return None
    return (
        "The rows are hourly, or at other times of day, and the model is for whole days. Sum the "
        "counts by day, and average the readings, as tx.read_monitors (tsexposure monitors) does. "
        "If each row is one event, use tx.count_events or tx.matched_days (--events)."
    )


def _require_name(name: object) -> None:
    if not isinstance(name, Hashable):
        raise OptionError(f"Give one column by its name; found a {type(name).__name__}.")


def _as_counts(values: Array, masked: Array) -> Array:
    """Return counts without their codes. A negative one stays, as it may hide a small count."""
    return np.where((values < 0) & (values != codes.R_NA), values, masked)


class Lookup(NamedTuple):
    """The rows that hold some days. Where a day was not ``found``, its row means nothing."""

    rows: Array
    found: Array


class DataTable:
    """Rows in their own order. ``used`` holds the columns that were read.

    ``labels`` is a column that names the rows in messages. ``doubts`` are the notes that a model
    should warn of if it uses their column.
    """

    date: str | None = None
    stacked = False
    in_order = True  # whether the rows are in the user's own order
    lag_columns: str | None = None
    numbering: Array | None = None  # each row's position in a larger table that it came from

    def __init__(self, frame: pd.DataFrame, labels: str | None = None) -> None:
        self.notes: list[str] = []
        self.doubts: dict[str, str] = {}
        self.used: dict[str, pd.Series] = {}
        self.columns = list(frame.columns)
        self.index = frame.index
        self.order: Array = np.arange(len(frame))
        self._frame = frame
        self._labels = None if labels is None else self.raw(labels)
        self._numbers: dict[str, Array] = {}
        self._bounds: dict[str, tuple[Array, Array]] = {}
        self._examined: set[str] = set()
        self._variables: dict[tuple[str, bool], pd.Series] = {}

    def __len__(self) -> int:
        return len(self.order)

    def label(self, row: int) -> str:
        return cleaning.row_number(row) if self._labels is None else str(self._labels.iloc[row])

    def place(self, row: int) -> str:
        """Return where a row of this table stands in the user's."""
        at = self.order[row] if self.numbering is None else self.numbering[row]
        number, label = cleaning.row_number(at), self.label(row)
        return number if number == label else f"{number} ({label})"

    def rows_before(self, lag: int) -> Lookup:
        raise OptionError("lags need a daily series")

    def lag_column(self, name: str, lag: int) -> str:
        raise OptionError("this table has no columns of lags")

    def raw(self, name: str) -> pd.Series:
        _require_name(name)
        if name not in self.used:
            self.used[name] = self._frame[cleaning.find_column(self.columns, name)]
        return self.used[name]

    def is_blank(self, name: str) -> Array:
        """Return which rows have no value in a column, which is not thereby used."""
        if name not in self._frame:  # it is the index, or its lags are columns
            return np.zeros(len(self), dtype=bool)
        blank = self._frame[cleaning.find_column(self.columns, name)].isna().to_numpy()
        return blank if self.in_order else blank[self.order]

    def _sorted(self, name: str) -> pd.Series:
        values = self.raw(name).array
        return pd.Series(values if self.in_order else values.take(self.order), name=name)

    def numbers(self, name: str, role: str = "covariate") -> Array:
        """Return a numeric column. A count keeps its negative values, for the model to refuse."""
        _require_name(name)
        values = self._cleaned(name, role)
        if name not in self._examined:
            self._examined.add(name)
            if suspects := self._suspects(values):
                remedy = "make it NaN, or name it in read_table's na_values= (--na-value)"
                self.doubt(name, codes.suspicion(suspects, f"Column {name!r}", remedy))
        return values

    def _suspects(self, values: Array) -> dict[float, int]:
        return codes.suspected_codes(values)

    def doubt(self, name: str, text: str) -> None:
        if name not in self.doubts:
            self.doubts[name] = text
            self.notes.append(text)

    def _cleaned(self, name: str, role: str) -> Array:
        if name not in self._numbers:
            values = self._parsed(self.raw(name), cleaning.IF_MISSING)
            masked = codes.mask_sentinels(
                values, name, self.notes, concentration=role == "exposure"
            )
            if role == "exposure":
                codes.refuse_far_negatives(masked, name, self.place)
            self._numbers[name] = _as_counts(values, masked) if role == "count" else masked
        return self._numbers[name]

    def _parsed(self, column: pd.Series, advice: str) -> Array:
        def place(at: int) -> str:
            return self.place(int(np.argmax(self.order == at)))

        text = advice == cleaning.IF_MISSING and not cleaning.is_numeric(column)
        if text and not np.isnan(split_ranges(column)[0]).all():
            advice = "A range can be fitted only in the counts, as a column by itself."
        values = cleaning.to_numbers(column, self.notes, place, advice)
        return values if self.in_order else values[self.order]

    def bounds(self, name: str) -> tuple[Array, Array]:
        """Return the least and the greatest values of a column of counts. They differ where a count
        is suppressed."""
        raw = self.raw(name)
        if cleaning.is_numeric(raw):
            return (self.numbers(name, "count"),) * 2
        if name not in self._bounds:
            low, high = split_ranges(raw)
            ranged = ~np.isnan(low)
            values = self._parsed(raw.astype(object).mask(ranged), cleaning.IF_SUPPRESSED)
            if not ranged.any():
                self._bounds[name] = (self.numbers(name, "count"),) * 2
                return self._bounds[name]
            values = _as_counts(values, codes.mask_sentinels(values, name, self.notes))
            low = settle_zeros(raw, low, high, values, self.notes)
            low, high = (
                np.where(ranged[self.order], each[self.order], values) for each in (low, high)
            )
            self._bounds[name] = low, high
        return self._bounds[name]

    def variable(self, name: str, *, as_labels: bool = False) -> pd.Series:
        """Return a column as a formula sees it: numbers, dates, or categories."""
        key = (name, as_labels)
        if key not in self._variables:
            self._variables[key] = self._variable(name, as_labels)
        return self._variables[key]

    def _variable(self, name: str, as_labels: bool) -> pd.Series:
        raw = self.raw(name)
        if raw.dtype.kind in "Mb" or isinstance(raw.dtype, pd.CategoricalDtype):
            return self._sorted(name)
        if not cleaning.is_numeric(raw):
            if pd.api.types.infer_dtype(raw) == "boolean":
                return self._sorted(name).astype("boolean")
            values, strange, _ = cleaning.sift_numbers(raw)
            # Mostly numbers means a numeric column with a fault, not one level for each value.
            if strange.any() and (as_labels or np.isfinite(values).sum() < strange.sum()):
                text = self._sorted(name).astype(object).map(str).str.strip()
                return text.mask(
                    text.str.lower().isin(cleaning.MISSING_TEXT) | self._sorted(name).isna()
                )
        # Labels are not quantities, so none of them is far from the others.
        values = self._cleaned(name, "covariate") if as_labels else self.numbers(name)
        return pd.Series(values, name=name, copy=False)


class DailyTable(DataTable):
    """Rows in date order, one a day."""

    def __init__(self, frame: pd.DataFrame, date: str) -> None:
        super().__init__(frame)
        self.date = date
        index = frame.index
        dated_index = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and date == "date"
        if date not in self.columns and (index.name == date or dated_index):
            self.columns.append(date)
            self.used[date] = pd.Series(index, name=date)

        days, self.dated = day_numbers(self.raw(date), self.notes)
        self.order, self.in_order = np.argsort(days, kind="stable"), False
        self.days: Array = days[self.order]
        self.positions: Array = self.days - self.days[0]
        self.span = int(self.positions[-1]) + 1
        repeats = np.flatnonzero(np.diff(self.days) == 0)
        if len(repeats):
            rows = self.order[repeats[0] : repeats[0] + 2]
            remedy = hourly_words(self.raw(date), rows) or (
                "One series has one row a day. For areas, age groups or matched sets that share an "
                "effect, name their column in series= (--series). For large cities that each have "
                "their own, give by= (--by), as in tx.fit_many; to compare age or sex groups, "
                "tx.compare with subgroup= (--subgroup); and for one row per admission, "
                "tx.count_events (--events)."
            )
            raise DataError(
                f"{self.label(repeats[0])} appears more than once in column {date!r} (rows "
                f"{rows[0] + 1} and {rows[1] + 1}; {plural(len(repeats), 'repeat')} in all). "
                + remedy
            )

    @cached_property
    def spacing(self) -> Spacing | None:
        """How far apart the rows are, if they come by the week, the month or the like."""
        return Spacing.of(self.days) if self.dated and self.span > len(self) else None

    @property
    def step(self) -> int:
        """The usual number of days from one row to the next."""
        return self.spacing.step if self.spacing else 1

    @property
    def period(self) -> str:
        """What one row is called."""
        return self.spacing.period if self.spacing else "day"

    def label(self, row: int) -> str:
        return day_label(self.days[row], self.dated)

    def labels(self) -> list[str]:
        if self.dated:
            return self.days.astype("datetime64[D]").astype(str).tolist()
        return [self.label(row) for row in range(len(self))]

    def calendar_index(self, days: Array) -> pd.Index:
        return pd.Index(day_values(days, self.dated), name=self.date)

    def spread(self, values: Array) -> Array:
        """Return rows laid out on the whole calendar, NaN on absent days."""
        out = np.full(self.span, np.nan)
        out[self.positions] = values
        return out

    def rows_at(self, positions: Array) -> Lookup:
        """Return the rows at these positions on the calendar."""
        rows = np.minimum(np.searchsorted(self.positions, positions), len(self) - 1)
        return Lookup(rows, self.positions[rows] == positions)

    def rows_before(self, lag: int) -> Lookup:
        """Return each row's row ``lag`` calendar days earlier."""
        return self.rows_at(self.positions - lag)

    def _variable(self, name: str, as_labels: bool) -> pd.Series:
        if name == self.date:
            return pd.Series(self.calendar_index(self.days))
        return super()._variable(name, as_labels)
