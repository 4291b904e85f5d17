"""``read_grid``: each place's daily value, from gridded files."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, TsExposureWarning, listing, plural
from tsexposure.exposure.grids.cells import Cells
from tsexposure.exposure.grids.days import read_clock
from tsexposure.exposure.grids.files import SUFFIXES, grid_files, open_grid
from tsexposure.exposure.grids.steps import GridFile
from tsexposure.exposure.grids.weights import Weights, place_weights
from tsexposure.exposure.places import check_series, open_places
from tsexposure.formula.stacked import MOST_ROWS
from tsexposure.io.cells.dates import day_values
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.io.monitors.vocabulary import UNITS, split_unit

_PIECE = 4_000_000  # values that are read at a time
_CODES = (-32768, -32767, -99999, -9999, -999, 9999, 99999)
# Units that no study reports, by their spelling without spaces or signs of a power.
_CONVERTED = {
    r"k|kelvins?|deg(rees?)?_?k": ("°C", 1, -273.15),
    r"kg(/m3|m-3)": ("ug/m3", 1e9, 0),
    r"g(/m3|m-3)": ("ug/m3", 1e6, 0),
    r"mole?(/mole?|mole?-1)": ("ppb", 1e9, 0),
    r"nmol(/mol|mol-1)|1e-0?9": ("ppb", 1, 0),
    r"deg(rees?)?_?c(elsius)?|celsius": ("°C", 1, 0),
}


@dataclass
class _Seen:
    """The ``most`` weight that each place has had in cells with a value; how often one had under
    half of that; and the codes for no data that were met."""

    most: Array
    thin: int = 0
    codes: set[float] = field(default_factory=set)


def read_grid(
    path: PathLike | Iterable[PathLike],
    places: Any,
    *,
    series: str = "area",
    variable: str | None = None,
    population: PathLike | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Return each place's daily value from NetCDF or GeoTIFF files, with the extra ``grids``.

    Parameters
    ----------
    path
        A file, a list or a folder of them, daily or hourly. A GeoTIFF has its dates in its bands'
        descriptions or in its name.
    places, series
        As in ``assign_monitors``. A point gets the value of its cell, and a shape the mean over its
        area.
    variable
        Needed where a NetCDF file has several.
    population
        For means over people: a column of the places' sub-areas, or a file with a grid of people.
    timezone
        The zone in which hours make a day, such as ``"America/Chicago"``. By default it is the
        file's, which is usually UTC.

    Returns
    -------
    DataFrame
        ``date``, the place under the name in ``series``, and its ``value``, for ``join_readings``.
        Kelvin are given as °C, and kg/m³ as µg/m³. ``attrs`` has the ``unit``, the ``hours`` of a
        step, and the ``notes``.
    """
    places = as_pandas(places)
    check_series(series)
    table, files = open_places(places, "places"), grid_files(path)
    people = _population(population, table)
    grids: list[GridFile] = []
    for file in files:
        with open_grid(file, variable) as grid:
            if grid.times is None:
                raise DataError(
                    "It has no dates. A NetCDF file needs a time axis, and a GeoTIFF a date such "
                    "as 2020-01-31 in each band's description or, with one band, in its name."
                )
            grids.append(grid._replace(cells=grids[0].cells) if grids else grid)  # to spare memory
    units = [_unit(each.unit) for each in grids]
    for what, own in (("variables", [e.name for e in grids]), ("units", [e[0] for e in units])):
        if len(set(own)) > 1:
            raise DataError(f"The files have different {what}: {listing(dict.fromkeys(own))}.")
    by_cells = {_key(grids[0].cells): place_weights(grids[0].cells, table, series, people)}
    (weights,) = by_cells.values()
    clock = read_clock(files, grids, timezone, _longitude(grids[0].cells, weights))
    days = np.unique(np.concatenate(clock.days))
    if len(days) * len(weights.names) > MOST_ROWS:
        raise DataError(
            f"{len(weights.names):,} places on {len(days):,} days are too many rows for one table. "
            "Give fewer days at a time, or one place for all the patients in a postcode."
        )

    totals, steps = np.zeros((2, len(days), len(weights.names)))
    seen = _Seen(np.zeros(len(weights.names)))
    for file, own_days, (_, factor, shift) in zip(files, clock.days, units, strict=True):
        with open_grid(file, variable) as grid:
            if (key := _key(grid.cells)) not in by_cells:
                by_cells[key] = place_weights(grid.cells, table, series, people)
            for piece, means in _means(grid, by_cells[key], seen):
                rows, known = np.searchsorted(days, own_days[piece]), ~np.isnan(means)
                np.add.at(totals, rows, np.where(known, factor * means + shift, 0))
                np.add.at(steps, rows, known)
    place, day = np.nonzero((steps >= clock.needed).T)
    found = pd.DataFrame(
        {
            "date": day_values(days[day], True),
            series: pd.Index(weights.names).take(place),
            "value": totals[day, place] / steps[day, place],
        }
    )
    name, (unit, factor, shift) = grids[0].name or "the grid", units[0]
    notes = [f"Converted {name} from {grids[0].unit} to {unit}."] * ((factor, shift) != (1, 0))
    told, doubts = _account(name, weights, steps >= clock.needed, seen)
    doubts = [
        *dict.fromkeys(d for each in by_cells.values() for d in each.doubts),
        *clock.doubts,
        *doubts,
    ]
    found.attrs = {
        "notes": [*notes, *clock.notes, *told, *doubts],
        "pollutant": grids[0].name,
        "unit": unit or None,
        "hours": clock.hours,
    }
    for doubt in doubts:
        warnings.warn(doubt, TsExposureWarning, stacklevel=2)
    return found


