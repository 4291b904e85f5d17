"""The functions that a formula may call.

Each takes a ``Context`` first: the table being evaluated, and a memory of its own, so that what a
term learnt from the fitted table (knots, levels, means) is applied to every later one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_number, check_whole, listing
from tsexposure.formula.splines import NaturalSpline, lag_basis
from tsexposure.formula.table import DataTable, Lookup

YEAR = 365.25
MAX_LAG = 3660
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
T = TypeVar("T")
SPARSE_FROM = 20  # columns
_MOST_GROUPS = 100


@dataclass(frozen=True)
class Context:
    table: DataTable
    memory: dict[str, Any]
    source: str  # the call as the user wrote it
    only_learning: bool = False  # a term that is slow to evaluate may then return its ``Width``
    fitted: Array | None = None  # the rows from which a smooth learns, if not all

    def learnt(self, key: str, learn: Callable[[], T]) -> T:
        if key not in self.memory:
            self.memory[key] = learn()
        return self.memory[key]


@dataclass(frozen=True)
class Categories:
    """A categorical value. Code -1 is missing."""

    codes: Array
    levels: tuple[Any, ...]
    contrast: Any = None


@dataclass(frozen=True)
class Width:
    """The number of a term's columns, in place of their values."""

    columns: int


@dataclass(frozen=True)
class OwnLags:
    """A name whose lags are in columns of their own."""

    name: str


@dataclass(frozen=True)
class SparseBasis:
    """A basis with many columns, and few values in each row."""

    values: csr_array
    missing: Array

    def toarray(self) -> Array:
        return np.where(self.missing[:, None], np.nan, self.values.toarray())


def as_numbers(value: Any) -> Array:
    """Return floats, with dates as days since 1970."""
    if isinstance(value, pd.Series):
        if value.dtype.kind == "M":
            return (value.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        if value.dtype.kind in "iufb":
            return value.to_numpy(dtype=float, na_value=np.nan)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufb":
        return value.astype(float, copy=False)
    raise OptionError("it needs a column of numbers or dates")


def one_column(value: Any) -> Array:
    numbers = as_numbers(value)
    if numbers.ndim != 1:
        raise OptionError("it needs one column, not a basis of several")
    return numbers


def _positions(value: Any) -> Any:
    """Return knots, which may be written as dates."""
    if value is not None and np.asarray(value).dtype.kind == "U":
        return np.asarray(value, dtype="datetime64[D]").astype(float)
    return value


def ns(
    context: Context,
    x: Any,
    df: int | None = None,
    *,
    per_year: float | None = None,
    knots: Any = None,
    boundary_knots: Any = None,
) -> Array | SparseBasis | Width:
    """A natural cubic spline, with the same columns as R's ``ns``. Beyond its ends it is straight.

    Give one of ``df``, whose knots are quantiles of all the table's rows; ``knots``, which for a
    date may be written "2001-07-01"; and for a date ``per_year``, the degrees of freedom for each
    year from the first date to the last.

    For example: ns(temp, 4); ns(date, per_year=7); ns(temp, knots=[10, 25])
    """
    values = one_column(x)
    spline = _spline(context, values, df, per_year, knots, boundary_knots)
    if context.only_learning:
        return Width(spline.df)
    if spline.df < SPARSE_FROM:
        return spline(values)
    return SparseBasis(spline.sparse(values), ~np.isfinite(values))


def _spline(
    context: Context,
    values: Array,
    df: int | None,
    per_year: float | None = None,
    knots: Any = None,
    boundary_knots: Any = None,
) -> NaturalSpline:
    def learn() -> NaturalSpline:
        wanted = df
        if per_year is not None:
            if df is not None:
                raise OptionError("give either df or per_year")
            years = (np.nanmax(values) - np.nanmin(values) + 1) / YEAR
            wanted = max(1, round(check_number("per_year", per_year, above=0) * years))
        spline = NaturalSpline.learn(
            values, wanted, knots=_positions(knots), boundary=_positions(boundary_knots)
        )
        if wanted and spline.df < wanted:
            context.table.notes.append(
                f"{context.source} has {spline.df} of its {wanted} degrees of freedom, because "
                "tied values put knots together."
            )
        return spline

    return context.learnt("spline", learn)


def weekday(context: Context, date: Any) -> Categories:
    """The day of the week, as a factor against Monday. For day numbers it is the remainder on
    dividing by 7.

    For example: weekday(date)
    """
    days = np.floor(one_column(date))
    dated = date.dtype.kind == "M"
    codes = np.where(np.isnan(days), -1, (days + 3 * dated) % 7)  # 1970 began on a Thursday
    return Categories(codes.astype(int), WEEKDAYS if dated else tuple(range(7)))


def harmonic(context: Context, date: Any, pairs: int, period: float = YEAR) -> Array:
    """Sines and cosines, with 1 to ``pairs`` cycles in each ``period`` of days.

    For example: harmonic(date, 2)
    """
    cycles = np.arange(1, check_whole("pairs", pairs, 1, 183) + 1)
    angles = np.outer(
        one_column(date), 2 * np.pi * cycles / check_number("period", period, above=0)
    )
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=1)


