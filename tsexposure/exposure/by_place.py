"""One table from a table of counts by place and the places' daily exposures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, listing, plural
from tsexposure.exposure.assigned import METHODS, AssignedExposure
from tsexposure.formula.table import with_date_column
from tsexposure.io.cells.columns import find_column, row_number, to_numbers
from tsexposure.io.cells.dates import day_label, day_values, repeated_day_numbers
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.matching import CASE, SET
from tsexposure.io.merging import label_positions


class ByPlace(NamedTuple):
    """Daily values for the places that the column ``series`` names. ``at`` takes positions among
    their ``names``, and days."""

    series: str
    names: Array
    days: Array
    at: Callable[[Array, Array], Array]
    pollutant: str | None
    unit: str | None
    notes: list[str]

    @classmethod
    def of(cls, given: AssignedExposure | pd.DataFrame) -> ByPlace:
        if isinstance(given, pd.DataFrame):
            return cls._of_table(given)
        sites = plural(len(given._network.sites), "site")
        notes = [*given.notes, f"assigned by {METHODS[given.method]}, from {sites}."]
        return cls(
            given.series, given._places.names, given._days, given._values, given.pollutant,
            given.unit, [f"Monitors: {note}" for note in notes],
        )  # fmt: skip

    @classmethod
    def _of_table(cls, table: pd.DataFrame) -> ByPlace:
        others = [name for name in table.columns if name not in ("date", "value")]
        if len(others) != 1 or len(table.columns) != 3 or not len(table):
            raise OptionError(
                "A table of exposures has three columns, as from tx.read_grid: date, the places' "
                f"names, and value. This has: {listing(table.columns, 8)}. For sites' readings, "
                "give what tx.combine_monitors or tx.assign_monitors returns."
            )
        codes, names = pd.factorize(table[others[0]], use_na_sentinel=False)
        days, values = _dates(table["date"]), np.append(to_numbers(table["value"], []), np.nan)
        keys = pd.Index(days * len(names) + codes)
        if not keys.is_unique:
            at = int(keys.duplicated().argmax())
            raise DataError(f"{names[codes[at]]} has two values on {day_label(days[at], True)}.")

        def at_places(places: Array, wanted: Array) -> Array:
            return values[np.where(places < 0, -1, keys.get_indexer(wanted * len(names) + places))]

        about = [table.attrs.get(each) for each in ("pollutant", "unit")]
        notes = table.attrs.get("notes", [])
        return cls(
            others[0], np.asarray(names), np.unique(days), at_places, about[0], about[1], notes
        )


def _dates(column: pd.Series) -> Array:
    days, dated = repeated_day_numbers(column, [])
    if not dated:
        raise DataError(
            f"Readings are joined by date, but column {column.name!r} holds day numbers."
        )
    return days


def join_by_place(
    counts: pd.DataFrame,
    sources: dict[str, ByPlace],
    date: str,
    series: Sequence[str],
    lags: int,
    date_marks: str | None,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table with a column from each source, and the warnings.

    Each of the ``series`` gets rows for those of the ``lags`` days before its own that it lacks.
    """
    counts = with_date_column(counts, date)
    days = _dates(counts[date])
    _require_days(days, date_marks)
    keys = [find_column(counts.columns, each.series) for each in sources.values()]
    keys += [
        find_column(counts.columns, each) for each in series or {SET}.intersection(counts.columns)
    ]
    factors = {key: pd.factorize(counts[key]) for key in keys}
    for key, (codes, _) in factors.items():
        if codes.min() < 0:
            raise DataError(f"In column {key!r}, {row_number(int(codes.argmin()))} is blank.")
    joined, rows = counts.assign(**{date: day_values(days, True)}), np.arange(len(counts))
    (codes_of_series, _), *others = factors.values()
    for codes, labels in others:
        codes_of_series = pd.factorize(codes_of_series * len(labels) + codes)[0]
    copied, earlier = rows[:0], days[:0]
    if lags:
        copied, earlier = _earlier_days(counts, list(factors), codes_of_series, days, lags)
    rows, wanted = np.concatenate([rows, copied]), np.concatenate([days, earlier])
    notes, doubts, columns = list(counts.attrs.get("notes", [])), list[str](), {}
    for name, source in sources.items():
        codes, labels = factors[source.series]
        places = label_positions(labels, source.names)
        columns[name] = source.at(places[codes[rows]], wanted)
        told, warned = _account(name, source, labels, places, days, columns[name][: len(days)])
        notes, doubts = notes + told, doubts + warned
    known = ~np.isnan([own[len(days) :] for own in columns.values()]).all(axis=0)
    if known.any():
        extra = counts[_of_series(counts, codes_of_series, list(factors))].take(copied[known])
        extra[date] = day_values(earlier[known], True)
        joined = pd.concat([joined, extra], ignore_index=True)
    kept = np.append(np.ones(len(days), dtype=bool), known)
    joined = joined.assign(**{name: own[kept] for name, own in columns.items()})
    units = {name: source.unit for name, source in sources.items()}
    joined.attrs = {
        **counts.attrs,
        "units": {**counts.attrs.get("units", {}), **units},
        "notes": list(dict.fromkeys([*notes, *doubts])),
    }
    return joined, list(dict.fromkeys(doubts))


