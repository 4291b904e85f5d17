"""A city's real sites, split at random into monitors and a truth."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places
from tsexposure.errors import DataError, listing, plural
from tsexposure.exposure import network as located
from tsexposure.exposure.city import combine_monitors
from tsexposure.exposure.readings import of_pollutant, only, site_days
from tsexposure.formula.table import require_frame, with_date_column
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_numbers, day_values
from tsexposure.present.effects import Effect

_LEAST_OF_USUAL = 0.5  # a site's days, as a share of the median site's
_LEAST_REPORTING = 0.5  # a day's sites, as a share of the usual number on a full day
_FULL = 0.9  # the quantile of the days' numbers of sites that counts as full
_LEAST_DAYS = 100


@dataclass(frozen=True)
class Network:
    """``values`` has one row a day and one column a site. ``days`` has the same rows, with the
    ``date`` and any confounders."""

    pollutant: str
    values: Array
    days: pd.DataFrame
    positions: Array  # on the calendar
    notes: list[str]
    sites: Places | None = None  # where the study needs their coordinates

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def fingerprint(self) -> str:
        """A hash of the data, so that a folder is never resumed on other data."""
        text = self.days.to_csv(index=False).encode()
        if self.sites:
            text += self.sites.coordinates.tobytes()
        return hashlib.sha256(text + self.values.tobytes()).hexdigest()[:16]

    def mean_of(self, sites: Array) -> Array:
        """Return these sites' daily mean, with each one's gaps filled in proportion to its usual
        level or, where a usual level is not positive, at its usual distance from the rest."""
        own = pd.DataFrame(self.values[:, sites])
        usual = own.mean()
        if (usual <= 0).any():
            return ((own - usual).mean(axis=1) + usual.mean()).to_numpy()
        present = (own.notna() * usual).sum(axis=1)
        return (own.sum(axis=1, min_count=1) / present * usual.mean()).to_numpy()

    def readings_of(self, sites: Array) -> pd.DataFrame:
        """Return these sites' readings, as ``combine_monitors`` takes them."""
        wide = pd.DataFrame(self.values[:, sites]).assign(date=self.days["date"])
        return wide.melt("date", var_name="site").dropna()


def read_network(
    readings: pd.DataFrame, pollutant: str | None, confounders: pd.DataFrame | None, needed: int
) -> Network:
    """Return the sites and days that have enough readings, if so many sites are ``needed``."""
    city = combine_monitors(readings, pollutant=pollutant, scale="additive")
    own, name, notes = city._readings, city.pollutant or "value", list(city.notes)
    wide = own.table.assign(date=own.days).pivot(index="date", columns="site", values="value")
    sparse = wide.columns[wide.count() < _LEAST_OF_USUAL * wide.count().median()]
    if len(sparse):
        notes.append(
            f"Left out {listing(sparse, 8)}, with under half as many readings as the usual site."
        )
    wide = wide.drop(columns=sparse)
    if wide.shape[1] < needed:
        raise DataError(
            f"This study needs {needed} sites of {name}, as some are the monitors and the mean of "
            f"the rest is the truth. There are {wide.shape[1]}"
            + (f", beside {len(sparse)} with few readings" if len(sparse) else "")
            + ". With fewer sites, tx.studies.real_series (reproduce real-series) adds simulated "
            "error to one series."
        )
    reporting = wide.count(axis=1)
    full = reporting >= _LEAST_REPORTING * reporting.quantile(_FULL)
    if not full.all():
        few = plural(int((~full).sum()), "day")
        notes.append(f"Left out {few} on which under half of the usual sites reported.")
    wide = wide[full]
    return _network(name, wide, own.dated, readings, confounders, notes)


def read_located(
    readings: pd.DataFrame, pollutant: str | None, confounders: pd.DataFrame | None, table: Any
) -> Network:
    """Return the same with the sites' coordinates, and with every site and day. Instruments at one
    place are one site, as they would otherwise be a monitor and its own area."""
    readings, notes = of_pollutant(readings, pollutant), list(readings.attrs.get("notes", []))
    read = site_days(readings, notes)
    found, first = located.read_network(readings, read, table), int(read.days.min())
    values = found.by_day(read, first, int(np.ptp(read.days)) + 1)
    wide = pd.DataFrame(values, first + np.arange(len(values)), found.sites.names)
    notes += [*found.notes, *found.doubts]
    name = only(readings, "pollutant") or "value"
    return replace(_network(name, wide, True, readings, confounders, notes), sites=found.sites)


def _network(
    name: str,
    wide: pd.DataFrame,
    dated: bool,
    readings: pd.DataFrame,
    confounders: pd.DataFrame | None,
    notes: list[str],
) -> Network:
    if len(wide) < _LEAST_DAYS:
        raise DataError(f"This study needs {_LEAST_DAYS} days of readings; there are {len(wide)}.")
    days = _by_day(readings if confounders is None else confounders, confounders is None)
    days = days.reindex(wide.index).reset_index(drop=True)
    days["date"] = day_values(wide.index.to_numpy(), dated)
    return Network(name, wide.to_numpy(), days, (wide.index - wide.index[0]).to_numpy(), notes)


def _by_day(table: pd.DataFrame, of_readings: bool) -> pd.DataFrame:
    """Return the table's columns by day number. Where a day has several rows, a number is their
    mean, and anything else is the first."""
    table = with_date_column(require_frame(table), "date")
    date = find_column(table.columns, "date")
    spent = [find_column(table.columns, name) for name in ("site", "value") if of_readings]
    by_day = table.drop(columns=[date, *spent]).groupby(day_numbers(table[date], [])[0])
    return by_day.first().assign(**by_day.mean(numeric_only=True).rename(columns=str))


def outcome(exact: Effect, noisy: Effect, warned: bool, wanted: float) -> dict[str, Any]:
    """Return what a replicate keeps of its fits to counts without noise, and with it."""
    return {
        "bias": float(exact.estimate / wanted - 1),
        "estimate": float(noisy.estimate / wanted),
        "width": float(np.log(noisy.upper / noisy.lower) / abs(wanted)),
        "covered": bool(noisy.lower <= np.exp(wanted) <= noisy.upper),
        "warned": warned,
    }
