"""The error of a modelled exposure, from its predictions at monitors."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.places import Places
from tsexposure.core.threads import one_thread
from tsexposure.errors import DataError, TsExposureWarning, plural
from tsexposure.exposure.kriging import Kriging
from tsexposure.exposure.network import read_network, same_sites, without_thin_days
from tsexposure.exposure.places import (
    check_against,
    check_series,
    open_places,
    outlines_of,
    pack_places,
    read_places,
    unpack_places,
)
from tsexposure.exposure.readings import site_days
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column, to_numbers
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.series.error.held_out import HeldOutError, Monitors
from tsexposure.series.setup.strata import months_of

_OTHER_UNITS = 1.7  # ozone and NO2 have about twice as many ug/m3 as ppb
_IN_SAMPLE = 0.3  # honest predictions have had under 0.25, and those in sample over 0.6


class Validation(HeldOutError):
    """The error of a modelled exposure, such as a grid's, for a stacked model's ``error=``.

    Parameters
    ----------
    pairs
        The ``date``, the ``site``, its ``reading``, and the model's ``prediction`` there, which
        must have been made without any of that site's readings. They are in the exposure's units.
    sites
        As in ``assign_monitors``. It may be None if the pairs have coordinates.
    places, series, population
        As in ``assign_monitors``. With places, a monitor takes its confounders from the nearest.
        Without them it takes all the places' mean.

    Attributes
    ----------
    own_share
        The share of what the other monitors miss of a reading that its prediction explains. Over
        0.3, the model has probably seen that reading.
    notes

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> sites = pd.DataFrame({"site": list("abcd"), "x": [0, 0, 9, 9], "y": [0, 9, 0, 9]})
    >>> pairs = sites.merge(pd.DataFrame({"date": pd.date_range("2020", periods=90)}), how="cross")
    >>> rng = np.random.default_rng(1)
    >>> pairs[["reading", "prediction"]] = rng.normal(30, 3, (360, 2))
    >>> tx.Validation(pairs)
    <Error measured against monitors, at 4 sites>
    """

    label = "error measured against monitors"

    def __init__(
        self,
        pairs: pd.DataFrame,
        sites: Any = None,
        places: Any = None,
        *,
        series: str = "area",
        population: str | None = None,
    ) -> None:
        pairs, sites, places = map(as_pandas, (pairs, sites, places))
        check_series(series)
        self.series, self.notes = series, list(require_frame(pairs).attrs.get("notes", []))
        names = [find_column(pairs.columns, name) for name in ("reading", "prediction")]
        both = np.column_stack([to_numbers(pairs[name], self.notes) for name in names])
        if (lacking := np.isnan(both).any(axis=1)).any():
            self.notes.append(
                f"Left out {plural(int(lacking.sum()), 'pair')} with a value missing."
            )
            both[lacking] = np.nan
        pairs = pairs.assign(**dict(zip(names, both.T, strict=True)))
        read, predicted = (site_days(pairs, self.notes, name) for name in names)
        network = read_network(pairs, read, sites)
        first, span = int(read.days.min()), int(np.ptp(read.days)) + 1
        self._monitors = Monitors(network.sites, first, network.by_day(read, first, span))
        self._predicted = network.by_day(predicted, first, span)
        self._places, self._outlines, doubts = None, list[Array](), list(network.doubts)
        if places is not None:
            table = open_places(places, "places")
            self._places = read_places(table, series, population, network.sites.degrees)
            doubts += check_against(self._places, network.sites)
            self._outlines = outlines_of(table, network.sites.degrees)
        doubts += _of_units(read.values, predicted.values)
        self.own_share = _own_share(self._monitors, self._predicted)
        self.notes += [*network.notes, *doubts]
        for doubt in (*doubts, *self._doubts(None)):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)

    def _predictions(self, sites: Places) -> tuple[Array, Array]:
        same = same_sites(sites, self._monitors.sites)
        return (np.where(same < 0, np.nan, self._predicted[:, same]),) * 2

    def _doubts(self, places: Array | None) -> list[str]:
        if not self.own_share > _IN_SAMPLE:
            return []
        return [
            f"The predictions look in-sample: they explain {self.own_share:.0%} of what the other "
            f"monitors miss of a reading, where honest ones explain under {_IN_SAMPLE:.0%}. A "
            "model that has seen a monitor has too little error there, so the correction falls "
            "short. Use predictions made without the whole site, as in its cross-validation by "
            "site."
        ]

    @property
    def _notes(self) -> list[str]:
        notes = list(self.notes)
        if np.isnan(self.own_share):
            notes.append(
                "Too few sites report together to check that the predictions were made without "
                "them."
            )
        if self._places is None:
            notes.append(
                "The validation has no places=, so its monitors took the mean of all the places' "
                f"confounders, and each {self.series} or else each series counted as a location "
                "of its own."
            )
        return notes

    def _identity(self) -> Any:
        return self.__getstate__() | {"values": self.series, "outlines": None}

    def __getstate__(self) -> dict[str, Any]:
        sites, first, readings = self._monitors
        return {
            "format": DAILY_FORMAT,
            "values": {name: getattr(self, name) for name in ("series", "notes", "own_share")},
            "sites": pack_places(sites),
            "first": first,
            "readings": readings,
            "predictions": self._predicted,
            "places": self._places and pack_places(self._places),
            "outlines": self._outlines,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, DAILY_FORMAT)
        vars(self).update(state["values"])
        self._monitors = Monitors(unpack_places(state["sites"]), state["first"], state["readings"])
        self._predicted, self._outlines = state["predictions"], state["outlines"]
        self._places = state["places"] and unpack_places(state["places"])


def _of_units(readings: Array, predictions: Array) -> list[str]:
    ratio = np.abs(predictions).mean() / (np.abs(readings).mean() or np.nan)
    if not max(ratio, 1 / (ratio or np.nan)) > _OTHER_UNITS:
        return []
    return [
        f"The predictions are on average {ratio:.2g} times the readings. Are both in the same "
        "units? The corrected effect is for a unit of the readings."
    ]


@one_thread()
def _own_share(monitors: Monitors, predicted: Array) -> float:
    """Return the squared partial correlation of reading and prediction, given kriging from the
    other monitors, within each site's months."""
    sites, first, readings = monitors
    months, readings = months_of(first + np.arange(len(readings))), readings.copy()
    without_thin_days(readings)
    try:
        kriged = Kriging(sites.points, readings, months).held_out
    except DataError:
        return np.nan
    day, site = np.nonzero(~np.isnan(readings + predicted + kriged))
    columns = np.column_stack([each[day, site] for each in (kriged, readings, predicted)])
    strata = Strata(months[day] * len(sites) + site)
    columns -= (strata.averaging(np.ones(len(day))) @ columns)[strata.codes]
    left = (
        columns[:, 1:] - columns[:, :1] @ np.linalg.lstsq(columns[:, :1], columns[:, 1:], None)[0]
    )
    products = left.T @ left
    return float(products[0, 1] ** 2 / (products[0, 0] * products[1, 1] or np.nan))
