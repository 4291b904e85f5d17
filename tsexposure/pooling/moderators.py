"""What is known of each city, such as its latitude, as columns for a meta-regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.errors import DataError, OptionError, check_choice, check_number, listing, plural

_AGAINST = " against "
_MOSTLY_NUMBERS = 0.2  # the share of text below which a moderator is no factor


def read_moderators(given: Any, cities: list[Any], by: str | None = None) -> dict[str, Array]:
    """Return each column's values, in the cities' order. A factor becomes an indicator for each
    level but its first.

    A table is matched to the cities by its column ``by`` or its index, or else goes by position.
    """
    if given is None:
        return {}
    columns: dict[str, Array] = {}
    for name, values in by_city(given, cities, by, "moderators").items():
        numeric = values.dtype.kind in "iufb"
        lacking = (
            ~np.isfinite(values.to_numpy(float, na_value=np.nan)) if numeric else values.isna()
        )
        if lacking.any():
            raise DataError(
                f"The moderator {name!r} has no value for {listing(values.index[lacking])}."
            )
        text = ~np.isfinite(pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float))
        if not numeric and values.dtype != "category" and 0 < text.mean() < _MOSTLY_NUMBERS:
            raise DataError(
                f"The moderator {name!r} holds numbers, but {values.index[text][0]} has "
                f"{values[text].iloc[0]!r}."
            )
        if values.nunique() < 2:
            raise DataError(f"The moderator {name!r} is the same in every city.")
        if numeric:
            columns[str(name)] = values.to_numpy(float)
        else:
            codes, levels = pd.factorize(values, sort=True)
            columns |= {
                f"{name}[{level}{_AGAINST}{levels[0]}]": (codes == at) * 1.0
                for at, level in enumerate(levels)
                if at
            }
    if len(cities) <= len(columns) + 1:
        raise DataError(
            f"The moderators have {plural(len(columns), 'column')} ({listing(columns)}), too many "
            f"for {len(cities)} cities. Is a column of names or text among them?"
        )
    dropped = LeastSquares(design(columns, len(cities))).basis.dropped
    if len(dropped):
        raise DataError(
            f"The moderator {list(columns)[dropped[0] - 1]!r} is collinear with the others."
        )
    return columns


def moderator_names(columns: Mapping[str, Array]) -> list[str]:
    return list(dict.fromkeys(n.partition("[")[0] if _AGAINST in n else n for n in columns))


def design(columns: Mapping[str, Array], cities: int) -> Array:
    return np.column_stack([np.ones(cities), *columns.values()])


def design_row(columns: Mapping[str, Array], values: Mapping[str, Any] | None) -> Array:
    """Return the design's row for a city with these ``values``. A moderator that is not among them
    is at its mean."""
    row = {name: column.mean() for name, column in columns.items()}
    if not isinstance(values, Mapping | None):
        raise OptionError("moderators must give each one's value, as in {'latitude': 40}.")
    for name, value in (values or {}).items():
        indicators = [each for each in columns if each.startswith(f"{name}[")]
        if name in columns:
            row[name] = check_number(
                name, float(value) if isinstance(value, bool | np.bool_) else value
            )
        elif indicators:
            row |= _level_row(name, value, indicators)
        else:
            known = f"They are: {listing(columns, 20)}." if columns else "This pooling has none."
            raise OptionError(f"There is no moderator {name!r}. {known}")
    return np.array([[1, *row.values()]])


def _level_row(name: str, level: Any, indicators: list[str]) -> dict[str, float]:
    """Return a factor's indicators at one level. An indicator's name has its own level and the
    first, as in ``region[S against N]``."""
    pairs = [
        each.removeprefix(f"{name}[").removesuffix("]").rsplit(_AGAINST, 1) for each in indicators
    ]
    check_choice(name, str(level), [pairs[0][1], *(own for own, _ in pairs)])
    return {
        each: float(own == str(level)) for each, (own, _) in zip(indicators, pairs, strict=True)
    }


def _as_table(given: Any, cities: list[Any], what: str) -> pd.DataFrame:
    """Return the values as a table. Plain values go by position, and get the cities' names
    here."""
    if isinstance(given, Mapping) and any(city in given for city in cities):
        rows = list(given.values())
        given = (
            pd.DataFrame(rows, list(given)) if isinstance(rows[0], Mapping) else pd.Series(given)
        )
        given = given.rename_axis("city")
    if isinstance(given, pd.Series):
        return given.to_frame(given.name if isinstance(given.name, str) else "moderator")
    try:
        table = pd.DataFrame(given)
    except (ValueError, TypeError):
        raise OptionError(
            f"The {what} must be a table with a row for each city, a Series or a dict by city, or "
            "one value for each city."
        ) from None
    if isinstance(given, pd.DataFrame) or has_labels(table):
        return table
    if len(table) != len(cities):
        raise DataError(f"The {what} have {len(table)} rows, for {len(cities)} cities.")
    if not isinstance(given, Mapping):
        table.columns = (
            [f"moderator{at + 1}" for at in table] if table.shape[1] > 1 else ["moderator"]
        )
    return table.set_axis(pd.Index(cities, name="city", tupleize_cols=False))


def has_labels(table: pd.DataFrame | pd.Series) -> bool:
    """Return whether its index says more than each row's position."""
    return table.index.name is not None or not table.index.equals(pd.RangeIndex(len(table)))


def by_city(given: Any, cities: list[Any], by: str | None, what: str) -> pd.DataFrame:
    """Return a row for each city, in their order. ``what`` names the values in a refusal."""
    table = _as_table(given, cities, what)
    if by in table.columns:
        table = table.drop_duplicates().set_index(by)
    if not has_labels(table) and len(table) == len(cities) and set(cities) != set(table.index):
        return table.set_axis(cities)
    if lacking := [city for city in cities if city not in table.index]:
        raise DataError(f"The {what} have no row for {listing(lacking)}. Index them by city.")
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()].unique()
        raise DataError(f"The {what} have several rows for {listing(repeated)}.")
    return table.loc[cities]


def one_for_each_city(data: pd.DataFrame, by: str, columns: list[str], what: str) -> pd.DataFrame:
    """Return columns of a daily table that are constant within cities, with a row for each."""
    cities = data[columns].groupby(data[by], observed=True)
    for name, counts in cities.nunique().items():
        if counts.max() > 1:
            raise DataError(
                f"{what} takes a column with one value for each city, but {name!r} varies within "
                f"{counts.idxmax()}."
            )
    return cities.first()
