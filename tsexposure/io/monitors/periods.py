"""The period that each reading covers.

A table of periods has the ``series`` (a pollutant, site and instrument), ``value``, ``start`` in
local seconds since 1970, ``offset`` from UTC, and ``duration``. A ``running`` mean overlaps its
neighbours by design. A ``summary`` is a publisher's own daily maximum.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import plural
from tsexposure.io.cells.dates import check_span
from tsexposure.io.monitors.groups import group_numbers, merged
from tsexposure.io.monitors.sheet import DAY, HOUR

ENOUGH = 0.75  # of an hour, a window or a day
_LONGEST = 1.25 * DAY
_LEEWAY = 4 * HOUR
_DAILY_GAPS = 14
_STEADY_GAPS = 6  # in a row, which show a resolution whatever the rest of their day has


def periods_of(readings: pd.DataFrame, series: NDArray, notes: list[str]) -> pd.DataFrame:
    """Return the valid readings, each period once. One of about a day has the day of its middle."""
    clock, stated = readings["clock"].to_numpy(), readings["duration"].to_numpy()
    duration = _durations(readings, series, notes)
    running = readings["running"].to_numpy()
    daily = (duration >= ENOUGH * DAY) & ~running
    ending = readings["ending"].to_numpy() & (readings["timed"].to_numpy() | ~daily)
    start = np.where(ending, clock - duration, clock)
    # A stamp such as 09:00 on every row names its day, if nothing says what period it starts.
    named = daily & ~ending & np.isnan(stated)
    day = np.where(named, clock, start + duration / 2) // DAY
    check_span(pd.unique(day.astype(np.int64)), True, "the readings")
    if (daily & ending & (clock % DAY == 0)).any():
        notes.append("A daily value stamped at midnight was given to the day that ends there.")
    known, too_long = ~np.isnan(readings["value"].to_numpy()), duration > _LONGEST
    if (known & too_long).any():
        count = int(np.sum(known & too_long))
        notes.append(f"Left out {plural(count, 'reading')} over more than a day.")
    periods = pd.DataFrame(
        {
            # An instrument's own daily values are kept apart from its shorter ones.
            "series": 4 * series + 2 * running + daily,
            "value": readings["value"].to_numpy(),
            "start": np.where(daily, day * DAY, start),
            "offset": np.where(daily, 0, readings["offset"]),
            "duration": np.where(daily, DAY, duration),
            "running": running,
            "summary": readings["summary"].to_numpy(),
            "site": readings["site"].cat.codes.to_numpy(),
            "pollutant": readings["pollutant"].cat.codes.to_numpy(),
        }
    )
    return _without_repeats(periods[known & ~too_long], readings["rank"], notes)


def _without_repeats(periods: pd.DataFrame, ranks: pd.Series, notes: list[str]) -> pd.DataFrame:
    same = group_numbers(
        periods["series"], periods["start"] - periods["offset"], periods["duration"]
    )
    count = same.max(initial=-1) + 1
    if count == len(periods):
        return periods
    ranks = ranks[periods.index]
    if (worse := (ranks > ranks.groupby(same).transform("min")).to_numpy()).any():
        notes.append(
            f"Left out {plural(int(worse.sum()), 'reading')} that a better verified one replaces."
        )
        periods, same = periods[~worse], same[~worse]
    copies = pd.Series(group_numbers(same, periods["value"])).duplicated().to_numpy()
    if copies.any():
        notes.append(f"Left out {plural(int(copies.sum()), 'duplicate row')}.")
    periods, same = periods[~copies], same[~copies]
    if count == len(periods):
        return periods
    sizes = np.bincount(same)
    notes.append(
        f"One instrument has differing values for the same period in "
        f"{plural(int(np.sum(sizes > 1)), 'case')}; they were averaged."
    )
    shared = periods.assign(same=same, length=periods["duration"])
    whole = merged(shared, "same")
    return whole.assign(duration=whole["length"]).drop(columns=["same", "length"])


def without_overlaps(periods: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the periods cut so that each moment of a series counts once, for the period that began
    first or else the longer."""
    if (periods["duration"] == DAY).all():
        return periods
    begins = (periods["start"] - periods["offset"]).to_numpy()
    duration = periods["duration"].to_numpy()
    # The series are laid end to end, so that one pass serves them all.
    stride = np.ptp(begins) + 2 * DAY
    begins = begins + stride * group_numbers(periods["series"])
    order = np.lexsort((-duration, begins))
    reached = np.empty(len(order))
    reached[order] = np.append(-np.inf, np.maximum.accumulate((begins + duration)[order])[:-1])
    covered = np.clip(reached - begins, 0, duration)
    if not covered.any():
        return periods
    notes.append(
        f"{plural(int(np.sum(covered > 0)), 'reading')} overlapped another of the same "
        "instrument, and counted only for the rest of its time."
    )
    trimmed = periods.assign(start=periods["start"] + covered, duration=duration - covered)
    return trimmed[covered < duration]


