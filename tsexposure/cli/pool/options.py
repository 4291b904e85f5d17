"""``tsexposure pool``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import Footer, Json, Labels, Level, Pooling, Reading, Report, Within

EVERYDAY = """
estimate variance se by within moderator pooling per exposure at reference unit label level json
report out
"""
EXAMPLE = """\
tsexposure pool cities.csv --estimate beta --variance var --by city --within country \\
    --report report.html"""


@dataclass(kw_only=True)
class PoolOptions(Reading):
    files: Annotated[
        list[Path],
        typer.Argument(
            help="A table with a row for each city; or the .json files of fit --save, with any "
            "table of the cities' groups and moderators.",
            metavar="FILE...",
        ),
    ]
    estimate: Annotated[
        list[str] | None,
        topics.data("The columns of coefficients, as log relative risks.", metavar="COLUMN..."),
    ] = None
    variance: Annotated[
        list[str] | None,
        topics.data(
            "The column of variances; or those of the covariance's lower triangle, by columns.",
            metavar="COLUMN...",
        ),
    ] = None
    se: Annotated[
        str | None,
        topics.data("For one coefficient, its standard errors instead.", metavar="COLUMN"),
    ] = None
    by: Annotated[str | None, topics.cities("The column of their names.", metavar="COLUMN")] = None
    within: Within = None
    moderator: Annotated[
        list[str] | None, topics.cities("Columns to regress the effect on.", metavar="COLUMN...")
    ] = None
    pooling: Pooling = "reml"
    per: Annotated[
        float | None,
        topics.effects(
            "Give the effect of this many units: else 1, or 10 for .json files.", metavar="UNITS"
        ),
    ] = None
    at: Annotated[
        str | None, topics.effects("For .json files with a curve, a level.", metavar="LEVEL")
    ] = None
    reference: Annotated[
        str | None, topics.effects("The level to compare it with.", metavar="LEVEL")
    ] = None
    exposure: Annotated[
        str | None,
        topics.effects(
            "What one coefficient is the effect of; in .json files, the pollutant.", metavar="TEXT"
        ),
    ] = None
    group: Annotated[
        str | None, topics.effects("In .json files, a group of the modifier.", metavar="NAME")
    ] = None
    unit: Annotated[
        str | None, topics.effects("The unit that it is for, such as ug/m3.", metavar="TEXT")
    ] = None
    level: Level = 0.95
    label: Labels = None
    json: Json = False
    report: Report = None
    out: Annotated[
        Path | None,
        topics.output(
            "Also write the report, its tables and figures, and a script to a new folder.",
            metavar="FOLDER",
        ),
    ] = None
    footer: Footer = None
