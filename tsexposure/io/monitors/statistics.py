"""A day's value from an instrument's periods: their mean, or the highest hour or eight hours."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import check_choice
from tsexposure.io.monitors.groups import merged
from tsexposure.io.monitors.periods import ENOUGH, cut, without_overlaps
from tsexposure.io.monitors.sheet import DAY, HOUR
from tsexposure.io.monitors.vocabulary import pollutant_name


class Rule(NamedTuple):
    """The windows of so many ``hours`` that belong to a day, by the hour at which they start."""

    hours: int
    first: int
    last: int
    needed: int
    words: str


RULES = {
    "max-1h": Rule(1, 0, 23, 18, "highest hourly mean"),
    # Directive 2008/50/EC, Annex VII.
    "max-8h-eu": Rule(
        8, -7, 16, 18,
        "highest 8-hour mean by the European rule, among the 24 that end on that day",
    ),
    # 40 CFR Part 50, Appendix U.
    "max-8h-us": Rule(
        8, 7, 23, 13,
        "highest 8-hour mean by the US rule, among the 17 that start from 07:00 to 23:00",
    ),
}  # fmt: skip


class Statistics:
    """What was asked of each pollutant."""

    def __init__(self, given: str | Mapping[str, str]) -> None:
        self._usual = "mean" if isinstance(given, Mapping) else given
        named = given.items() if isinstance(given, Mapping) else ()
        self.named = {pollutant_name(name): each for name, each in named}
        for each in (self._usual, *self.named.values()):
            check_choice("statistic", each, get_args(choices.Statistic))
        self.has_maxima = {self._usual, *self.named.values()} != {"mean"}

    def __call__(self, pollutant: str, *, american: bool) -> str:
        asked = self.named.get(pollutant_name(pollutant), self._usual)
        if asked != "max-8h":
            return asked
        return us_maximum(pollutant, 8) if american else "max-8h-eu"


def us_maximum(pollutant: str, hours: int) -> str:
    """Return the statistic that the EPA's daily maximum is. Only ozone's has windows of its own."""
    if hours != 8:
        return f"max-{hours}h"
    return "max-8h-us" if pollutant_name(pollutant) == "o3" else "max-8h-eu"


def means(periods: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the daily means over the time that is covered, on the days of which that is three
    quarters."""
    running = periods["running"].to_numpy()
    if running.any():  # those that tile the day make its mean
        periods = periods[~running | (periods["start"] % periods["duration"] == 0)]
    pieces = cut(without_overlaps(periods, notes), DAY)
    days = merged(pieces.assign(day=(pieces["start"] // DAY).astype(np.int64)), "series", "day")
    return days[days["duration"] >= ENOUGH * DAY]


def serves(periods: pd.DataFrame, rule: Rule) -> pd.Series:
    """Return which periods can make this rule's windows."""
    is_a_window = periods["running"] & (periods["duration"] == rule.hours * HOUR)
    return periods["summary"] | is_a_window | (periods["duration"] <= HOUR)


def maxima(periods: pd.DataFrame, rule: Rule, notes: list[str]) -> pd.DataFrame:
    """Return the daily maxima on the days that have enough valid windows."""
    given = periods[periods["summary"]]
    hours = periods[~periods["summary"] & ~periods["running"]]
    windows = pd.concat([periods[periods["running"]], *_windows(hours, rule.hours, notes)])
    day, hour = np.divmod(windows["start"] // HOUR - rule.first, 24)
    windows = windows.assign(day=day.astype(np.int64))[hour <= rule.last - rule.first]
    days = windows.groupby(["series", "site", "pollutant", "day"])["value"].agg(["max", "size"])
    found = days["max"][days["size"] >= rule.needed].rename("value").reset_index()
    return pd.concat([found, given.assign(day=(given["start"] // DAY).astype(np.int64))])


def hourly_series(periods: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield each series' valid hours in order, numbered by ``hour`` without regard to summer
    time."""
    pieces = cut(periods, HOUR)
    start = pieces["start"] // HOUR * HOUR
    numbers = ((start - pieces["offset"]) // HOUR).astype(np.int64)
    hours = merged(pieces.assign(start=start, hour=numbers), "series", "hour")
    for _, own in hours[hours["duration"] >= ENOUGH * HOUR].groupby("series"):
        yield own.sort_values("hour")


def _windows(periods: pd.DataFrame, length: int, notes: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the mean of each run of hours of which three quarters are valid."""
    for hours in hourly_series(without_overlaps(periods, notes)):
        at = (hours["hour"] - hours["hour"].iloc[0]).to_numpy()
        sizes = np.convolve(np.bincount(at), np.ones(length))
        totals = np.convolve(np.bincount(at, hours["value"]), np.ones(length))
        valid = np.flatnonzero(sizes >= ENOUGH * length)
        firsts = valid - (length - 1)
        # A window's first valid hour gives its place on the local clock.
        rows = np.searchsorted(at, firsts)
        start = hours["start"].to_numpy()[rows] - (at[rows] - firsts) * HOUR
        yield hours.iloc[rows].assign(start=start, value=totals[valid] / sizes[valid])
