"""One table from a table of counts and a city's readings."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias, get_args

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import (
    DataError,
    OptionError,
    TsExposureWarning,
    as_list,
    check_choice,
    listing,
    plural,
)
from tsexposure.exposure.assigned import AssignedExposure
from tsexposure.exposure.by_place import ByPlace, join_by_place
from tsexposure.exposure.city import CitySeries
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.frames import as_pandas
from tsexposure.series.terms.lags import DistributedLag, LagRange, MeanLag, as_lag_range

Source: TypeAlias = CitySeries | AssignedExposure | pd.DataFrame
_ENOUGH_DAYS = 0.75


def join_readings(
    counts: pd.DataFrame,
    city: Source | Sequence[Source],
    *,
    date: str = "date",
    name: str | Sequence[str] | None = None,
    lag: int | MeanLag | DistributedLag = 0,
    date_marks: choices.DateMarks | None = None,
    series: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Return the table of ``counts`` with a column of readings from ``combine_monitors``, by date.

    What ``assign_monitors`` or ``read_grid`` returns is joined by place and date instead.

    The column has the pollutant's name, unless ``name`` gives another. A list gives a column for
    each. Readings that the model's ``lag`` needs from days without a count are kept too, in rows of
    their own. Where a place has several ``series``, such as age groups, name their columns so that
    each gets those rows; the sets of ``matched_days`` need no naming.

    A city's weekly or monthly counts get the mean of their days' readings. ``date_marks`` must then
    say whether a date is the ``"start"`` or the ``"end"`` of its period, or is one ``"day"`` only.
    """
    counts = as_pandas(counts)
    given: list[Any] = [*map(as_pandas, city if isinstance(city, list | tuple) else [city])]
    for each in given or [city]:
        if not isinstance(each, Source):
            raise OptionError(
                "city must be what tx.combine_monitors, tx.assign_monitors or tx.read_grid "
                f"returns; found a {type(each).__name__}."
            )
    cities: list[Any] = [
        each if isinstance(each, CitySeries) else ByPlace.of(each) for each in given
    ]
    names = as_list(name) if name else [each.pollutant or "value" for each in cities]
    if len(names) != len(cities):
        raise OptionError(f"name= needs one name for each of the {len(cities)} series.")
    if date_marks is not None:
        check_choice("date_marks", date_marks, get_args(choices.DateMarks))
    for number, own in enumerate(names):
        if own in require_frame(counts).columns or own in names[:number]:
            raise DataError(f"The counts' table has a column {own!r} already. Give another name=.")
    if all(isinstance(each, CitySeries) for each in cities) and not series:
        return _by_date(counts, cities, names, date, as_lag_range(lag), date_marks)
    if not all(isinstance(each, ByPlace) for each in cities):
        raise OptionError(
            "A city's series is joined by date alone, so join it by itself, and without series=."
        )
    sources = dict(zip(names, cities, strict=True))
    joined, doubts = join_by_place(
        counts, sources, date, as_list(series), as_lag_range(lag).last, date_marks
    )
    for doubt in doubts:
        warnings.warn(doubt, TsExposureWarning, stacklevel=2)
    return joined


def _by_date(
    counts: pd.DataFrame,
    cities: list[CitySeries],
    names: list[str],
    date: str,
    lags: LagRange,
    date_marks: choices.DateMarks | None,
) -> pd.DataFrame:
    days, dated = day_numbers(counts[find_column(counts.columns, date)], [])
    if not dated:
        raise DataError(f"Readings are joined by date, but column {date!r} holds day numbers.")
    spacing = _spacing(days, cities, date_marks)
    shifts = np.arange(1, lags.last + 1)
    if spacing:
        _check_lags(lags, spacing)
        shifts = shifts[shifts % (spacing.days or 1) == 0]
    earlier = np.setdiff1d(days[:, None] - shifts, days)

    notes, columns = list(counts.attrs.get("notes", [])), {}
    for own, each in zip(names, cities, strict=True):
        values = _by_day(each)
        if spacing:
            values = _means(values, [np.unique(days), earlier], spacing, date_marks == "end")
        columns[own] = values
        notes += _notes(each, days, values, spacing)
    readings = pd.DataFrame(columns)
    joined = counts.assign(
        **{date: day_values(days, True)},
        **{own: values.reindex(days).to_numpy() for own, values in columns.items()},
    )
    if len(before := np.intersect1d(earlier, readings.index)):
        extra = readings.loc[before].assign(**{date: day_values(before, True)})
        joined = pd.concat([joined, extra], ignore_index=True)
    units = {own: each.unit for own, each in zip(names, cities, strict=True)}
    joined.attrs["units"] = {**counts.attrs.get("units", {}), **units}
    joined.attrs["notes"] = list(dict.fromkeys(notes))
    return joined