def lag(context: Context, x: Any, k: int = 1) -> Any:
    """The value ``k`` calendar days earlier. It is missing where the table lacks that day.

    For example: lag(temp, 1); ns(lag(temp, 1), 4)
    """
    k = check_whole("the lag", k, -MAX_LAG, MAX_LAG)
    if isinstance(x, OwnLags):
        return context.table.variable(context.table.lag_column(x.name, k))
    before = context.table.rows_before(k)
    if isinstance(x, Categories):
        return Categories(np.where(before.found, x.codes[before.rows], -1), x.levels, x.contrast)
    if isinstance(x, pd.Series) and x.dtype.kind not in "iufb":
        return pd.Series(x.array.take(before.rows)).where(before.found)
    values = _moved(as_numbers(x), before)
    return pd.Series(values) if values.ndim == 1 else values


def _moved(values: Array, before: Lookup) -> Array:
    moved = values[before.rows]
    moved[~before.found] = np.nan
    return moved


def _lag_range(first: Any, last: Any) -> range:
    first = check_whole("the first lag", first, -MAX_LAG, MAX_LAG)
    return range(first, check_whole("the last lag", last, first, MAX_LAG) + 1)


def lag_mean(context: Context, x: Any, first: int, last: int) -> pd.Series:
    """The mean over the lags from ``first`` to ``last``, in calendar days.

    For example: ns(lag_mean(temp, 1, 3), 4)
    """
    lags = _lag_range(first, last)
    x = x if isinstance(x, OwnLags) else one_column(x)
    return pd.Series(sum(one_column(lag(context, x, k)) for k in lags) / len(lags))


def crossbasis(
    context: Context,
    x: Any,
    lag: int | tuple[int, int],
    df: int | None = None,
    lag_df: int | None = None,
    *,
    knots: Any = None,
    lag_knots: Any = None,
    lag_degree: int | None = None,
    lag_breaks: Any = None,
) -> Array | Width:
    """A confounder with a delayed, curved effect: Gasparrini's cross-basis.

    ``lag`` is the last lag, or the first and the last. The curve is a natural spline with ``df`` or
    ``knots``. The lags follow a natural spline (``lag_df`` or ``lag_knots``), a polynomial
    (``lag_degree``) or steps (``lag_breaks``).

    For example: crossbasis(temp, lag=21, df=4, lag_df=4)
    """
    lags = _lag_range(*(lag if isinstance(lag, tuple | list) else (0, lag)))
    if all(each is None for each in (lag_df, lag_knots, lag_degree, lag_breaks)):
        raise OptionError("give lag_df or lag_knots, or lag_degree or lag_breaks")
    by_lag = lag_basis(lags[0], lags[-1], lag_df, lag_knots, degree=lag_degree, breaks=lag_breaks)
    table, own = context.table, isinstance(x, OwnLags)
    columns = [table.numbers(table.lag_column(x.name, k)) for k in lags] if own else [one_column(x)]
    spline = _spline(context, np.concatenate(columns), df, knots=knots)
    if context.only_learning:
        return Width(spline.df * by_lag.shape[1])
    by_value = [spline(each) for each in columns]
    if not own:
        by_value = [_moved(by_value[0], table.rows_before(k)) for k in lags]
    return (np.stack(by_value, axis=2) @ by_lag).reshape(len(table), -1)


