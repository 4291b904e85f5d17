"""``tsexposure fit``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli.options import (
    Adjust,
    CovType,
    Date,
    DfPerYear,
    ErrorScale,
    Jobs,
    Json,
    Lag,
    Level,
    Modifier,
    Pollutant,
    Reading,
    Scheduler,
    Shape,
    Sites,
    Strata,
    option,
)


@dataclass(kw_only=True)
class FitOptions(Reading):
    file: Annotated[Path, typer.Argument(help="A table with one row a day.", metavar="FILE")]
    count: Annotated[str | None, option("The column of daily counts.", metavar="COLUMN")] = None
    exposure: Annotated[str | None, option("The column of readings.", metavar="COLUMN")] = None
    co_exposure: Annotated[
        list[str] | None,
        option(
            "Another pollutant, at the same lags and corrected too. Repeatable.", metavar="COLUMN"
        ),
    ] = None
    shape: Shape = None
    modifier: Modifier = None
    date: Date = None
    error_fraction: Annotated[
        list[str] | None,
        option(
            "Correct for this share of error, or 'monitors' to measure it. Repeatable.", metavar="F"
        ),
    ] = None
    error_variance: Annotated[
        list[float] | None,
        option("Correct for an error of this variance, on its scale. Repeatable.", metavar="V"),
    ] = None
    error_scale: ErrorScale = "log"
    calibrate: Annotated[
        bool | None,
        option(
            "Free the correction from the shape assumed for the true level.",
            "--calibrate/--no-calibrate",
        ),
    ] = None
    adjust: Adjust = None
    df_per_year: DfPerYear = None
    formula: Annotated[
        str | None,
        option("A whole formula, instead of --count and its trend and weekday.", metavar="TEXT"),
    ] = None
    lag: Lag = "0"
    distributed: Annotated[
        bool, option("Give each lag in the range its own coefficient.", "--distributed")
    ] = False
    lag_df: Annotated[
        int | None,
        option("Smooth the distributed lags with this many degrees of freedom.", metavar="N"),
    ] = None
    lag_knots: Annotated[
        str | None, option("Smooth them with these knots, such as 1,4.", metavar="LIST")
    ] = None
    lag_degree: Annotated[
        int | None, option("Smooth them with a polynomial of this degree.", metavar="N")
    ] = None
    lag_breaks: Annotated[
        str | None, option("Group them: 1,3 makes lags 0, 1-2 and the rest.", metavar="LIST")
    ] = None
    strata: Strata = None
    offset: Annotated[
        str | None, option('An offset, such as "np.log(population)".', metavar="TERM")
    ] = None
    predictors: Annotated[
        list[str] | None, option("Terms that predict the exposure. Repeatable.", metavar="TERMS")
    ] = None
    correlation: Annotated[
        str, option("The exposure signal's model: ar or banded.", metavar="KIND")
    ] = "ar"
    error_autocorrelation: Annotated[
        float | None, option("The error's lag-1 autocorrelation.", metavar="R")
    ] = None
    error_correlation: Annotated[
        str | None,
        option("Between the pollutants' errors, or 'monitors' to measure it.", metavar="R"),
    ] = None
    missing: Annotated[str, option("drop or impute days without a reading.", metavar="HOW")] = (
        "drop"
    )
    ambient_fraction: Annotated[
        str | None,
        option("The share of the ambient level that people breathe, or its column.", metavar="A"),
    ] = None
    cov_type: CovType = "weave"
    cov_lags: Annotated[int | None, option("Lags for newey-west.", metavar="N")] = None
    per: Annotated[str, option("The increment of exposure, or iqr.", metavar="UNITS")] = "10"
    at: Annotated[
        list[float] | None, option("Give the curve at this level. Repeatable.", metavar="LEVEL")
    ] = None
    reference: Annotated[
        float | None, option("The level to compare it with; else the median.", metavar="LEVEL")
    ] = None
    level: Level = 0.95
    by: Annotated[
        str | None, option("Fit each city in this column, and pool them.", metavar="COLUMN")
    ] = None
    pooling: Annotated[str, option("reml or fixed.", metavar="METHOD")] = "reml"
    moderator: Annotated[
        list[str] | None,
        option("A column with one value a city, to pool on. Repeatable.", metavar="COLUMN"),
    ] = None
    jobs: Jobs = 1
    scheduler: Scheduler = None
    monitors: Annotated[
        list[Path] | None,
        option("Take the readings from this download. Repeatable.", metavar="FILE"),
    ] = None
    pollutant: Pollutant = None
    site: Sites = None
    events: Annotated[
        bool, option("FILE has one row an admission; count them by day.", "--events")
    ] = False
    report: Annotated[Path | None, option("Also write an HTML report.", metavar="FILE")] = None
    json: Json = False
    footer: Annotated[int | None, option("File: rows to leave out at the end.", metavar="N")] = None
