"""Signs that readings are not what they seem."""

from __future__ import annotations

import numpy as np
import pandas as pd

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