def categorical(
    context: Context, data: Any, contrast: Any = None, levels: Any = None
) -> Categories:
    """A factor, as R's ``factor``. The first of its ``levels`` is the reference.

    For example: C(month); C(region, levels=["north", "south"])
    """
    if isinstance(data, Categories):
        contrast = data.contrast if contrast is None else contrast
        data = pd.Categorical.from_codes(data.codes, list(data.levels))
    codes, found = pd.factorize(pd.Series(data), sort=True)
    labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found.tolist()]
    known = context.learnt("levels", lambda: tuple(labels if levels is None else levels))
    place = {level: code for code, level in enumerate(known)}
    # A pickle keeps a level such as pd.qcut's interval as its text.
    labels = [
        str(each) if each not in place and isinstance(each, pd.Interval | pd.Period) else each
        for each in labels
    ]
    for code, label in enumerate(labels):
        if label not in place:
            where = context.table.place(int(np.argmax(codes == code)))
            raise OptionError(f"{where} has {label!r}, which is not one of its levels")
    if not known:
        raise OptionError("its variable has no values")
    return Categories(np.array([*(place[label] for label in labels), -1])[codes], known, contrast)


def quantiles(context: Context, x: Any, groups: int | list[float] = 4) -> Categories:
    """A factor that cuts a variable at its quantiles, with levels Q1, Q2, ... from the lowest.

    ``groups`` is the number of equal groups, or the shares at which to cut. A value on a cut goes
    to the lower group, as in R's ``cut``. The fit's notes give the cuts.

    For example: quantiles(temp, 10); quantiles(temp, [0.05, 0.95])
    """
    values = one_column(x)
    cuts = context.learnt("cuts", lambda: _cuts(context, values[np.isfinite(values)], groups))
    codes = np.where(np.isfinite(values), np.searchsorted(cuts, values), -1)
    return Categories(codes, tuple(f"Q{number}" for number in range(1, len(cuts) + 2)))


def _cuts(context: Context, known: Array, groups: int | list[float]) -> Array:
    if isinstance(groups, list):
        shares = [check_number("each share", each, above=0, below=1) for each in groups]
    else:
        count = check_whole("the number of groups", groups, 2, _MOST_GROUPS)
        shares = [each / count for each in range(1, count)]
    if not len(known):
        raise OptionError("its variable has no values")
    cuts = np.unique(np.quantile(known, shares))
    # A cut is kept only if some values lie in the group above it.
    cuts = cuts[np.bincount(np.searchsorted(cuts, known), minlength=len(cuts) + 1)[1:] > 0]
    if not len(cuts):
        raise OptionError("too many of its values are tied to make two groups")
    note = f"{context.source} is cut at {listing((f'{each:.4g}' for each in cuts), _MOST_GROUPS)}."
    if len(cuts) < len(shares):
        note += f" Tied values leave {len(cuts) + 1} of its {len(shares) + 1} groups."
    context.table.notes.append(note)
    return cuts


def as_written(context: Context, value: Any) -> Any:
    """Arithmetic or a comparison, which outside it would be read as the formula's own algebra.

    For example: I(temp**2); I(temp > 25)
    """
    return value


def on_complete_rows(transform: Any) -> Callable[..., Any]:
    """Return one of patsy's stateful transforms, which one missing value would spoil, on the other
    rows."""

    def term(context: Context, *args: Any, **options: Any) -> Any:
        rows = len(context.table)
        data = {i: as_numbers(a) for i, a in enumerate(args) if np.shape(a)[:1] == (rows,)}
        keep = np.ones(rows, dtype=bool)
        for values in data.values():
            keep &= np.isfinite(values).reshape(rows, -1).all(axis=1)
        given = [data[i][keep] if i in data else a for i, a in enumerate(args)]

        state = transform.__patsy_stateful_transform__()

        def learn() -> dict[str, Any]:  # which, unlike the state, can go to another process
            state.memorize_chunk(*given, **options)
            state.memorize_finish()
            return vars(state)

        vars(state).update(context.learnt("state", learn))
        values = np.asarray(state.transform(*given, **options))
        out = np.full((rows, *values.shape[1:]), np.nan)
        out[keep] = values
        return pd.Series(out) if out.ndim == 1 else out

    return term
