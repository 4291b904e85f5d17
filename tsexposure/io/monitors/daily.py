"""From readings of any length to one value for each site, day and pollutant."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, plural
from tsexposure.io.monitors import statistics
from tsexposure.io.monitors.doubts import code_doubts, running_doubts, stuck_doubts
from tsexposure.io.monitors.groups import group_numbers, merged
from tsexposure.io.monitors.periods import periods_of
from tsexposure.io.monitors.sheet import DAY, HOUR
from tsexposure.io.monitors.statistics import RULES
from tsexposure.io.monitors.units import settle_units

_SITE_DAY = ["pollutant", "site", "day"]


def daily_values(
    readings: pd.DataFrame, asked: list[str], notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table and its warnings, from a ``Collector``'s readings and the statistics
    asked."""
    doubts = code_doubts(readings)
    units = settle_units(readings, notes)
    labels = (readings[name].cat.codes for name in ("pollutant", "site", "instrument"))
    periods = periods_of(readings, group_numbers(*labels), notes)
    doubts += running_doubts(readings, periods)
    sites, pollutants = (
        np.asarray(readings[name].cat.categories, object) for name in ("site", "pollutant")
    )
    parts = []
    for index, own in periods.groupby("pollutant"):
        days, instruments = _site_days(own, pollutants[index], asked[index], notes)
        parts.append(days)
        doubts += stuck_doubts(instruments, pollutants[index], sites)
    if not sum(map(len, parts)):
        raise DataError(f"No day has a valid value. {' '.join(dict.fromkeys(notes))}".strip())
    days = pd.concat(parts)

    ranks = [np.argsort(np.argsort(names)) for names in (sites, pollutants)]
    pollutant, site, day = (days[name].to_numpy(np.int64) for name in _SITE_DAY)
    order = np.lexsort((day, ranks[0][site], ranks[1][pollutant]))
    table = pd.DataFrame(
        {
            "date": day[order].astype("datetime64[D]").astype("datetime64[s]"),
            "site": pd.Index(list(sites)).take(site[order]),
            "pollutant": pd.Index(list(pollutants)).take(pollutant[order]),
            "value": days["value"].to_numpy()[order],
            "unit": pd.Index(units).take(pollutant[order]),
        }
    )
    return table, doubts


def _site_days(
    periods: pd.DataFrame, name: str, statistic: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each site's days of one pollutant, and each instrument's, which must have enough of a
    day by itself."""
    if statistic == "mean":
        found, lack = statistics.means(periods, notes), "with under 18 valid hours"
        if (periods["running"] & (periods["duration"] == 8 * HOUR)).any():
            notes.append(
                f"{name} comes as running 8-hour means. For their daily maximum, give "
                'statistic="max-8h" (--statistic max-8h).'
            )
    else:
        rule = RULES[statistic]
        usable = statistics.serves(periods, rule)
        if not usable.any():
            raise DataError(
                f"statistic={statistic!r} (--statistic) needs hourly readings, but those of {name} "
                "cover longer periods. If they are daily maxima already, leave it out."
            )
        if not usable.all():
            count = int((~usable).sum())
            notes.append(f"Left out {plural(count, 'reading')} of {name} over more than an hour.")
        periods = periods[usable]
        found = statistics.maxima(periods, rule, notes)
        lack = f"with under {rule.needed} valid {rule.hours}-hour means"
        notes.append(f"A day's value of {name} is its {rule.words}.")

    days = merged(found[[*_SITE_DAY, "value"]].assign(duration=DAY), "site", "day")
    # A running mean that reaches back into a day does not show that the file has that day.
    before_end = np.where(periods["running"], HOUR, periods["duration"]) / 2
    middles = (periods["start"] + periods["duration"] - before_end) // DAY
    if statistic == "max-8h-us":
        middles = periods["start"] // DAY
    started = group_numbers(periods["site"], middles.astype(np.int64)).max() + 1
    if started > len(days):
        notes.append(f"Left out {plural(started - len(days), 'site-day')} {lack}, of {name}.")
    if len(days) < len(found):
        notes.append("Where a site has several instruments, their daily values were averaged.")
    return days, found
