"""The options that ``fit`` and ``compare`` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import (
    Adjust,
    Assign,
    Choice,
    CovType,
    Date,
    DfPerYear,
    ErrorScale,
    Footer,
    Jobs,
    Json,
    Labels,
    Level,
    Modifier,
    PlacesFile,
    Pollutant,
    Pooling,
    Population,
    Reading,
    Report,
    Scheduler,
    SiteFile,
    Sites,
    Statistic,
    Strata,
    Suppressed,
    Within,
)


@dataclass(kw_only=True)
class DailyOptions(Reading):
    file: Annotated[
        Path,
        typer.Argument(help="A table with one row a day, or a day of each series.", metavar="FILE"),
    ]
    date: Date = None
    events: Annotated[
        bool,
        topics.data(
            "FILE has one row an admission. Count them by day or, with --series, match their days.",
            "--events",
        ),
    ] = False
    series: Annotated[
        list[str] | None,
        topics.data(
            "The column that names FILE's areas, age groups or matched sets, which share one "
            "effect. Repeatable.",
            metavar="COLUMN",
        ),
    ] = None
    join: Annotated[
        list[Path] | None,
        topics.data("Add this table's columns, by series and date. Repeatable.", metavar="FILE"),
    ] = None
    suppressed: Suppressed = None
    adjust: Adjust = None
    df_per_year: DfPerYear = None
    formula: Annotated[
        str | None,
        topics.model("A whole formula, instead of the usual trend and weekday.", metavar="TEXT"),
    ] = None
    modifier: Modifier = None
    ambient_fraction: Annotated[
        str | None,
        topics.model(
            "The share of the ambient level that people breathe, or its column.", metavar="A"
        ),
    ] = None
    strata: Strata = None
    family: Annotated[
        Choice | None,
        topics.model(
            "quasi-poisson, negative-binomial, or poisson to fix the dispersion at 1.",
            metavar="NAME",
        ),
    ] = None
    smoothing: Annotated[
        Choice, topics.model("How the smoothness of s() is chosen: reml or gcv.", metavar="METHOD")
    ] = "reml"
    offset: Annotated[
        str | None, topics.model('An offset, such as "np.log(population)".', metavar="TERM")
    ] = None
    distributed: Annotated[
        bool, topics.lags("Give each lag in a range its own coefficient.", "--distributed")
    ] = False
    lag_df: Annotated[
        int | None,
        topics.lags("Smooth the distributed lags with this many degrees of freedom.", metavar="N"),
    ] = None
    lag_knots: Annotated[
        str | None, topics.lags("Smooth them with these knots, such as 1,4.", metavar="LIST")
    ] = None
    lag_degree: Annotated[
        int | None, topics.lags("Smooth them with a polynomial of this degree.", metavar="N")
    ] = None
    lag_breaks: Annotated[
        str | None, topics.lags("Group them: 1,3 makes lags 0, 1-2 and the rest.", metavar="LIST")
    ] = None
    lag_columns: Annotated[
        str | None,
        topics.lags('Each row holds its own lags, as in "{column}_lag{lag}".', metavar="PATTERN"),
    ] = None
    error_fraction: Annotated[
        list[str] | None,
        topics.error(
            "Correct for this share of the readings' day-to-day variance being error, such as 0.1; "
            "or 'monitors' to measure it. Several are 0.1,0.2.",
            metavar="F",
        ),
    ] = None
    error_variance: Annotated[
        list[float] | None,
        topics.error(
            "Correct for an error of this variance, on its scale. Repeatable.", metavar="V"
        ),
    ] = None
    error_scale: ErrorScale = None
    calibrate: Annotated[
        bool | None,
        topics.error(
            "Free the correction from the shape assumed for the true level.",
            "--calibrate/--no-calibrate",
        ),
    ] = None
    predictors: Annotated[
        list[str] | None,
        topics.error("Terms that predict the exposure. Repeatable.", metavar="TERMS"),
    ] = None
    correlation: Annotated[
        str,
        topics.error(
            "The true level's model, ar or banded; not the error's, which has "
            "--error-autocorrelation.",
            metavar="KIND",
        ),
    ] = "ar"
    error_autocorrelation: Annotated[
        float | None, topics.error("The error's lag-1 autocorrelation.", metavar="R")
    ] = None
    error_correlation: Annotated[
        str | None,
        topics.error("Between the pollutants' errors, or 'monitors' to measure it.", metavar="R"),
    ] = None
    missing: Annotated[
        str, topics.error("drop or impute days without a reading.", metavar="HOW")
    ] = "drop"
    bias_analysis: Annotated[
        bool,
        topics.error(
            "Add one interval that allows for one monitor's unknown error.", "--bias-analysis"
        ),
    ] = False
    attenuation: Annotated[
        float | None,
        topics.error(
            "For that: the median share of the slope that a monitor finds; 0.85.", metavar="A"
        ),
    ] = None
    attenuation_spread: Annotated[
        float | None, topics.error("For that: the SD of that share's log; 0.2.", metavar="SD")
    ] = None
    cov_type: CovType = None
    cov_lags: Annotated[int | None, topics.effects("Lags for newey-west.", metavar="N")] = None
    level: Level = 0.95
    unit: Annotated[
        list[str] | None,
        topics.effects(
            "The pollutants' unit, such as ug/m3; or co=ppm for one. Repeatable.", metavar="TEXT"
        ),
    ] = None
    by: Annotated[
        str | None, topics.cities("Fit each city in this column, and pool them.", metavar="COLUMN")
    ] = None
    within: Within = None
    pooling: Pooling = "reml"
    monitors: Annotated[
        list[Path] | None,
        topics.downloads("Take the readings from this download. Repeatable.", metavar="FILE"),
    ] = None
    pollutant: Pollutant = None
    site: Sites = None
    statistic: Statistic = None
    date_marks: Annotated[
        Choice | None,
        topics.downloads(
            "For weekly counts: whether a date is its week's start or end, or one day.",
            metavar="WHAT",
        ),
    ] = None
    places: PlacesFile = None
    site_file: SiteFile = None
    assign: Assign = None
    population: Population = None
    validate_on: Annotated[
        list[str] | None,
        topics.places("Measure the error only at this site. Repeatable.", metavar="SITE"),
    ] = None
    grid: Annotated[
        list[Path] | None,
        topics.places(
            "Give the places values from this NetCDF or GeoTIFF file, or folder. Repeatable.",
            metavar="FILE",
        ),
    ] = None
    variable: Annotated[
        list[str] | None,
        topics.places("A variable of --grid, which becomes a column. Repeatable.", metavar="NAME"),
    ] = None
    timezone: Annotated[
        str | None,
        topics.places(
            "Make a grid's hours into this zone's days, such as Europe/Lisbon.", metavar="ZONE"
        ),
    ] = None
    validation: Annotated[
        Path | None,
        topics.places(
            "Correct a modelled exposure by this table's date, site, reading and prediction.",
            metavar="FILE",
        ),
    ] = None
    out: Annotated[
        Path | None,
        topics.output(
            "Write the report, its tables and figures, and a script to this new folder.",
            metavar="FOLDER",
        ),
    ] = None
    report: Report = None
    vary_trend: Annotated[
        str | None,
        topics.output("In the report, refit with these df a year, such as 4,7,10.", metavar="LIST"),
    ] = None
    label: Labels = None
    attributable: Annotated[
        list[str] | None,
        topics.output(
            "In the report, count the cases due to levels above this; or o3=100 for one pollutant. "
            "Repeatable.",
            metavar="LEVEL",
        ),
    ] = None
    json: Json = False
    jobs: Jobs = 1
    scheduler: Scheduler = None
    footer: Footer = None
