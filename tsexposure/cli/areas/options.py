"""``tsexposure areas``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tsexposure.cli import topics
from tsexposure.cli.options import Choice, Footer, Json, Labels, Level, Reading, Report, Suppressed

EVERYDAY = """
exposure count population expected area adjust strata suppressed link variance sub-areas sample
neighbours shapes per label json report table
"""
EXAMPLE = """\
tsexposure areas areas.csv --count deaths --population people --adjust deprivation \\
    --exposure no2 --sub-areas sub_areas.csv --per 10"""


@dataclass(kw_only=True)
class AreaOptions(Reading):
    file: Annotated[Path, typer.Argument(help="A table with one row an area.", metavar="FILE")]
    exposure: Annotated[
        str,
        topics.data(
            "Its column: in FILE, or in the sub-areas, sample or monitors.", metavar="COLUMN"
        ),
    ]
    count: Annotated[str | None, topics.data("The column of cases.", metavar="COLUMN")] = None
    suppressed: Suppressed = None
    label: Labels = None
    all_rows: Annotated[
        Path | None,
        topics.data("Every area, for --suppressed absent=.", metavar="FILE"),
    ] = None
    adjust: Annotated[
        list[str] | None, topics.model("Area confounders. Repeatable.", metavar="TERMS")
    ] = None
    formula: Annotated[
        str | None, topics.model("A whole formula, instead of --count.", metavar="TEXT")
    ] = None
    area: Annotated[
        str | None,
        topics.data("The column that names the areas; 'area' if there is one.", metavar="COLUMN"),
    ] = None
    population: Annotated[str | None, topics.data("The column of people.", metavar="COLUMN")] = None
    expected: Annotated[
        str | None, topics.data("The column of expected counts.", metavar="COLUMN")
    ] = None
    link: Annotated[Choice, topics.model("log for a rare outcome, or logit.", metavar="LINK")] = (
        "log"
    )
    strata: Annotated[
        list[str] | None, topics.data("A column such as age group. Repeatable.", metavar="COLUMN")
    ] = None
    where: Annotated[
        list[str] | None,
        topics.data(
            "Use only these rows, in each file that has the column. Repeatable.",
            metavar="COLUMN=VALUE",
        ),
    ] = None
    variance: Annotated[
        str | None, topics.within("The exposure's variance within areas.", metavar="COLUMN")
    ] = None
    distribution: Annotated[
        str | None, topics.within("With --variance: normal, lognormal or gamma.", metavar="FAMILY")
    ] = None
    half_width: Annotated[
        str | None, topics.within("The half-width of a uniform exposure.", metavar="COLUMN")
    ] = None
    sub_areas: Annotated[Path | None, topics.within("A table of sub-areas.", metavar="FILE")] = None
    sub_population: Annotated[
        str | None,
        topics.within("The sub-areas' people; as --population if not given.", metavar="COLUMN"),
    ] = None
    adjust_within: Annotated[
        list[str] | None,
        topics.within("A confounder in the sub-areas or the sample. Repeatable.", metavar="COLUMN"),
    ] = None
    profile: Annotated[bool, topics.effects("Give a profile-likelihood interval.", "--profile")] = (
        False
    )
    monitors: Annotated[
        Path | None,
        topics.kriging(
            "Krige the sub-areas' exposure from this table of monitors.", metavar="FILE"
        ),
    ] = None
    coordinates: Annotated[
        str | None, topics.kriging("Both tables' coordinates; x,y if not given.", metavar="X,Y")
    ] = None
    degrees: Annotated[bool, topics.kriging("They are longitude and latitude.", "--degrees")] = (
        False
    )
    cap: Annotated[float | None, topics.kriging("The highest possible exposure.", metavar="X")] = (
        None
    )
    nugget: Annotated[
        str | None, topics.kriging("The share that is a monitor's noise, or estimate.", metavar="X")
    ] = None
    bootstrap: Annotated[
        int | None, topics.kriging("Carry its error, with so many draws.", metavar="N")
    ] = None
    check_kriging: Annotated[
        int | None, topics.kriging("Simulate each model's bias here, so many times.", metavar="N")
    ] = None
    sample: Annotated[
        Path | None, topics.sample("A table of sampled people's exposures.", metavar="FILE")
    ] = None
    prior: Annotated[
        str | None, topics.sample("FILE's columns for a normal prior.", metavar="MEAN,VARIANCE")
    ] = None
    prior_size: Annotated[
        str | None,
        topics.sample("How many people the prior counts as, or FILE's column; 10.", metavar="N"),
    ] = None
    smooth_prior: Annotated[
        bool, topics.sample("Smooth the prior's variances.", "--smooth-prior")
    ] = False
    outcome: Annotated[
        str | None, topics.sample("The people's own outcomes.", metavar="COLUMN")
    ] = None
    method: Annotated[
        Choice | None,
        topics.sample(
            "A sample's estimating equation; for a survey, joint or score.", metavar="NAME"
        ),
    ] = None
    cov_type: Annotated[
        Choice | None, topics.effects("model, unscaled, sandwich or leverage.", metavar="KIND")
    ] = None
    neighbours: Annotated[
        Path | None,
        topics.spatial(
            "Shapes, pairs of touching areas, a matrix or a GAL file: the spatial model.",
            metavar="FILE",
        ),
    ] = None
    tolerance: Annotated[
        float | None,
        topics.spatial("Shapes that lie this near each other are neighbours.", metavar="METRES"),
    ] = None
    shapes: Annotated[
        Path | None,
        topics.spatial(
            "Shapes for the report's map; without --neighbours, for Moran's I too.", metavar="FILE"
        ),
    ] = None
    loo: Annotated[
        bool, topics.spatial("Compare by leave-one-out with the fit without neighbours.", "--loo")
    ] = False
    survey: Annotated[
        Path | None, topics.spatial("A table of surveyed people's confounders.", metavar="FILE")
    ] = None
    confounder: Annotated[
        list[str] | None,
        topics.spatial(
            "Survey: a column, or COLUMN=count or =categorical. Repeatable.", metavar="COLUMN"
        ),
    ] = None
    weights: Annotated[
        str | None, topics.spatial("Survey: its column of weights.", metavar="COLUMN")
    ] = None
    by_method: Annotated[
        bool, topics.spatial("Survey: also fit MICE, the score and the joint model.", "--by-method")
    ] = False
    cut: Annotated[
        str | None,
        topics.spatial("Survey: split the exposure at this value, or the median.", metavar="X"),
    ] = None
    district: Annotated[
        str | None, topics.spatial("Survey: larger units, for the score.", metavar="COLUMN")
    ] = None
    min_people: Annotated[
        int | None, topics.spatial("Survey: an area with fewer is unsurveyed.", metavar="N")
    ] = None
    surveyed_only: Annotated[
        bool, topics.spatial("Survey: leave out unsurveyed areas.", "--surveyed-only")
    ] = False
    chains: Annotated[int | None, topics.sampling("Chains; 4.", metavar="N")] = None
    draws: Annotated[int | None, topics.sampling("Draws in each; 1000.", metavar="N")] = None
    target_accept: Annotated[
        float | None,
        topics.sampling("Raise it if draws diverge; 0.9, or 0.99 with monitors.", metavar="P"),
    ] = None
    seed: Annotated[int, topics.sampling("For sampling and the bootstrap.", metavar="N")] = 1
    per: Annotated[float, topics.effects("The increment of exposure.", metavar="UNITS")] = 1
    level: Level = 0.95
    report: Report = None
    table: Annotated[
        Path | None, topics.output("Also write each area's risk, as CSV.", metavar="FILE")
    ] = None
    json: Json = False
    footer: Footer = None
