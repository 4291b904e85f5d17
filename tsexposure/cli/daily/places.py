"""From ``--places`` and its monitors or grids to each row's exposure, and that exposure's error."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily.downloads import free_name, read_download
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.errors import DataError, OptionError, collected_warnings, listing
from tsexposure.exposure.assigned import assign_monitors
from tsexposure.exposure.grids.files import variables_of
from tsexposure.exposure.grids.reader import grid_files, read_grid
from tsexposure.exposure.joining import join_readings
from tsexposure.exposure.network import site_table
from tsexposure.exposure.places import open_places
from tsexposure.exposure.readings import of_pollutant, only
from tsexposure.exposure.validation import Validation
from tsexposure.io.table import read_table
from tsexposure.series.error.held_out import HeldOutError


class Joining(NamedTuple):
    """The table's column of dates; those of --series, among which is the places'; those that tell
    its series apart; and how many earlier days the model reads."""

    date: str
    named: list[str]
    series: list[str]
    reach: int


def check_places(options: DailyOptions) -> None:
    needs = {
        "--places": (options.places, ["assign", "population", "validate_on", "grid"]),
        "--grid": (options.grid, ["variable", "timezone"]),
        "--monitors": (options.monitors, ["assign", "validate_on"]),
        "--places or --validation": (options.places or options.validation, ["site_file"]),
        "--series": (options.series, ["places", "validation"]),
    }
    for needed, (present, flags) in needs.items():
        if given := [
            f"--{each.replace('_', '-')}"
            for each in flags
            if getattr(options, each) and not present
        ]:
            raise OptionError(f"{listing(given)} can be used only with {needed}.")
    if not (options.places or options.validation):
        return
    if not (options.monitors or options.grid or options.validation):
        raise OptionError("--places takes its exposure from --monitors or --grid; give one.")
    if options.validation and options.monitors:
        raise OptionError("--validation has the monitors' readings already; leave out --monitors.")
    if options.by:
        raise OptionError(
            "With --places or --validation, regions share one correction, so they cannot be "
            "pooled by --by. For each region's own effect, give --modifier."
        )
    assumed = {text.lower() for text in options.error_fraction or ()} - {"0", "monitors"}
    if assumed or options.error_variance or options.error_correlation or options.error_scale:
        raise OptionError(
            "With --places or --validation, the monitors measure the error, so none is assumed. "
            "For the uncorrected fit alone, give --error-fraction 0."
        )


def by_place(
    options: DailyOptions, data: pd.DataFrame, exposures: list[str], joining: Joining
) -> tuple[pd.DataFrame, list[str], dict[str, HeldOutError]]:
    """Return the table with the places' values, the exposures' names, and their errors."""
    places = None if options.places is None else open_places(options.places, "places")
    known = [] if places is None else list(places.columns)
    series = next((n for n in joining.named if names.has(known, n)), joining.named[0])
    with collected_warnings():  # each is among the table's notes or the fit's too
        sources: dict[str, Any] = _grids(options, places, series)
        exposures = _named(options, data, exposures, sources)
        gridded = [name for name in exposures if name in sources]
        errors: dict[str, HeldOutError] = {}
        if options.validation:
            pairs = read_table(options.validation)
            errors[exposures[0]] = _validation(options, pairs, options.site_file, places, series)
        elif options.monitors:
            own = [i for i, n in enumerate(exposures) if not (i and names.has(data.columns, n))]
            readings, pollutants = read_download(options, [exposures[index] for index in own])
            for index, pollutant in zip(own, pollutants, strict=True):
                name, rows = exposures[index], of_pollutant(readings, pollutant)
                if name in gridded:
                    errors[name] = _against_grid(options, rows, name, places, series)
                    continue
                assigned = assign_monitors(
                    rows,
                    options.site_file,
                    places,
                    series=series,
                    method=options.assign or "kriging",
                    population=options.population,
                    validate_on=options.validate_on,
                )
                name = exposures[index] = free_name(data, name or assigned.pollutant or "value")
                sources[name], errors[name] = assigned, assigned.error()
        if sources:
            data = join_readings(
                data, list(sources.values()), date=joining.date, name=list(sources),
                lag=joining.reach, date_marks=options.date_marks, series=joining.series,
            )  # fmt: skip
    return data, exposures, {names.column(list(data.columns), n): e for n, e in errors.items()}


def _grids(options: DailyOptions, places: Any, series: str) -> dict[str, pd.DataFrame]:
    """Return each of the variables of --grid, by its name."""
    found = {}
    for variable in dict.fromkeys(options.variable or [""]) if options.grid else ():
        table = _read(options, variable, places, series, options.population)
        found[variable or table.attrs["pollutant"] or ""] = table
    return found


def _read(
    options: DailyOptions, variable: str, places: Any, series: str, people: Any
) -> pd.DataFrame:
    files: list[Path] = grid_files(options.grid)
    if len(options.variable or ()) > 1:  # a GeoTIFF is of the variable that no NetCDF file has
        inside = {file: [name.lower() for name in variables_of(file)] for file in files}
        having = [file for file in files if variable.lower() in inside[file]]
        unnamed = [
            n
            for n in options.variable or ()
            if not any(n.lower() in own for own in inside.values())
        ]
        if len(unnamed) > 1:
            raise OptionError(
                f"No NetCDF file of --grid has {listing(unnamed)}, and GeoTIFF files can be of "
                "only one variable."
            )
        files = having or [file for file in files if not inside[file]] or files
    return read_grid(
        files,
        places,
        series=series,
        variable=variable or None,
        population=people,
        timezone=options.timezone,
    )


def _named(
    options: DailyOptions, data: pd.DataFrame, exposures: list[str], grids: dict[str, pd.DataFrame]
) -> list[str]:
    """Return the exposures as the grids spell them. The first grid takes the first exposure's name,
    if nothing else has that exposure."""
    spelt = {name.lower(): name for name in grids}
    first, *others = (spelt.get(name.lower(), name) for name in exposures)
    if grids and not (first in grids or options.monitors or names.has(data.columns, first)):
        (own, table), *rest = grids.items()
        first = first or own or "value"
        grids.clear()
        grids |= {first: table, **dict(rest)}
    if "" in grids:
        raise OptionError("A GeoTIFF does not say what it holds; name it with --variable.")
    return [first, *others]


def _validation(
    options: DailyOptions, pairs: pd.DataFrame, sites: Any, places: Any, series: str
) -> Validation:
    people = options.population if places is not None and options.population in places else None
    spelt = {
        n: str(n).lower()
        for n in pairs
        if str(n).lower() in ("date", "site", "reading", "prediction")
    }
    return Validation(pairs.rename(columns=spelt), sites, places, series=series, population=people)


def _against_grid(
    options: DailyOptions, readings: pd.DataFrame, name: str, places: Any, series: str
) -> Validation:
    """Return the error of a grid's exposure, from its values at the download's sites."""
    if options.assign:
        raise OptionError(
            f"{name} comes from --grid, and the monitors only measure its error; leave out "
            "--assign."
        )
    sites = site_table(readings, options.site_file, options.validate_on)
    predicted = _read(options, name if options.variable else "", sites, "site", None)
    ours, theirs = only(readings, "unit"), predicted.attrs["unit"]
    if ours and theirs and ours != theirs:
        raise DataError(
            f"The monitors read {name} in {ours}, but the grid has {theirs}. Convert one of them."
        )
    pairs = readings.rename(columns={"value": "reading"}).merge(
        predicted.rename(columns={"value": "prediction"})
    )
    if not len(pairs):
        raise DataError(f"The monitors have no reading of {name} on a day of the grid's.")
    told = f"{name} is the grid's, and the monitors' readings measure its error."
    pairs.attrs = {"notes": [*readings.attrs["notes"], *predicted.attrs["notes"], told]}
    return _validation(options, pairs, sites, places, series)
