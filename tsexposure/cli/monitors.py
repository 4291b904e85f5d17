"""``tsexposure monitors``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import ErrorScale, Pollutant, Reading, Sites, tell
from tsexposure.errors import OptionError, plural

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
    pollutant: Pollutant = None
    site: Sites = None
    combine: Annotated[
        bool, topics.output("Write one city series, not a row for each site.", "--combine")
    ] = False
    error_scale: ErrorScale = "log"
    timezone: Annotated[
        str | None,
        topics.downloads("Count days in this zone, such as Europe/Lisbon.", metavar="ZONE"),
    ] = None
    column: Annotated[
        list[str] | None,
        topics.layout(
            "A column's role, one of date, time, site, pollutant, value, "
            "unit, instrument and flag. Repeatable.",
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
    """Turn monitor downloads into a table with one row for each site, day and pollutant."""
    from tsexposure.io.monitors.reader import read_monitors
    from tsexposure.io.output import check_output, csv_text, write_text

    if options.output:
        check_output(options.output, options.files)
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
    if options.error_scale != "log" and not options.combine:
        raise OptionError("--error-scale says how sites are combined, so it needs --combine.")
    if not all("=" in each for each in options.column or ()):
        raise OptionError("--column takes ROLE=NAME, such as --column value=PM10.")
    table = read_monitors(
        options.files,
        pollutant=options.pollutant,
        sites=options.site or (),
        timezone=options.timezone,
        columns=dict(each.split("=", 1) for each in options.column or ()),
        wide=options.wide or (),
        valid=options.valid or (),
        unit=options.unit,
        hour_ending=options.hour_ending,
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
        from tsexposure.series.error.city import combine_monitors
        from tsexposure.series.error.monitor import ALL_DISAGREEMENT

        city = combine_monitors(table, scale=options.error_scale)
        notes += city.notes
        if city.site_variance > 0:
            notes.append(
                f"One site's error has variance {city.site_variance:.3g} on the {city.scale} "
                f"scale, and autocorrelation {city.autocorrelation:.2f}. {ALL_DISAGREEMENT}"
            )
        table = city.daily.assign(pollutant=city.pollutant, unit=city.unit)
    if options.output:
        write_text(options.output, csv_text(table))
        notes.append(f"Wrote {plural(len(table), 'row')} to {options.output}.")
    else:
        print(csv_text(table), end="")
    tell(notes)