def cut(periods: pd.DataFrame, length: int) -> pd.DataFrame:
    """Return periods of at most this length, split where they cross a local hour's or day's end."""
    start, duration = periods["start"].to_numpy(), periods["duration"].to_numpy()
    room = length - start % length
    over = duration > room
    if not over.any():
        return periods
    rest = periods[over].assign(start=(start + room)[over], duration=(duration - room)[over])
    return pd.concat([periods.assign(duration=np.minimum(duration, room)), rest])


def _durations(readings: pd.DataFrame, series: NDArray, notes: list[str]) -> NDArray:
    """Return the seconds that each reading covers: as its layout says, or else by the spacing
    around it."""
    duration = readings["duration"].to_numpy(copy=True)
    clock, ending = readings["clock"].to_numpy(), readings["ending"].to_numpy()
    instants = clock - readings["offset"].to_numpy()
    unknown = np.flatnonzero(np.isnan(duration))
    one_time_of_day = len(pd.unique(clock[unknown] % DAY)) == 1
    for members in pd.Series(unknown).groupby((2 * series + ending)[unknown]).indices.values():
        rows = unknown[members]
        stamps, first, at = np.unique(instants[rows], return_index=True, return_inverse=True)
        midnight = clock[rows][first] % DAY == 0
        if one_time_of_day and (np.diff(stamps) > DAY / 2).all():
            duration[rows] = DAY
        elif ending[rows[0]]:  # in reverse, a stamp that ends a period starts it
            days = (clock[rows][first] - 1) // DAY
            duration[rows] = _spacing(-stamps[::-1], -days[::-1], midnight[::-1])[::-1][at]
        else:
            duration[rows] = _spacing(stamps, clock[rows][first] // DAY, midnight)[at]
        if duration[rows].min() <= HOUR and duration[rows].max() >= ENOUGH * DAY:
            notes.append(
                "Where a series of shorter readings has one a day for a time, each of those was "
                "taken for a daily value."
            )
    for step in pd.unique(duration[unknown]):
        if 2 * HOUR <= step < ENOUGH * DAY and not step % HOUR:
            notes.append(
                f"Readings that come every {step / HOUR:g} hours were taken to cover as many."
            )
    return duration


def _spacing(stamps: NDArray, days: NDArray, midnight: NDArray) -> NDArray:
    """Return the durations of one series' periods, which start at these increasing stamps.

    A gap may be a long period or rows left out. So a period is as long as its gap where such gaps
    come steadily, and otherwise no longer than its day's shorter gaps. Periods over an hour must be
    a habit of the series, or a few stray hours would fill a day.
    """
    if len(stamps) == 1:
        return np.array([HOUR])
    gaps = np.diff(stamps)
    # Daily samples may come every few days, and not quite at the same hour.
    whole_days = (gaps > DAY / 2) & ((gaps + _LEEWAY) % DAY <= 2 * _LEEWAY)
    if (gaps > DAY / 2).all() and whole_days.mean() > ENOUGH:
        return np.full(len(stamps), DAY)
    gaps = np.where(whole_days, DAY, gaps)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    lengths = np.diff(starts, append=len(gaps))
    in_a_row = np.repeat(lengths, lengths)
    # A failing instrument may give the same hour for days, but that is seldom midnight.
    daily = whole_days & (in_a_row >= np.where(midnight[:-1], 3, _DAILY_GAPS))
    gaps = np.where(whole_days & ~daily, np.inf, gaps)
    steps, counts = np.unique(gaps, return_counts=True)
    habits = gaps[daily | ((gaps < DAY) & (in_a_row >= 3) & (in_a_row * gaps >= 2 * DAY))]
    if counts.max() >= 24 and steps[counts.argmax()] < DAY:
        habits = np.append(habits, steps[counts.argmax()])

    def credible(step: NDArray) -> NDArray:
        return (step <= HOUR) | np.isin(step, habits)

    # The last reading before a break is like the one before it.
    own = np.append(gaps, np.inf)
    own[1:] = np.where(own[1:] > DAY, gaps, own[1:])
    in_order = own[np.lexsort((own, days))]
    _, firsts, day, sizes = np.unique(days, True, True, True)
    usual = in_order[firsts + sizes // 4][day]
    usual = np.where(credible(usual), usual, HOUR)
    steady = np.append(in_a_row >= _STEADY_GAPS, False)
    steady[1:] |= steady[:-1] & (own[1:] == own[:-1])
    return np.where(steady & credible(own), own, np.minimum(own, usual))
