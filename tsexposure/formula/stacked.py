"""A table that holds many series, or many matched sets, one under another."""

from __future__ import annotations

import copy
import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, plural
from tsexposure.formula.table import DataTable, Lookup, hourly_words, with_date_column
from tsexposure.io.cells.columns import find_column, row_number
from tsexposure.io.cells.dates import day_label, day_values, repeated_day_numbers
from tsexposure.io.cells.spacing import Spacing

MOST_ROWS = 50_000_000


class StackedTable(DataTable):
    """Rows by series, and within each by date. ``series`` numbers them from 0.

    Matched sets need no dates. Such a table is not ``timed``, and its ``days`` only number each
    set's rows. With ``lag_columns``, each row holds its own lags.
    """

    stacked = True

    def __init__(
        self, frame: pd.DataFrame, date: str, series: Sequence[str], lag_columns: str | None
    ) -> None:
        if len(frame) > MOST_ROWS:
            raise DataError(
                f"The table has {len(frame):,} rows, and the limit is {MOST_ROWS:,}. Give the "
                "model a folder of Parquet files instead, with each series wholly in one of them."
            )
        dated_index = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        optional = date == "date" and not (dated_index or frame.index.name == date)
        self.timed = bool(date) and (date in frame.columns or not optional)
        super().__init__(with_date_column(frame, date) if self.timed else frame)
        self.index, self.date = frame.index, date if self.timed else None
        self._whole: tuple[StackedTable, Array | slice] | None = None
        self._coded: dict[tuple[str, Hashable], Array] = {}
        self.series_columns, self.lag_columns = list(series), lag_columns
        self._own_lags = own_lags(self.columns, lag_columns) if lag_columns else {}
        self.columns += [name for name in self._own_lags if name not in self.columns]

        codes = self._series_codes()
        if self.timed:
            days, self.dated = repeated_day_numbers(self.raw(date), self.notes)
        else:
            days, self.dated = pd.Series(codes).groupby(codes).cumcount().to_numpy(), False
        self.first_day, self.span = int(days.min()), int(np.ptp(days)) + 1
        keys = codes * self.span + (days - self.first_day)
        if not (keys[1:] > keys[:-1]).all():
            self.order = np.argsort(keys, kind="stable")
            codes, days, keys = codes[self.order], days[self.order], keys[self.order]
            self.in_order = False
        self.series, self.days, self._keys = codes, days, keys
        if not self.in_order and len(repeats := np.flatnonzero(keys[1:] == keys[:-1])):
            raise self._repeated(repeats)

    def _series_codes(self) -> Array:
        codes = np.zeros(len(self), dtype=np.int64)
        for name in self.series_columns:
            own, labels = pd.factorize(self.raw(name))
            if labels.dtype.kind == "O" or isinstance(labels, pd.CategoricalIndex):
                text = pd.Series(np.asarray(labels, dtype=object)).astype(str)
                blank = np.flatnonzero(text.str.strip() == "")
                own = np.where(np.isin(own, blank), -1, own) if len(blank) else own
            if own.min() < 0:
                raise DataError(
                    f"In column {name!r}, {row_number(int(own.argmin()))} is blank, so it belongs "
                    "to no series. Name its series, or remove the row."
                )
            first = name == self.series_columns[0]
            codes = own.astype(np.int64) if first else pd.factorize(codes * len(labels) + own)[0]
        return codes

    def _repeated(self, repeats: Array) -> DataError:
        rows = self.order[repeats[0] : repeats[0] + 2]
        remedy = hourly_words(self.raw(str(self.date)), rows) or (
            "Each series needs one row a day. If another column tells such rows apart, as an age "
            "group does, add it to series= (--series)."
        )
        return DataError(
            f"{self.label(repeats[0])} appears more than once (rows {rows[0] + 1} and "
            f"{rows[1] + 1}; {plural(len(repeats), 'repeat')} in all). {remedy}"
        )

    def take(self, rows: Array | slice) -> StackedTable:
        """Return these rows, whose columns are cleaned as the whole table's are. Their lags hold
        only if they are whole series."""
        part = copy.copy(self)
        part._whole, part._variables = (self, rows), {}
        part.order, part.series = self.order[rows], self.series[rows]
        part.days, part._keys = self.days[rows], self._keys[rows]
        return part

    def in_pieces(self, rows: int) -> list[StackedTable]:
        """Return the table cut between series, into pieces of about so many rows."""
        count = max(round(len(self) / rows), 1)
        middles = self.series[(np.arange(1, count) * len(self)) // count]
        cuts = np.unique([0, *np.searchsorted(self.series, middles), len(self)])
        return [self.take(slice(*ends)) for ends in itertools.pairwise(cuts)]

    def raw(self, name: str) -> pd.Series:
        if self.has_only_lags(name):
            return super().raw(self.lag_column(name, 0)).rename(name)
        return super().raw(name)

    def numbers(self, name: str, role: str = "covariate") -> Array:
        if self._whole is None:
            return super().numbers(name, role)
        return self._whole[0].numbers(name, role)[self._whole[1]]

    def _suspects(self, values: Array) -> dict[float, int]:
        # One extreme reading recurs in every series that shares its monitor, and is no code for it.
        suspects = super()._suspects(values)
        if not (suspects and self.timed):
            return suspects
        once = ~pd.Index(self.days + 1j * np.nan_to_num(values, nan=0.5)).duplicated()
        return {
            each: suspects[each] for each in super()._suspects(values[once]) if each in suspects
        }

    def _parsed(self, column: pd.Series, advice: str) -> Array:
        # A long table's columns are not copied where there is nothing in them to change.
        if self.in_order and column.dtype == float and np.isfinite(column.to_numpy().sum()):
            return column.to_numpy()
        return super()._parsed(column, advice)

    def bounds(self, name: str) -> tuple[Array, Array]:
        if self._whole is None:
            return super().bounds(name)
        low, high = self._whole[0].bounds(name)
        own = low[self._whole[1]]
        return own, own if low is high else high[self._whole[1]]

    def _variable(self, name: str, as_labels: bool) -> pd.Series:
        if name == self.date:
            return pd.Series(day_values(self.days, self.dated), name=name)
        if self._whole is None:
            return super()._variable(name, as_labels)
        whole = self._whole[0].variable(name, as_labels=as_labels)
        values = whole.to_numpy() if whole.dtype == float else whole.array  # which is quicker
        return pd.Series(values[self._whole[1]], name=name, copy=False)

    def coded(self, name: str, key: Hashable, code: Callable[[pd.Index], Array]) -> Array:
        """Return a number for each row, from the column's distinct labels. The ``key`` stands for
        the way of numbering, so that a table's pieces share the work."""
        if self._whole:
            return self._whole[0].coded(name, key, code)[self._whole[1]]
        if (name, key) not in self._coded:
            if [name] == self.series_columns:
                firsts = np.flatnonzero(np.diff(self.series, prepend=-1))
                own, labels = self.series, pd.Index(self.series_names(firsts))
            else:
                own, labels = pd.factorize(self._sorted(name), use_na_sentinel=False)
            self._coded[name, key] = code(labels)[own]
        return self._coded[name, key]

    def lag_column(self, name: str, lag: int) -> str:
        """Return the column that holds this one's values at a lag."""
        own = self._own_lags.get(name, {})
        if lag in own or (not lag and name in self._frame.columns):
            return own.get(lag, name)
        wanted = str(self.lag_columns).format(column=name, lag=lag)
        if not own:
            find_column(self.columns, wanted)
        raise DataError(
            f"There is no column {wanted!r}, which lag_columns= (--lag-columns) names for lag "
            f"{lag} of {name!r}. The table has its lags {', '.join(map(str, sorted(own)))}."
        )

    def has_only_lags(self, name: str) -> bool:
        """Return whether a name stands for columns of lags, and is no column itself."""
        return name in self._own_lags and name not in self._frame.columns

    def rows_before(self, lag: int, chosen: Array | None = None) -> Lookup:
        """Return, for these rows or for all, the row ``lag`` days earlier in the same series."""
        if lag and not self.timed:
            raise OptionError(
                "Lags need a column of dates, named by date= (--date). If each row holds its own "
                'lags, give lag_columns= (--lag-columns), as in "{column}_lag{lag}".'
            )
        chosen = np.arange(len(self)) if chosen is None else chosen
        wanted, position = self._keys[chosen] - lag, self.days[chosen] - self.first_day - lag
        rows = np.clip(chosen - lag, 0, len(self) - 1)  # as it is without gaps
        missed = np.flatnonzero(self._keys[rows] != wanted)
        rows[missed] = np.minimum(np.searchsorted(self._keys, wanted[missed]), len(self) - 1)
        return Lookup(rows, (self._keys[rows] == wanted) & (position >= 0) & (position < self.span))

    def series_names(self, rows: Array) -> Array:
        """Return the series of these rows, as a user knows them: several columns are joined."""
        columns = [self.raw(name).take(self.order[rows]) for name in self.series_columns]
        if len(columns) == 1:
            return columns[0].to_numpy()
        return (
            columns[0]
            .astype(str)
            .str.cat([c.astype(str).array for c in columns[1:]], ", ")
            .to_numpy()
        )

    def label(self, row: int) -> str:
        name = f"{' and '.join(self.series_columns)} {self.series_names(np.array([row]))[0]}"
        return f"{day_label(self.days[row], self.dated)} in {name}" if self.timed else name

    @cached_property
    def spacing(self) -> Spacing | None:
        """How far apart the dates are, if they come by the week, the month or the like."""
        days = np.flatnonzero(np.bincount(self.days - self.first_day))
        return Spacing.of(days) if self.dated and len(days) < self.span else None


def check_lag_columns(template: Any) -> None:
    try:
        named = {template.format(column=c, lag=k) for c in ("a", "b") for k in (0, 1)}
    except (AttributeError, KeyError, IndexError, ValueError):
        named = set()
    if len(named) < 4:
        raise OptionError(
            'lag_columns (--lag-columns) is a pattern for the names, such as "{column}_lag{lag}"; '
            f"found {template!r}."
        )


def own_lags(columns: Sequence[Any], template: str) -> dict[str, dict[int, str]]:
    """Return, for each name that has columns of lags, those columns by their lag."""
    found: dict[str, dict[int, str]] = {}
    for name in (each for each in columns if isinstance(each, str)):
        # A name such as "pm251" can be read in several ways, so each run of digits is tried.
        for lag in {int(digits) for digits in re.findall(r"(?=(\d{1,4}))", name)}:
            before, _, after = template.format(column="\0", lag=lag).partition("\0")
            column = name.removeprefix(before).removesuffix(after)
            if column and before + column + after == name:
                found.setdefault(column, {})[lag] = name
    return found
