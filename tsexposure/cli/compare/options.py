"""``tsexposure compare``: its options."""

from dataclasses import dataclass
from typing import Annotated

from tsexposure.cli import topics
from tsexposure.cli.daily.options import DailyOptions

EVERYDAY = """
count exposure date subgroup series lag adjust adjusted formula strata shape error-fraction
monitors by per unit label json report out jobs
"""
EXAMPLE = """\
tsexposure compare days.csv --count resp --count cardio --exposure pm10 --exposure no2 \\
    --lag 0 --lag 1 --lag 0-1 --adjust "ns(temp, 4)" --error-fraction 0.1 --error-fraction 0.2 \\
    --unit ug/m3 --out paper"""


@dataclass(kw_only=True)
class CompareOptions(DailyOptions):
    count: Annotated[
        list[str] | None, topics.data("A column of daily counts. Repeatable.", metavar="COLUMN")
    ] = None
    exposure: Annotated[
        list[str] | None, topics.data("A column of readings. Repeatable.", metavar="COLUMN")
    ] = None
    subgroup: Annotated[
        str | None,
        topics.data(
            "Fit each group in this column, such as age, and compare them.", metavar="COLUMN"
        ),
    ] = None
    lag: Annotated[
        list[str] | None,
        topics.lags(
            "A lag in days, or a range to average, such as 0-1; else 0. Several are 0,1,0-1.",
            metavar="DAYS",
        ),
    ] = None
    adjusted: Annotated[
        bool,
        topics.model(
            "Also fit each --exposure beside each other. For confounders, use --adjust.",
            "--adjusted",
        ),
    ] = False
    same_days: Annotated[
        bool, topics.model("Hold all rows to the days that every row can use.", "--same-days")
    ] = False
    per: Annotated[
        list[str] | None,
        topics.effects(
            "The increment, else 10; or iqr; or co=1 for one pollutant. Repeatable.",
            metavar="UNITS",
        ),
    ] = None
    shape: Annotated[
        list[str] | None,
        topics.model(
            "spline:DF or threshold:LEVEL; or o3=spline:3 for one pollutant. Repeatable.",
            metavar="KIND",
        ),
    ] = None
    at: Annotated[
        list[str] | None,
        topics.effects(
            "Give a shape's effect at this level; or o3=100 for one. Repeatable.", metavar="LEVEL"
        ),
    ] = None
    reference: Annotated[
        list[str] | None,
        topics.effects("The level to compare it with; or o3=40. Repeatable.", metavar="LEVEL"),
    ] = None