def _population(given: PathLike | None, table: pd.DataFrame) -> str | Path | None:
    if given is None or (isinstance(given, str) and given in table.columns):
        return given
    return Path(given) if Path(given).suffix.lower() in SUFFIXES else str(given)


def _key(cells: Any) -> str:
    return joblib.hash(
        [str(cells.crs), cells.x, cells.y] if hasattr(cells, "x") else cells.coordinates
    )


def _unit(stated: str) -> tuple[str, float, float]:
    """Return the unit to report, and the factor and the shift that lead to it."""
    bare = re.sub(r"[\s.*^]", "", stated.lower())
    for pattern, converted in _CONVERTED.items():
        if re.fullmatch(pattern, bare):
            return converted
    for spelling in (stated, bare.replace("m-3", "/m3")):
        standard, rest = split_unit(spelling)
        if standard in UNITS and not rest:
            return standard, 1, 0
    return stated, 1, 0


def _longitude(cells: Cells, weights: Weights) -> float:
    """Return the places' usual longitude, or 0 if that is unknown."""
    if not cells.on_earth:
        return 0
    east = cells.centres(*np.divmod(weights.cells, cells.shape[1]), True)[:, 0]
    return float(np.degrees(np.angle(np.exp(1j * np.radians(east)).mean())))


def _means(grid: GridFile, weights: Weights, seen: _Seen) -> Iterator[tuple[slice, Array]]:
    """Yield some steps, and each place's mean (columns) at each. It is over the cells that have a
    value then."""
    rows, columns = np.divmod(weights.cells, grid.cells.shape[1])
    window = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    size = max(1, _PIECE // max((np.ptp(rows) + 1) * (np.ptp(columns) + 1), len(weights.names)))
    for start in range(0, grid.steps, size):
        piece = slice(start, start + size)
        values = grid.read(piece, *window)[:, rows - rows.min(), columns - columns.min()].T
        coded = np.isin(values, _CODES) | (np.abs(values) > 1e20)
        seen.codes.update(np.unique(values[coded])[:3].tolist())
        known = ~(np.isnan(values) | coded)
        present = weights.matrix @ known.astype(float)
        seen.most = np.maximum(seen.most, present.max(axis=1))
        seen.thin += int(np.sum((present > 0) & (present < seen.most[:, None] / 2)))
        means = weights.matrix @ np.where(known, values, 0) / np.where(present, present, np.nan)
        yield piece, means.T


def _account(name: str, weights: Weights, known: Array, seen: _Seen) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on what was read. ``known`` is by day and place."""
    if not known.any():
        raise DataError(f"No place has a whole day's values of {name}.")
    notes, doubts = [f"Each place has {name} {weights.how}."], []
    if (never := (weights.matrix.sum(axis=1) > 0) & ~known.any(axis=0)).any():
        doubts.append(
            f"These places lie in cells where {name} is always missing, as it may be over water: "
            f"{listing(weights.names[never])}."
        )
    if lacking := int((~known[:, known.any(axis=0)]).sum()):
        notes.append(f"Left out {plural(lacking, 'place-day')} with too few values of {name}.")
    if seen.thin:
        notes.append(
            f"In {plural(seen.thin, 'case')}, under half of a place has {name} at some step, as "
            "under cloud. The mean is then of the rest."
        )
    if seen.codes:
        codes = listing(f"{each:g}" for each in sorted(seen.codes))
        doubts.append(
            f"Some cells of {name} have {codes}. That was taken as a code for no data, although "
            "the file does not declare it."
        )
    return notes, doubts
