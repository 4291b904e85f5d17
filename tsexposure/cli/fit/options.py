"""``tsexposure fit``: its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tsexposure.cli import topics
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.options import Lag, Shape

EVERYDAY = """
count exposure date events series lag adjust formula strata shape co-exposure error-fraction
bias-analysis monitors places by per unit label json report out save
"""
EXAMPLE = """\
tsexposure fit days.csv --count deaths --exposure pm10 --lag 0-1 --adjust "ns(temp, 4)" \\
    --error-fraction 0.1 --error-fraction 0.2 --report report.html"""


@dataclass(kw_only=True)
class FitOptions(DailyOptions):
    count: Annotated[str | None, topics.data("The column of daily counts.", metavar="COLUMN")] = (
        None
    )
    exposure: Annotated[str | None, topics.data("The column of readings.", metavar="COLUMN")] = None
    co_exposure: Annotated[
        list[str] | None,
        topics.data(
            "Another pollutant, at the same lags and corrected too. Repeatable.", metavar="COLUMN"
        ),
    ] = None
    shape: Shape = None
    lag: Lag = "0"
    per: Annotated[
        str | None,
        topics.effects(
            "The increment of exposure, else 10 (1 if it is 0 or 1); or iqr.", metavar="UNITS"
        ),
    ] = None
    at: Annotated[
        list[str] | None,
        topics.effects(
            "Give the curve at this level, or percentile such as 99%. Repeatable.", metavar="LEVEL"
        ),
    ] = None
    reference: Annotated[
        str | None,
        topics.effects(
            "The level to compare it with, or minimum; else the median.", metavar="LEVEL"
        ),
    ] = None
    save: Annotated[
        Path | None,
        topics.output(
            "Also write the result, without the data, for tsexposure pool. --json only prints it.",
            metavar="FILE",
        ),
    ] = None
    moderator: Annotated[
        list[str] | None,
        topics.cities(
            "A column with one value a city, to pool on. Within a city, use --modifier. "
            "Repeatable.",
            metavar="COLUMN",
        ),
    ] = None
