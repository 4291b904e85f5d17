"""The readings of ``--monitors``."""

from __future__ import annotations

import re

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.options import statistics
from tsexposure.errors import DataError, OptionError
from tsexposure.io.monitors.reader import read_monitors
from tsexposure.io.monitors.vocabulary import is_pollutant, pollutant_name


def read_download(
    options: DailyOptions, exposures: list[str]
) -> tuple[pd.DataFrame, list[str | None]]:
    """Return the readings, and the pollutant that picks out each exposure's. The first may have a
    name of the user's choosing, or none."""
    first, *others = exposures
    pollutant = options.pollutant
    if first and (is_pollutant(first) or (others and not pollutant)):
        if pollutant and pollutant_name(pollutant) != pollutant_name(first):
            raise OptionError(f"--exposure says {first}, but --pollutant says {pollutant}.")
        pollutant = first
    if others and not pollutant:
        raise OptionError("Name the first of the download's pollutants with --exposure.")
    pollutants = [pollutant, *others] if pollutant else []
    try:
        readings = read_monitors(
            options.monitors or [],
            pollutant=pollutants,
            sites=options.site or (),
            statistic=statistics(options.statistic),
        )
    except (DataError, OptionError) as problem:
        if set(re.findall(r"--[a-z-]+", str(problem))) <= {"--pollutant", "--site", "--statistic"}:
            raise
        raise type(problem)(
            f"{problem} For readings, give those options to 'tsexposure monitors FILE -o "
            "daily.csv', and then give daily.csv to --monitors."
        ) from None
    return readings, list(pollutants) if others else [None]


def free_name(data: pd.DataFrame, name: str) -> str:
    if not names.has(data.columns, name):
        return name
    data.attrs["notes"].append(
        f"The file's own column {name!r} is not the exposure; the monitors' values are."
    )
    return f"{name} (monitors)"
