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
from tsexposure.exposure.grids.files import SUFFIXES, grid_files
from tsexposure.exposure.grids.netcdf import variables_of
from tsexposure.exposure.grids.reader import read_grid
from tsexposure.exposure.joining import join_readings
from tsexposure.exposure.network import site_table
from tsexposure.exposure.places import open_places
from tsexposure.exposure.readings import of_pollutant, only
from tsexposure.exposure.validation import Validation
from tsexposure.io.monitors.vocabulary import base_unit, is_pollutant, pollutant_name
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
    if "monitors" in (options.error_fraction or ()) and not (
        options.monitors or options.validation
    ):
        raise OptionError("--error-fraction monitors needs --monitors or --validation.")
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
            for name, pairs in _pairs(options.validation, exposures, gridded).items():
                errors[name] = _validation(options, pairs, options.site_file, places, series)
        elif options.monitors:
            own = [i for i, n in enumerate(exposures) if not (i and names.has(data.columns, n))]
            readings, pollutants = read_download(
                options,
                [_plain(exposures[i]) if exposures[i] in gridded else exposures[i] for i in own],
            )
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
                    population=_column_of_people(options),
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


def _column_of_people(options: DailyOptions) -> str | None:
    """Return --population, unless it is a grid of people, which serves only --grid."""
    given = options.population
    return None if options.grid and given and given.lower().endswith(SUFFIXES) else given


def _pairs(path: Path, exposures: list[str], gridded: list[str]) -> dict[str, pd.DataFrame]:
    """Return the pairs of --validation, by the exposure that they are of."""
    pairs, modelled = read_table(path), gridded or exposures
    if len(modelled) == 1:
        several = "pollutant" in pairs and pairs["pollutant"].nunique() > 1
        return {modelled[0]: of_pollutant(pairs, modelled[0] if several else None)}
    known = {_plain(str(each)): each for each in pairs.get("pollutant", ())}
    if not (
        found := {n: of_pollutant(pairs, known[_plain(n)]) for n in modelled if _plain(n) in known}
    ):
        raise DataError(
            f"{path.name} does not say which of {listing(modelled)} it is of. Name that in a "
            "column 'pollutant'."
        )
    return found


def _plain(name: str) -> str:
    """Return one spelling for a pollutant's several, such as PM25, pm2.5 and pm2p5."""
    return pollutant_name(name.lower().replace("2p5", "25"))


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
    """Return the exposures, with those that are a grid's spelt as it is. A grid that nothing uses
    is refused, as the user would think that it was fitted."""
    first = exposures[0]
    if "" in grids:
        if options.monitors or not first or names.has(data.columns, first):
            raise OptionError("A GeoTIFF does not say what it holds; name it with --variable.")
        grids[first] = grids.pop("")
    terms = [options.formula, options.modifier, options.offset, *(options.adjust or ())]
    unused = [n for n in grids if not any(n.lower() in each.lower() for each in terms if each)]
    spelt = {_plain(name): name for name in grids}
    found = [spelt.get(_plain(name), name) for name in exposures]
    if not first and unused and (not options.monitors or is_pollutant(_plain(unused[0]))):
        found[0] = unused[0]
    if unused := [name for name in unused if name not in found]:
        raise OptionError(
            f"Nothing uses {listing(unused)} of --grid. Name it in --exposure, or in a term of "
            "--adjust."
        )
    return found


def _validation(
    options: DailyOptions, pairs: pd.DataFrame, sites: Any, places: Any, series: str
) -> Validation:
    people = _column_of_people(options)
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
    if predicted.attrs["hours"] < 24 and any("max" in each for each in options.statistic or ()):
        raise OptionError(
            f"--statistic makes the readings daily maxima, but the hours of the grid's {name} "
            "make daily means. Give a grid of the same daily statistic."
        )
    ours, theirs = only(readings, "unit"), predicted.attrs["unit"]
    notes = [
        own.replace("These places", "These monitors")
        for own in predicted.attrs["notes"]
        if own.startswith("These")
    ]
    if ours and theirs and ours != theirs:
        if base_unit(ours)[0] != base_unit(theirs)[0]:
            raise DataError(
                f"The monitors read {name} in {ours}, but the grid has {theirs}, and those do not "
                "convert exactly. Write the readings with 'tsexposure monitors FILE -o "
                "daily.csv', and convert that."
            )
        readings = readings.assign(
            value=readings["value"] * base_unit(ours)[1] / base_unit(theirs)[1]
        )
        notes.append(f"The monitors' {name} was converted from {ours} to the grid's {theirs}.")
    pairs = readings.rename(columns={"value": "reading"}).merge(
        predicted.rename(columns={"value": "prediction"})
    )
    if not len(pairs):
        raise DataError(f"The monitors have no reading of {name} on a day of the grid's.")
    told = f"{name} is the grid's, and the monitors' readings measure its error."
    pairs.attrs = {"notes": [*readings.attrs["notes"], *notes, told]}
    return _validation(options, pairs, sites, places, series)
