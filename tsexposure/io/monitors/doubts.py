"""Signs that readings are not what they seem."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing
from tsexposure.io.cells.codes import FAR_BELOW_ZERO, SPIKE, suspected_codes, suspicion
from tsexposure.io.cells.dates import day_label
from tsexposure.io.monitors.groups import group_numbers
from tsexposure.io.monitors.sheet import DAY, HOUR
from tsexposure.io.monitors.statistics import hourly_series

# A change over one hour against one over a day, in root mean square. In the agencies' files it is
# 0.35 to 0.7 for hourly means, and 0.08 to 0.14 for running ones.
_SMOOTH = 0.16
_LEAST_PAIRS = 48
_STUCK_DAYS, _STUCK_ODDS = 7, 1e-12


def code_doubts(readings: pd.DataFrame) -> list[str]:
    """Return warnings on the codes of each pollutant in each of its units. A value far below zero
    is refused."""
    values, clock = readings["value"].to_numpy(), readings["clock"].to_numpy()
    kinds = group_numbers(readings["pollutant"].cat.codes, readings["unit"].cat.codes)
    sites, found = readings["site"].cat.codes.to_numpy(), []
    for kind in range(kinds.max(initial=-1) + 1):
        rows, suspects = np.flatnonzero(kinds == kind), {}
        name = readings["pollutant"].iloc[rows[0]]
        candidates = list(suspected_codes(values[rows]))
        # Another site's real values may hide one. Among many sites, a few repeats are chance.
        for members in pd.Series(rows).groupby(sites[rows]).indices.values():
            candidates += suspected_codes(values[rows[members]], least=SPIKE)
        for code in dict.fromkeys(candidates):
            own = rows[values[rows] == code]
            if code < FAR_BELOW_ZERO:
                raise DataError(
                    f"{name} is {code:g} at site {readings['site'].iloc[own[0]]!r} on "
                    f"{day_label(clock[own[0]] // DAY, True)}, and again in other rows. That is "
                    "far below zero and the other values. If it means missing, name it in "
                    f"na_values= (--na-value {code:g})."
                )
            # Some files give each reading in several rows.
            if (times := int(group_numbers(sites[own], clock[own]).max()) + 1) > 1:
                suspects[code] = times
        if suspects:
            found.append(suspicion(suspects, name, "name it in na_values= (--na-value)"))
    return found


def running_doubts(readings: pd.DataFrame, periods: pd.DataFrame) -> list[str]:
    """Return warnings on those of the series whose layout does not say what period a reading
    covers."""
    unstated = readings["duration"].isna().to_numpy()[periods.index]
    smooth: dict[str, list[str]] = {}
    for hours in hourly_series(periods[unstated & (periods["duration"] == HOUR)]):
        at = (hours["hour"] - hours["hour"].iloc[0]).to_numpy()
        values = np.full(at[-1] + 1, np.nan)
        values[at] = hours["value"]
        by_hour, by_day = ((values[k:] - values[:-k]) ** 2 for k in (1, 24))
        if min(np.isfinite(by_hour).sum(), np.isfinite(by_day).sum()) < _LEAST_PAIRS:
            continue
        if np.nanmean(by_hour) < _SMOOTH**2 * np.nanmean(by_day):
            pollutant, site = readings.loc[hours.index[0], ["pollutant", "site"]]
            smooth.setdefault(pollutant, []).append(site)
    return [
        f"The hourly values of {pollutant} at {listing(dict.fromkeys(sites))} change so slowly "
        "that they look like running means. Averaging those again moves part of each day's "
        "exposure to the next. If they are, give their hours, often 24 for particles and 8 for "
        "ozone, in running= (tsexposure monitors --running)."
        for pollutant, sites in smooth.items()
    ]


def stuck_doubts(days: pd.DataFrame, name: str, sites: NDArray) -> list[str]:
    """Return a warning, if an instrument gives one daily value for longer than chance allows, by
    how often values repeat on the other days."""
    order = np.argsort(days["series"].to_numpy() * 2**24 + days["day"].to_numpy(), kind="stable")
    series, values = (days[column].to_numpy()[order] for column in ("series", "value"))
    follows = np.diff(series, prepend=-1) == 0
    repeats = follows & np.isclose(values, np.roll(values, 1), rtol=1e-9, atol=0)
    starts = np.flatnonzero(~repeats)
    lengths = np.diff(starts, append=len(values))
    long = lengths >= _STUCK_DAYS
    if not long.any():
        return []
    # How often a day repeats the one before: after other values, and after this one but for the
    # long runs. A coarse instrument repeats its lowest values more than the rest.
    pairs = pd.DataFrame({"repeats": repeats, "all": 1, "before": np.roll(values, 1)})
    own, short = (
        pairs[rows].groupby("before").sum().reindex(values[starts], fill_value=0).to_numpy().T
        for rows in (follows, follows & np.repeat(~long, lengths))
    )
    others = follows.sum() - own[1]
    chance = np.maximum((repeats.sum() - own[0] + 1) / (others + 2), short[0] / (short[1] + 2))
    stuck = np.flatnonzero(long & (others > 0) & (chance ** (lengths - 1.0) < _STUCK_ODDS))
    if not len(stuck):
        return []
    worst = stuck[lengths[stuck].argmax()]
    first, at = days.iloc[order[starts[worst]]], days["site"].to_numpy()[order[starts[stuck]]]
    return [
        f"An instrument for {name} seems stuck at {listing(dict.fromkeys(sites[at]))}. At "
        f"{sites[int(first['site'])]} it reads {first['value']:g} on {lengths[worst]:,} days in a "
        f"row, from {day_label(first['day'], True)}, and that was used as data. If it was dead, "
        "remove those rows, or leave out the site with sites= (--site)."
    ]
