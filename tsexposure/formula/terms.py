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
import patsy
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_number, check_whole
from tsexposure.formula.splines import NaturalSpline, lag_basis
from tsexposure.formula.table import Lookup, Table

YEAR = 365.25
MAX_LAG = 3660
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
T = TypeVar("T")
_SPARSE_FROM = 20  # columns


@dataclass(frozen=True)
class Context:
    table: Table
    memory: dict[str, Any]
    source: str  # the call as the user wrote it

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
class SparseBasis:
    """A basis with many columns, and few values in each row."""

    values: csr_array
    missing: Array

    def toarray(self) -> Array:
        return np.where(self.missing[:, None], np.nan, self.values.toarray())


def as_numbers(value: Any) -> Array:
    """Floats, with dates as days since 1970."""
    if isinstance(value, pd.Series):
        if value.dtype.kind == "M":
            return (value.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        if value.dtype.kind in "iufb":
            return value.to_numpy(dtype=float, na_value=np.nan)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufb":
        return value.astype(float, copy=False)
    raise OptionError("it needs a column of numbers or dates")


def _series(value: Any) -> Array:
    numbers = as_numbers(value)
    if numbers.ndim != 1:
        raise OptionError("it needs one column, not a basis of several")
    return numbers


def _positions(value: Any) -> Any:
    """Knots, which may be written as dates."""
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
) -> Array | SparseBasis:
    values = _series(x)
    spline = _spline(context, values, df, per_year, knots, boundary_knots)
    if spline.df < _SPARSE_FROM:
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
    days = np.floor(_series(date))
    dated = date.dtype.kind == "M"
    codes = np.where(np.isnan(days), -1, (days + 3 * dated) % 7)  # 1970 began on a Thursday
    return Categories(codes.astype(int), WEEKDAYS if dated else tuple(range(7)))


def harmonic(context: Context, date: Any, pairs: int, period: float = YEAR) -> Array:
    cycles = np.arange(1, check_whole("pairs", pairs, 1, 183) + 1)
    angles = np.outer(_series(date), 2 * np.pi * cycles / check_number("period", period, above=0))
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=1)


def lag(context: Context, x: Any, k: int = 1) -> Any:
    before = context.table.rows_before(check_whole("the lag", k, -MAX_LAG, MAX_LAG))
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
    lags = _lag_range(first, last)
    return pd.Series(sum(np.asarray(lag(context, _series(x), k)) for k in lags) / len(lags))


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
) -> Array:
    """Gasparrini's cross-basis: a natural spline in the value times a basis in the lag, summed
    over lags."""
    lags = _lag_range(*(lag if isinstance(lag, tuple | list) else (0, lag)))
    if all(each is None for each in (lag_df, lag_knots, lag_degree, lag_breaks)):
        raise OptionError("give lag_df or lag_knots, or lag_degree or lag_breaks")
    by_value = _spline(context, _series(x), df, knots=knots)(_series(x))
    by_lag = lag_basis(lags[0], lags[-1], lag_df, lag_knots, degree=lag_degree, breaks=lag_breaks)
    history = np.stack([_moved(by_value, context.table.rows_before(k)) for k in lags], axis=2)
    return (history @ by_lag).reshape(len(history), -1)


def categorical(
    context: Context, data: Any, contrast: Any = None, levels: Any = None
) -> Categories:
    """patsy's C(), made to pass missing values through."""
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


def _complete_rows(transform: Any) -> Callable[..., Any]:
    """One of patsy's stateful transforms, which one missing value would spoil, on the other
    rows."""

    def term(context: Context, *args: Any, **options: Any) -> Any:
        rows = len(context.table)
        data = {i: as_numbers(a) for i, a in enumerate(args) if np.shape(a)[:1] == (rows,)}
        keep = np.ones(rows, dtype=bool)
        for values in data.values():
            keep &= np.isfinite(values).reshape(rows, -1).all(axis=1)
        given = [data[i][keep] if i in data else a for i, a in enumerate(args)]

        def learn() -> Any:
            state = transform.__patsy_stateful_transform__()
            state.memorize_chunk(*given, **options)
            state.memorize_finish()
            return state

        values = np.asarray(context.learnt("state", learn).transform(*given, **options))
        out = np.full((rows, *values.shape[1:]), np.nan)
        out[keep] = values
        return pd.Series(out) if out.ndim == 1 else out

    return term


TERMS: dict[str, Callable[..., Any]] = {
    "ns": ns,
    "weekday": weekday,
    "harmonic": harmonic,
    "lag": lag,
    "lag_mean": lag_mean,
    "crossbasis": crossbasis,
    "C": categorical,
    "I": lambda context, value: value,
    **{
        name: _complete_rows(getattr(patsy, name))
        for name in ("bs", "cr", "cc", "te", "center", "standardize", "scale")
    },
}
CONTRASTS = {
    name: getattr(patsy, name)
    for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
}
