"""The days that a grid's steps belong to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, listing
from tsexposure.exposure.grids.steps import GridFile
from tsexposure.io.monitors.sheet import DAY, HOUR

_ENOUGH = 0.75  # of a day's steps
_FAR_FROM_UTC = 2.5  # hours


class Clock(NamedTuple):
    """The day of each file's steps, and the ``hours`` from one step to the next."""

    days: list[Array]
    hours: float
    notes: list[str]
    doubts: list[str]

    @property
    def needed(self) -> float:
        """The number of steps that a day needs."""
        return _ENOUGH * 24 / self.hours


def read_clock(
    files: Sequence[Path], grids: Sequence[GridFile], timezone: Any, longitude: float
) -> Clock:
    """Return the days of files whose places lie about this longitude."""
    each: list[Array] = [np.asarray(grid.times).astype(np.int64) for grid in grids]
    times, ends = np.concatenate(each), np.cumsum([len(own) for own in each])
    if (repeated := pd.Index(times).duplicated()).any():
        both = np.flatnonzero(times == times[repeated.argmax()])[:2]
        where = dict.fromkeys(files[at].name for at in np.searchsorted(ends, both, "right"))
        time = times[both[0]].astype("datetime64[s]")
        raise DataError(f"The time {time} comes twice, in {listing(where)}.")
    by_step = {
        _hours(own): file.name for file, own in zip(files, each, strict=True) if len(own) > 2
    }
    if len(by_step) > 1:
        which = listing(f"{hours:g} h in {name}" for hours, name in by_step.items())
        raise DataError(f"The files have different steps: {which}. Read each kind by itself.")
    hours, offset, notes, doubts = _hours(times), grids[0].offset or 0, [], []
    local = times + offset if timezone is None else _in_zone(times, timezone)
    if hours == 24:
        local = times + offset
        notes += ["The grid is daily, so its days are its own, whatever the time zone."] * bool(
            timezone
        )
        doubts += _spacing(times)
    else:
        zone = timezone or f"UTC{offset / HOUR:+g}".removesuffix("+0")
        notes.append(
            f"A day's value is the mean of its steps of {hours:g} h in {zone}, if it has "
            f"{_ENOUGH:.0%} of them."
        )
        if timezone is None and (apart := abs(longitude / 15 - offset / HOUR)) > _FAR_FROM_UTC:
            doubts.append(
                "The grid's hours were made into days by its own clock, which is about "
                f"{apart:.0f} hours from the places'. Give their timezone= (--timezone), such as "
                "'America/Chicago'."
            )
    return Clock(np.split(local // DAY, ends[:-1]), hours, notes, doubts)


def _hours(times: Array) -> float:
    """Return the usual step, or 24 for steps of about a day or more."""
    hours = pd.Series(np.diff(np.sort(times))).median() / HOUR
    return float(hours) if hours < 18 else 24


def _spacing(times: Array) -> list[str]:
    """Refuse monthly steps, and return a warning on any that are never a day apart."""
    least = np.diff(np.sort(times)).min() // DAY if len(times) > 1 else 1
    if least >= 28:
        raise DataError("The grid's steps are a month or more apart, and the model is for days.")
    if least < 2:
        return []
    return [
        f"The grid's steps are {least} days or more apart. Each was taken for its own day, and "
        "not for a period's mean."
    ]


def _in_zone(times: Array, timezone: Any) -> Array:
    zone = re.sub(r"^UTC([+-])(\d\d?)$", lambda own: f"{own[1]}{own[2]:0>2}:00", str(timezone))
    try:
        moved = pd.to_datetime(times, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    except (KeyError, ValueError, OSError):
        raise OptionError(
            f"There is no time zone {timezone!r}. Try 'Europe/Paris', or 'UTC-5'."
        ) from None
    return moved.to_numpy("datetime64[s]").astype(np.int64)
