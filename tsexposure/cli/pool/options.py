"""``tsexposure pool``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import Footer, Json, Level, Pooling, Reading, Report, Within

EXAMPLE = """\
tsexposure pool cities.csv --estimate beta --variance var --by city --within country \\
    --report report.html"""


@dataclass(kw_only=True)
class PoolOptions(Reading):
    file: Annotated[Path, typer.Argument(help="A table with a row for each city.", metavar="FILE")]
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
        float, topics.effects("Give the effect of this many times a coefficient.", metavar="UNITS")
    ] = 1
    exposure: Annotated[
        str | None, topics.effects("What one coefficient is the effect of.", metavar="TEXT")
    ] = None
    unit: Annotated[
        str | None, topics.effects("The unit that it is for, such as ug/m3.", metavar="TEXT")
    ] = None
    level: Level = 0.95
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
