"""From ``--series``, ``--events`` and ``--join`` to one stacked table."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.daily.parsing import read_days
from tsexposure.errors import OptionError, listing
from tsexposure.formula.design import formula_reach
from tsexposure.io.matching import CASE, SET, matched_days
from tsexposure.io.merging import merged

_MOST_OF_A_SET = 12  # rows


def check_stacking(options: DailyOptions) -> None:
    if options.lag_columns and not options.series:
        raise OptionError("--lag-columns is for sets or areas; name their column with --series.")
    if options.events and options.series and not (options.join or options.monitors or options.grid):
        raise OptionError(
            "With --series, --events gives each event its control days, which need exposures of "
            "their own. Give a table of exposures by series and date with --join, or give "
            "--places with --monitors or --grid."
        )
    if options.events and options.series and (options.strata or options.lag_columns):
        raise OptionError(
            "--events makes its own sets and lags; leave out --strata and --lag-columns."
        )
    apart = options.events or getattr(options, "subgroup", None) or len(options.series or ()) > 1
    if options.series and options.monitors and apart and not options.places:
        raise OptionError(
            "Write the city's series with 'tsexposure monitors FILE --combine -o city.csv', and "
            "give that to --join in place of --monitors."
        )
    if not options.file.is_dir():
        return
    flags = (
        "by",
        "events",
        "join",
        "monitors",
        "places",
        "validation",
        "suppressed",
        "report",
        "out",
    )
    if given := [f"--{flag}" for flag in flags if getattr(options, flag)]:
        raise OptionError(
            f"A folder of Parquet files is only fitted, so leave out {listing(given)}."
        )
    if not options.series:
        raise OptionError(f"{options.file} is a folder, whose files need --series.")


def as_sets(
    events: pd.DataFrame, date: str, count: str, last_lag: int, terms: Sequence[str]
) -> pd.DataFrame:
    """Return each event's set of days, with the earlier days that the model's lags read."""
    reach = max([last_lag, *map(formula_reach, terms)])
    if count != CASE and names.has(events.columns, count):
        raise OptionError(
            f"The list of events has a column {count!r} already. Each row is one event, so give "
            "--count another name, or leave it out."
        )
    return matched_days(events, date=date, lags=reach).rename(columns={CASE: count})


def with_joined(
    data: pd.DataFrame, paths: Sequence[Path], series: list[str], date: str, reading: dict[str, Any]
) -> pd.DataFrame:
    for path in paths:
        other, own_date = read_days(path, None, reading, optional=True, like=date)
        spelt = {
            names.column(list(other.columns), n): n for n in series if names.has(other.columns, n)
        }
        dates = [date, own_date] if own_date in other.columns and date in data.columns else []
        data = merged(data, other.rename(columns=spelt), series, dates, path.name)
    return data


def are_sets(data: pd.DataFrame, series: list[str], date: str) -> bool:
    """Return whether the series are matched sets, whose few days need no trend."""
    if series == [SET] or date not in data.columns:
        return True
    return bool(data.groupby(series, observed=True).size().median() <= _MOST_OF_A_SET)