def _by_day(city: CitySeries) -> pd.Series:
    days, dated = day_numbers(city.daily["date"], [])
    if not dated:
        raise DataError("Readings are joined by date, but the readings have day numbers.")
    return pd.Series(city.daily["value"].to_numpy(), days)


def _spacing(days: Array, cities: list[CitySeries], date_marks: str | None) -> Spacing | None:
    """Return the spacing of the counts, if each stands for several days' readings."""
    spacing = Spacing.of(days)
    if date_marks in ("start", "end") and not spacing:
        raise OptionError(
            "date_marks= (--date-marks) is for counts by the week or the month, and these are not."
        )
    if not spacing or date_marks == "day":
        return None
    if date_marks is None:
        if all(Spacing.of(_by_day(each).index.to_numpy()) == spacing for each in cities):
            return None  # the readings are for the same periods
        raise DataError(
            f"The counts are {spacing} apart, so each needs the mean of its period's readings. Say "
            "whether a date is the start or the end of its period, with date_marks='start' or "
            "'end' (--date-marks start). If each is the count of one day only, give 'day'."
        )
    return spacing


def _check_lags(lags: LagRange, spacing: Spacing) -> None:
    if lags.last and not (
        spacing.days and lags.first == lags.last and not lags.last % spacing.days
    ):
        raise OptionError(spacing.about_lags())


def _means(values: pd.Series, dates: list[Array], spacing: Spacing, ending: bool) -> pd.Series:
    """Return the mean readings of the periods that have three quarters of the usual share of days
    with a reading.

    Each array of ``dates`` has periods of its own, so that those added for a lag shorten no other.
    """
    parts = [each for each in dates if len(each)]
    days = np.concatenate(parts)
    bounds = np.hstack([spacing.bounds(p, ending=ending) for p in parts])
    first = np.searchsorted(values.index, bounds[0])
    after = np.searchsorted(values.index, bounds[1], side="right")
    totals, sizes = np.append(0, np.cumsum(values.to_numpy())), after - first
    shares = sizes / (bounds[1] - bounds[0] + 1)
    kept = sizes > 0
    if kept.any():
        kept &= shares >= _ENOUGH_DAYS * np.median(shares[kept])
    return pd.Series((totals[after] - totals[first])[kept] / sizes[kept], days[kept])


def _notes(city: CitySeries, days: Array, values: pd.Series, spacing: Spacing | None) -> list[str]:
    read_days, days = _by_day(city).index, np.unique(days)
    matched = int(np.isin(days, values.index).sum())
    if not matched:
        raise DataError(
            f"No day matches: the counts run from {day_label(days.min(), True)} to "
            f"{day_label(days.max(), True)}, and the readings from "
            f"{day_label(read_days.min(), True)} to {day_label(read_days.max(), True)}."
        )
    sites = city.site_levels.index
    rows = "periods with counts got a mean" if spacing else "days with counts matched a reading"
    return [
        *(f"Monitors: {note}" for note in city.notes),
        f"Monitors: combined {plural(len(sites), 'site')}: {listing(sites, 8)}.",
        f"Joined by date: {matched:,} of the {len(days):,} {rows}; the monitors cover "
        f"{len(read_days):,} days{f' of {city.pollutant}' if city.pollutant else ''}.",
    ]