def _of_series(counts: pd.DataFrame, series: Array, keys: list[str]) -> list[str]:
    """Return the columns that describe a whole series, such as its region, and so any of its
    days."""
    first = np.empty(series.max() + 1, dtype=int)
    first[series] = np.arange(len(series))

    def constant(column: pd.Series, rows: slice) -> bool:
        return bool(column.array[rows].equals(column.array.take(first[series[rows]])))

    # Where each series has one row, even its count would seem to be such a column.
    others = [name for name in counts.columns if name not in keys and len(first) < len(series) / 2]
    few, every = slice(1000), slice(None)
    return keys + [n for n in others if constant(counts[n], few) and constant(counts[n], every)]


def _require_days(days: Array, date_marks: str | None) -> None:
    spacing = Spacing.of(days.min() + np.flatnonzero(np.bincount(days - days.min())))
    if date_marks in ("start", "end") or (spacing and not date_marks):
        found = f"The counts are {spacing} apart, but places" if spacing else "Places"
        raise DataError(
            f"{found} get one day's exposure, and not a period's mean. If each is the count of one "
            "day only, give date_marks='day' (--date-marks day)."
        )


def _earlier_days(
    counts: pd.DataFrame, names: list[str], series: Array, days: Array, lags: int
) -> tuple[Array, Array]:
    """Return a row of its own series for each day that the lags need and the table lacks, and those
    days."""
    keys = series * (np.ptp(days) + 1 + lags) + days
    order = np.argsort(keys, kind="stable")
    gaps = np.diff(keys[order], prepend=keys.min() - lags - 1) - 1
    if (gaps < 0).any():
        row = order[gaps.argmin()]
        whose = " and ".join(f"{key} {counts[key].iloc[row]}" for key in names)
        raise DataError(
            f"{day_label(days[row], True)} appears more than once in {whose}. If another column "
            "tells such rows apart, as an age group does, name it in series= (--series)."
        )
    lacking = np.minimum(gaps, lags)
    if SET in names and CASE in counts:  # a row without a case is there for a lag already
        lacking[counts[CASE].isna().to_numpy()[order]] = 0
    rows = np.repeat(order, lacking)
    return rows, days[rows] - (np.repeat(np.cumsum(lacking), lacking) - np.arange(len(rows)))


def _account(
    name: str, source: ByPlace, labels: pd.Index, places: Array, days: Array, values: Array
) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on how the rows matched."""
    if (places < 0).all():
        raise DataError(
            f"No {source.series} matches: the counts have {listing(labels, 3)}, and the places are "
            f"{listing(source.names, 3)}."
        )
    if not (matched := np.count_nonzero(~np.isnan(values))):
        ours, theirs = (
            " to ".join(day_label(each, True) for each in (own.min(), own.max()))
            for own in (days, source.days)
        )
        raise DataError(f"No day matches: the counts run from {ours}, and {name} from {theirs}.")
    notes = [
        *source.notes,
        f"Joined {name} by {source.series} and date: {matched:,} of the {len(days):,} rows got a "
        "value.",
    ]
    if len(unused := np.delete(source.names, places[places >= 0])):
        notes.append(f"These places match no counts: {listing(unused)}.")
    if (places >= 0).all():
        return notes, []
    return notes, [
        f"These have counts but are not among the places, so they get no {name}, and a fit leaves "
        f"them out: {listing(labels[places < 0])}."
    ]
