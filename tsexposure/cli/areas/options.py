"""``tsexposure areas``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli.options import Json, Level, Reading, option


@dataclass(kw_only=True)
class AreaOptions(Reading):
    file: Annotated[Path, typer.Argument(help="A table with one row an area.", metavar="FILE")]
    exposure: Annotated[
        str,
        option("Its column: in FILE, or in the sub-areas, sample or monitors.", metavar="COLUMN"),
    ]
    count: Annotated[str | None, option("The column of cases.", metavar="COLUMN")] = None
    adjust: Annotated[
        list[str] | None, option("Area confounders. Repeatable.", metavar="TERMS")
    ] = None
    formula: Annotated[
        str | None, option("A whole formula, instead of --count.", metavar="TEXT")
    ] = None
    area: Annotated[
        str | None,
        option("The column that names the areas; 'area' if there is one.", metavar="COLUMN"),
    ] = None
    population: Annotated[str | None, option("The column of people.", metavar="COLUMN")] = None
    expected: Annotated[str | None, option("The column of expected counts.", metavar="COLUMN")] = (
        None
    )
    link: Annotated[str, option("log for a rare outcome, or logit.", metavar="LINK")] = "log"
    strata: Annotated[
        list[str] | None, option("A column such as age group. Repeatable.", metavar="COLUMN")
    ] = None
    where: Annotated[
        list[str] | None,
        option(
            "Use only these rows, in each file that has the column. Repeatable.",
            metavar="COLUMN=VALUE",
        ),
    ] = None
    variance: Annotated[
        str | None, option("The exposure's variance within areas.", metavar="COLUMN")
    ] = None
    distribution: Annotated[
        str | None, option("With --variance: normal, lognormal or gamma.", metavar="FAMILY")
    ] = None
    half_width: Annotated[
        str | None, option("The half-width of a uniform exposure.", metavar="COLUMN")
    ] = None
    sub_areas: Annotated[Path | None, option("A table of sub-areas.", metavar="FILE")] = None
    sub_population: Annotated[
        str | None, option("The sub-areas' people; as --population if not given.", metavar="COLUMN")
    ] = None
    profile: Annotated[bool, option("Give a profile-likelihood interval.", "--profile")] = False
    monitors: Annotated[
        Path | None,
        option("Krige the sub-areas' exposure from this table of monitors.", metavar="FILE"),
    ] = None
    coordinates: Annotated[
        str | None, option("Kriging: both tables' coordinates; x,y if not given.", metavar="X,Y")
    ] = None
    degrees: Annotated[bool, option("Kriging: they are longitude and latitude.", "--degrees")] = (
        False
    )
    cap: Annotated[float | None, option("Kriging: the highest possible exposure.", metavar="X")] = (
        None
    )
    bootstrap: Annotated[
        int | None, option("Kriging: carry its error, with so many draws.", metavar="N")
    ] = None
    sample: Annotated[
        Path | None, option("A table of sampled people's exposures.", metavar="FILE")
    ] = None
    prior: Annotated[
        str | None, option("Sample: FILE's columns for a normal prior.", metavar="MEAN,VARIANCE")
    ] = None
    prior_size: Annotated[
        float | None, option("Sample: how many people the prior counts as; 10.", metavar="N")
    ] = None
    smooth_prior: Annotated[
        bool, option("Sample: smooth the prior's variances.", "--smooth-prior")
    ] = False
    outcome: Annotated[
        str | None, option("Sample: the people's own outcomes.", metavar="COLUMN")
    ] = None
    method: Annotated[
        str | None,
        option("A sample's estimating equation; for a survey, joint or score.", metavar="NAME"),
    ] = None
    cov_type: Annotated[
        str | None, option("model, unscaled, sandwich or leverage.", metavar="KIND")
    ] = None
    neighbours: Annotated[
        Path | None,
        option("Pairs of touching areas, or a GAL file: the spatial model.", metavar="FILE"),
    ] = None
    survey: Annotated[
        Path | None, option("A table of surveyed people's confounders.", metavar="FILE")
    ] = None
    confounder: Annotated[
        list[str] | None,
        option("Survey: a column, or COLUMN=count for its family. Repeatable.", metavar="COLUMN"),
    ] = None
    cut: Annotated[
        str | None, option("Survey: split the exposure at this value, or the median.", metavar="X")
    ] = None
    district: Annotated[
        str | None, option("Survey: larger units, for the score.", metavar="COLUMN")
    ] = None
    min_people: Annotated[
        int | None, option("Survey: an area with fewer is unsurveyed.", metavar="N")
    ] = None
    surveyed_only: Annotated[
        bool, option("Survey: leave out unsurveyed areas.", "--surveyed-only")
    ] = False
    chains: Annotated[int | None, option("Sampling: chains; 4.", metavar="N")] = None
    draws: Annotated[int | None, option("Sampling: draws in each; 1000.", metavar="N")] = None
    target_accept: Annotated[
        float | None, option("Sampling: raise it if draws diverge; 0.9.", metavar="P")
    ] = None
    seed: Annotated[int, option("For sampling and the bootstrap.", metavar="N")] = 1
    per: Annotated[float, option("The increment of exposure.", metavar="UNITS")] = 1
    level: Level = 0.95
    report: Annotated[Path | None, option("Also write an HTML report.", metavar="FILE")] = None
    json: Json = False
    footer: Annotated[int | None, option("File: rows to leave out at the end.", metavar="N")] = None
