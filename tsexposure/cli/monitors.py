"""``tsexposure monitors``."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import (
    Assign,
    ErrorScale,
    Footer,
    PlacesFile,
    Pollutant,
    Population,
    Reading,
    SiteFile,
    Sites,
    Statistic,
    statistics,
    tell,
)
from tsexposure.errors import OptionError, collected_warnings, plural

if TYPE_CHECKING:
    import pandas as pd

EVERYDAY = """
output pollutant site statistic combine places site-file assign timezone column wide valid unit
"""
EXAMPLE = "tsexposure monitors download.csv --pollutant pm10 --combine -o city.csv"


@dataclass(kw_only=True)
class MonitorOptions(Reading):
    files: Annotated[list[Path], typer.Argument(help="Agency downloads.", metavar="FILE...")]
    output: Annotated[
        Path | None,
        topics.output(
            "The CSV file to write; else standard output.", "-o", "--output", metavar="FILE"
        ),
    ] = None
    footer: Footer = None
    pollutant: Pollutant = None
    site: Sites = None
    statistic: Statistic = None
    running: Annotated[
        int | None,
        topics.downloads("Each hourly value is a running mean of this many hours.", metavar="N"),
    ] = None
    combine: Annotated[
        bool, topics.output("Write one city series, not a row for each site.", "--combine")
    ] = False
    error_scale: ErrorScale = None
    places: PlacesFile = None
    series: Annotated[
        str, topics.places("The column of --places that names them.", metavar="COLUMN")
    ] = "area"
    site_file: SiteFile = None
    assign: Assign = None
    population: Population = None
    timezone: Annotated[
        str | None,
        topics.downloads("Count days in this zone, such as Europe/Lisbon.", metavar="ZONE"),
    ] = None
    column: Annotated[
        list[str] | None,
        topics.layout(
            "A column's role, one of date, time, end, site, pollutant, value, unit, instrument and "
            "flag. The date may be YEAR,MONTH,DAY. Repeatable.",
            metavar="ROLE=NAME",
        ),
    ] = None
    wide: Annotated[
        list[str] | None,
        topics.layout("A column that is one site. Repeatable.", metavar="NAME"),
    ] = None
    valid: Annotated[
        list[str] | None,
        topics.layout("A flag that marks valid readings. Repeatable.", metavar="FLAG"),
    ] = None
    unit: Annotated[str | None, topics.layout("The unit, if no column has it.", metavar="NAME")] = (
        None
    )
    hour_ending: Annotated[
        bool | None,
        topics.layout("Whether a stamp ends its period.", "--hour-ending/--hour-beginning"),
    ] = None


def run(options: MonitorOptions) -> None:
    """Turn monitor downloads into a table with one row for each site or place, day and
    pollutant."""
    from tsexposure.io.monitors.reader import read_monitors
    from tsexposure.io.output import check_output, csv_text, write_text

    if options.output:
        check_output(
            options.output, [*options.files, *filter(None, [options.places, options.site_file])]
        )
        if options.output.suffix.lower() in (
            ".xlsx",
            ".xls",
            ".parquet",
            ".dta",
            ".rds",
            ".gz",
            ".zip",
        ):
            raise OptionError(f"The output is plain CSV, so do not call it {options.output.name}.")
    if options.error_scale not in (None, "log") and not options.combine:
        raise OptionError("--error-scale says how sites are combined, so it needs --combine.")
    if not options.places and (options.site_file or options.assign or options.population):
        raise OptionError("--site-file, --assign and --population are for --places; give that too.")
    if options.places and options.combine:
        raise OptionError("--combine makes one city's series and --places each place's; give one.")
    table = read_monitors(
        options.files,
        pollutant=options.pollutant,
        sites=options.site or (),
        statistic=statistics(options.statistic),
        running=options.running,
        timezone=options.timezone,
        columns=_columns(options.column or []),
        wide=options.wide or (),
        valid=options.valid or (),
        unit=options.unit,
        hour_ending=options.hour_ending,
        footer=options.footer,
        **options.reading(),
    )
    notes = list(table.attrs["notes"])
    for (pollutant, unit), own in table.groupby(["pollutant", "unit"]):
        notes.append(
            f"{pollutant}: {plural(own['site'].nunique(), 'site')}, {plural(len(own), 'site-day')} "
            f"from {own['date'].min().date()} to {own['date'].max().date()}, mean "
            + f"{own['value'].mean():.4f} {unit}".strip()
            + "."
        )
    if options.combine:
        table = _combined(table, options, notes)
    elif options.places:
        table = _assigned(table, options, notes)
    if options.output:
        write_text(options.output, csv_text(table))
        notes.append(f"Wrote {plural(len(table), 'row')} to {options.output}.")
    else:
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(
                encoding="utf-8"
            )  # it is a file, whatever the console's language
        print(csv_text(table), end="")
    tell(notes)


def _columns(given: list[str]) -> dict[str, str | list[str]]:
    """Return the columns named for each role. A value may be named for each of several
    pollutants."""
    if not all("=" in each for each in given):
        raise OptionError("--column takes ROLE=NAME, such as --column value=PM10.")
    pairs = [each.partition("=")[::2] for each in given]
    values = [name for role, name in pairs if role == "value"]
    return {**dict(pairs), **({"value": values} if values else {})}


def _combined(table: "pd.DataFrame", options: MonitorOptions, notes: list[str]) -> "pd.DataFrame":
    import pandas as pd

    from tsexposure.exposure.city import combine_monitors
    from tsexposure.series.error.monitor import ALL_DISAGREEMENT
    from tsexposure.series.error.sites import power_words

    parts = []
    for pollutant in table["pollutant"].unique():
        city = combine_monitors(table, pollutant=pollutant, scale=options.error_scale)
        notes += city.notes
        if city.site_variance > 0:
            notes.append(
                f"One site's error has variance {city.site_variance:.3g} on the {city.scale} "
                f"scale, and autocorrelation {city.autocorrelation:.2f}, for {pollutant}. "
                f"{ALL_DISAGREEMENT}"
            )
        if pd.notna(city.error_power):
            notes.append(power_words(pollutant, city.error_power))
        parts.append(city.daily.assign(pollutant=city.pollutant, unit=city.unit))
    return pd.concat(parts)


def _assigned(table: "pd.DataFrame", options: MonitorOptions, notes: list[str]) -> "pd.DataFrame":
    """Return each place's daily values, with a column for each pollutant."""
    import pandas as pd

    from tsexposure.exposure.assigned import METHODS, assign_monitors

    columns = {}
    for pollutant in table["pollutant"].unique():
        with collected_warnings():  # which are among its notes
            assigned = assign_monitors(
                table,
                options.site_file,
                options.places,
                series=options.series,
                method=options.assign or "kriging",
                pollutant=pollutant,
                population=options.population,
            )
        notes += [*assigned.notes, f"Assigned {pollutant} by {METHODS[assigned.method]}."]
        columns[pollutant] = assigned.daily.set_index(["date", options.series])["value"]
    return pd.concat(columns, axis=1).reset_index()
