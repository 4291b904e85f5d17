"""``tsexposure reproduce``: the papers' simulation studies."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import (
    Adjust,
    CovType,
    Date,
    DfPerYear,
    Jobs,
    Lag,
    Modifier,
    Pollutant,
    Reading,
    Scheduler,
    Shape,
    SiteFile,
    Sites,
    Statistic,
    Strata,
    register,
    statistics,
)
from tsexposure.errors import OptionError

_RUNNING = "replicates seed jobs out"
app = typer.Typer(
    help="Rerun a paper's simulation study, a variation on it, or one on your own readings.",
    no_args_is_help=True,
)


@dataclass(kw_only=True)
class StudyOptions:
    replicates: Annotated[
        int | None, topics.running("How many; each study has its own default.", metavar="N")
    ] = None
    seed: Annotated[
        int, topics.running("The same seed gives the same table on any workers.", metavar="N")
    ] = 1
    jobs: Jobs = -1
    scheduler: Scheduler = None
    out: Annotated[
        Path | None,
        topics.output("Save replicates and tables here, and resume from here.", metavar="DIR"),
    ] = None

    def given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None} | {
            "progress": True
        }


@dataclass(kw_only=True)
class SeattleOptions(StudyOptions):
    days: Annotated[
        int | None, topics.scenario("The series' length; 1096 in the paper.", metavar="N")
    ] = None
    effect: Annotated[
        float | None, topics.scenario("Log relative risk per unit; 0.003.", metavar="BETA")
    ] = None
    baseline: Annotated[
        float | None, topics.scenario("Daily count without exposure; 2.43.", metavar="RATE")
    ] = None
    rho: Annotated[
        list[str] | None,
        topics.scenario("Autocorrelations, such as 0.45,0.24,0.15. Repeatable.", metavar="LIST"),
    ] = None
    correlation: Annotated[
        str | None, topics.scenario("Beyond those lags: banded (zero), or ar.", metavar="KIND")
    ] = None
    error_fraction: Annotated[
        list[float] | None, topics.scenario("The true error fraction. Repeatable.", metavar="F")
    ] = None
    assumed_fraction: Annotated[
        float | None, topics.scenario("The fraction that the correction assumes.", metavar="F")
    ] = None
    residual_variance: Annotated[
        float | None, topics.scenario("Of the log readings; 0.11.", metavar="V")
    ] = None
    dispersion: Annotated[
        float | None, topics.scenario("The counts' variance over their mean; 1.", metavar="PHI")
    ] = None
    cov_type: CovType = "weave"


def seattle(options: SeattleOptions) -> None:
    """Monitor error in a daily series: bias, coverage and power, without and with correction."""
    from tsexposure import studies

    settings = options.given()
    if options.rho:
        try:
            settings["rho"] = [
                [float(r) for r in each.replace("/", ",").split(",")] for each in options.rho
            ]
        except ValueError:
            raise OptionError(
                f"--rho takes numbers, such as 0.45,0.24,0.15; found {options.rho}."
            ) from None
    print(studies.seattle(**settings).summary())


@dataclass(kw_only=True)
class ConvolutionOptions(StudyOptions):
    bootstrap: Annotated[
        int,
        topics.scenario("Also measure the bootstrap interval, with so many draws.", metavar="N"),
    ] = 0


@dataclass(kw_only=True)
class HybridOptions(StudyOptions):
    scenario: Annotated[
        list[int] | None, topics.scenario("From 1 to 5; all if not given. Repeatable.", metavar="N")
    ] = None
    prior_size: Annotated[
        float, topics.scenario("How many people the prior counts as.", metavar="N")
    ] = 10
    sample_size: Annotated[
        list[int] | None,
        topics.scenario(
            "People sampled in an area; 20 and 5 if not given. Repeatable.", metavar="N"
        ),
    ] = None


@dataclass(kw_only=True)
class PropensityOptions(StudyOptions):
    people: Annotated[
        list[int] | None,
        topics.scenario(
            "Surveyed in each area; 5, 10, 20 and 100 if not given. Repeatable.", metavar="N"
        ),
    ] = None
    models: Annotated[
        list[str] | None,
        topics.scenario(
            "Only this model, such as joint or score. Repeatable.", "--model", metavar="NAME"
        ),
    ] = None
    area_level: Annotated[bool, topics.scenario("Include the rows with the confounders known.")] = (
        True
    )
    nonlinear: Annotated[
        bool, topics.scenario("A non-linear, spatially structured confounder.", "--nonlinear")
    ] = False
    draws: Annotated[int, topics.scenario("Draws in each fit.", metavar="N")] = 500


Effect = Annotated[float, topics.scenario("Log relative risk for one SD.", metavar="BETA")]
Baseline = Annotated[float, topics.scenario("The mean daily count.", metavar="RATE")]


@dataclass(kw_only=True)
class RealSeriesOptions(StudyOptions, Reading):
    file: Annotated[Path, typer.Argument(help="A table with one row a day.", metavar="FILE")]
    exposure: Annotated[str, topics.data("The column that stands for the truth.", metavar="COLUMN")]
    co_exposure: Annotated[
        list[str] | None,
        topics.data("A harmless pollutant beside it. Repeatable.", metavar="COLUMN"),
    ] = None
    shape: Shape = None
    curve: Annotated[
        str | None, topics.scenario("The true curve: linear, concave or threshold.", metavar="KIND")
    ] = None
    modifier: Modifier = None
    date: Date = None
    adjust: Adjust = None
    df_per_year: DfPerYear = None
    lag: Lag = "0"
    strata: Strata = None
    days: Annotated[
        int | None, topics.scenario("Use only so many, from the first.", metavar="N")
    ] = None
    error_fraction: Annotated[float, topics.scenario("The share of error to add.", metavar="F")] = (
        0.2
    )
    error_scale: Annotated[
        list[str] | None,
        topics.scenario("log or additive; both if not given. Repeatable.", metavar="SCALE"),
    ] = None
    error_correlation: Annotated[
        float, topics.scenario("Between the pollutants' errors.", metavar="R")
    ] = 0
    method: Annotated[
        list[str] | None,
        topics.scenario(
            'Only this correction, such as "log, calibrated". Repeatable.', metavar="NAME"
        ),
    ] = None
    effect: Effect = 0.02
    baseline: Baseline = 100
    noise: Annotated[
        bool, topics.scenario("Poisson noise in the counts, which coverage needs.")
    ] = True
    cov_type: CovType = "weave"


def real_series(options: RealSeriesOptions) -> None:
    """Your own readings as the truth, with error added: how well would each correction do?"""
    from tsexposure import studies
    from tsexposure.cli import names
    from tsexposure.cli.daily.parsing import parse_lag, parse_shape, read_days

    data, date = read_days(options.file, options.date, options.reading())
    columns = list(data.columns)
    spent = {"file", "co_exposure", "method", *(field.name for field in fields(Reading))}
    settings = {name: value for name, value in options.given().items() if name not in spent}
    settings |= {
        "exposure": [
            names.column(columns, each) for each in (options.exposure, *(options.co_exposure or ()))
        ],
        "shape": parse_shape(options.shape),
        "modifier": options.modifier and names.column_or_term(columns, options.modifier),
        "methods": options.method,
        "date": date,
        "adjust": [names.terms(columns, each) for each in options.adjust or ()],
        "lag": parse_lag(options.lag),
    }
    print(studies.real_series(data, **settings).summary())


@dataclass(kw_only=True)
class RealErrorOptions(StudyOptions, Reading):
    files: Annotated[
        list[Path], typer.Argument(help="Downloads from six sites or more.", metavar="FILE...")
    ]
    pollutant: Pollutant = None
    site: Sites = None
    statistic: Statistic = None
    sites: Annotated[
        list[int] | None,
        topics.scenario(
            "Give each fit so many sites; 1, 2 and 4 if not given. Repeatable.",
            "--sites",
            metavar="N",
        ),
    ] = None
    error_fraction: Annotated[
        float, topics.scenario("The fraction assumed for one site.", metavar="F")
    ] = 0.15
    method: Annotated[
        list[str] | None,
        topics.scenario('Only this correction, such as "default". Repeatable.', metavar="NAME"),
    ] = None
    adjust: Adjust = None
    confounders: Annotated[
        Path | None,
        topics.data("A table by date for --adjust; else the first FILE.", metavar="FILE"),
    ] = None
    df_per_year: DfPerYear = None
    lag: Lag = "0"
    strata: Strata = None
    shape: Shape = None
    effect: Effect = 0.02
    baseline: Baseline = 100
    cov_type: CovType = None
    assign: Annotated[
        list[str] | None,
        topics.scenario(
            "Take the other sites as areas, and try this rule: kriging, nearest, idw, mean or "
            "all. Repeatable.",
            metavar="METHOD",
        ),
    ] = None
    site_file: SiteFile = None
    events: Annotated[
        float, topics.scenario("With --assign, the events in all the areas.", metavar="N")
    ] = 250_000


def real_error(options: RealErrorOptions) -> None:
    """Your own sites as the monitors: how well does each correction do under their error?"""
    from tsexposure import studies
    from tsexposure.cli import names
    from tsexposure.cli.daily.parsing import parse_lag, parse_shape, read_days
    from tsexposure.io.monitors.reader import read_monitors

    if options.confounders and not options.adjust:
        raise OptionError("--confounders is the table for --adjust; name its terms there.")
    spent = {
        "files",
        "site",
        "statistic",
        "method",
        "site_file",
        *(field.name for field in fields(Reading)),
    }
    settings = {name: value for name, value in options.given().items() if name not in spent}
    settings |= {
        "methods": options.method,
        "site_table": options.site_file,
        "lag": parse_lag(options.lag),
        "shape": parse_shape(options.shape),
    }
    readings = read_monitors(
        options.files,
        pollutant=options.pollutant,
        sites=options.site or (),
        statistic=statistics(options.statistic),
        **options.reading(),
    )
    if options.adjust:
        table, date = read_days(options.confounders or options.files[0], None, options.reading())
        settings["adjust"] = [names.terms(list(table.columns), each) for each in options.adjust]
        settings["confounders"] = table.assign(date=table[date])
    print(studies.real_error(readings, **settings).summary())


def _plain(name: str, options: type, help: str) -> None:
    def run(given: StudyOptions) -> None:
        from tsexposure import studies

        print(getattr(studies, name.replace("-", "_"))(**given.given()).summary())

    run.__doc__ = help
    register(app, name, options, run, f"tsexposure reproduce {name} --replicates 20 --out study")


register(
    app,
    "seattle",
    SeattleOptions,
    seattle,
    "tsexposure reproduce seattle --replicates 500 --error-fraction 0.2",
)
register(
    app,
    "real-series",
    RealSeriesOptions,
    real_series,
    'tsexposure reproduce real-series days.csv --exposure o3 --adjust "ns(temp, 4)"',
    f"exposure count date adjust formula lag strata error-fraction error-scale {_RUNNING}",
)
register(
    app,
    "real-error",
    RealErrorOptions,
    real_error,
    "tsexposure reproduce real-error download.csv --pollutant no2",
    f"pollutant site sites method lag places site-file {_RUNNING}",
)
_plain(
    "convolution", ConvolutionOptions, "Sub-areas around monitors, with known and kriged exposures."
)
_plain("non-rare", StudyOptions, "Ecological bias under the logit link.")
_plain("hybrid", HybridOptions, "Samples of people in each area, with and without a prior.")
_plain(
    "propensity",
    PropensityOptions,
    "Confounders from a survey: the score, MICE and the joint model.",
)
