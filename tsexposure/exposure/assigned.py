"""Each place's daily exposure from a network of monitors, and the error that they measure."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.places import Places
from tsexposure.core.threads import one_thread
from tsexposure.errors import (
    DataError,
    TsExposureWarning,
    as_list,
    check_choice,
    listing,
    plural,
)
from tsexposure.exposure.kriging import Kriging
from tsexposure.exposure.network import FEWEST_A_DAY, read_network, same_sites, without_thin_days
from tsexposure.exposure.places import (
    check_against,
    check_series,
    open_places,
    outlines_of,
    pack_places,
    places_table,
    read_places,
    unpack_places,
)
from tsexposure.exposure.readings import of_pollutant, only, site_days
from tsexposure.exposure.rules import InverseSquare, Mean, Nearest, Rule
from tsexposure.formula.stacked import MOST_ROWS
from tsexposure.io.cells.dates import day_label, day_values
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.series.error.held_out import FEWEST_MONITORS, HeldOutError, Monitors
from tsexposure.series.setup.strata import months_of

METHODS = {
    "kriging": "kriging",
    "nearest": "the nearest monitor",
    "idw": "inverse-square weights",
    "mean": "the monitors' mean",
}
_RULES: dict[str, Callable[[Array, Array], Rule]] = {
    "nearest": Nearest,
    "idw": InverseSquare,
    "mean": Mean,
}
_FURTHER = 1.5  # the places' distance to a monitor, over the monitors' own


class AssignedExposure:
    """What ``assign_monitors`` returns.

    Attributes
    ----------
    method, series, pollutant, unit, notes
    """

    def __init__(
        self,
        network: Monitors,
        validated: Array,
        places: Places,
        outlines: list[Array],
        *,
        series: str,
        method: str,
        pollutant: str | None,
        unit: str | None,
        notes: list[str],
    ) -> None:
        self._network, self._validated = network, validated
        self._places, self._outlines = places, outlines
        self.series, self.method, self.notes = series, method, notes
        self.pollutant, self.unit = pollutant, unit

    @cached_property
    @one_thread()
    def _kriging(self) -> Kriging:
        sites, first, readings = self._network
        return Kriging(sites.points, readings, months_of(first + np.arange(len(readings))))

    @cached_property
    def _rule(self) -> Rule:
        if self.method == "kriging":
            return self._kriging
        return _RULES[self.method](self._network.sites.points, self._network.readings)

    def _values(self, places: Array, days: Array, *, kriged: bool = False) -> Array:
        rule = self._kriging if kriged else self._rule
        return rule.at(self._places, places, days - self._network.first)

    @property
    def _days(self) -> Array:
        return self._network.first + np.flatnonzero(~np.isnan(self._network.readings).all(axis=1))

    @property
    def daily(self) -> pd.DataFrame:
        """The ``date``, the place under the name in ``series``, and its ``value``."""
        days, count = self._days, len(self._places)
        if len(days) * count > MOST_ROWS:
            raise DataError(
                f"{count:,} places on {len(days):,} days are too many rows for one table. "
                "tx.join_readings gives values to just the rows that need them."
            )
        places, days = np.repeat(np.arange(count), len(days)), np.tile(days, count)
        table = pd.DataFrame(
            {
                "date": day_values(days, True),
                self.series: pd.Index(self._places.names).take(places),
                "value": self._values(places, days),
            }
        )
        table.attrs = {"notes": list(self.notes), "pollutant": self.pollutant, "unit": self.unit}
        return table

    @property
    def sites(self) -> pd.DataFrame:
        """Each ``site``, its coordinates, its number of ``days``, and whether it is ``validated``
        on."""
        sites, _, readings = self._network
        return places_table(sites, "site").assign(
            days=np.count_nonzero(~np.isnan(readings), axis=0),
            validated=np.isin(np.arange(len(sites)), self._validated),
        )

    def error(self) -> NetworkError:
        """Return the error that the network measures, for a model's ``error=``. Its ``held_out``
        has each reading beside its prediction from the other monitors."""
        return NetworkError(self)

    def __getstate__(self) -> dict[str, Any]:
        sites, first, readings = self._network
        return {
            "format": DAILY_FORMAT,
            "values": {
                n: getattr(self, n) for n in ("series", "method", "pollutant", "unit", "notes")
            },
            "sites": pack_places(sites),
            "first": first,
            "readings": readings,
            "validated": self._validated,
            "places": pack_places(self._places),
            "outlines": self._outlines,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, DAILY_FORMAT)
        network = Monitors(unpack_places(state["sites"]), state["first"], state["readings"])
        own = state["validated"], unpack_places(state["places"]), state["outlines"]
        AssignedExposure.__init__(self, network, *own, **state["values"])

    def __repr__(self) -> str:
        return (
            f"<AssignedExposure: {plural(len(self._places), 'place')} on {len(self._days):,} days, "
            f"by {METHODS[self.method]} from {len(self._network.sites)} sites>"
        )


class NetworkError(HeldOutError):
    """What ``AssignedExposure.error`` returns."""

    label = "error measured by the network"

    def __init__(self, assigned: AssignedExposure) -> None:
        self.assigned, self.series, self._places = assigned, assigned.series, assigned._places
        (sites, first, readings), chosen = assigned._network, assigned._validated
        own = Places.at(sites.names[chosen], sites.coordinates[chosen], sites.degrees)
        self._monitors = Monitors(own, first, readings[:, chosen])

    def _predictions(self, sites: Places) -> tuple[Array, Array]:
        network, _, readings = self.assigned._network
        same, found = same_sites(sites, network), []
        days, others = np.arange(len(readings)), np.flatnonzero(same < 0)
        for rule in (self.assigned._rule, self.assigned._kriging):
            found.append(rule.held_out[:, same])
            elsewhere = rule.at(sites, np.repeat(others, len(days)), np.tile(days, len(others)))
            found[-1][:, others] = elsewhere.reshape(-1, len(days)).T
        return found[0], found[1]

    @property
    def _is_kriged(self) -> bool:
        return self.assigned.method == "kriging"

    def _values(self, places: Array, days: Array, *, kriged: bool) -> Array:
        return self.assigned._values(places, days, kriged=kriged)

    def _doubts(self, places: Array | None) -> list[str]:
        tree, own = KDTree(self.assigned._network.sites.points), self.assigned._places
        points = own.points if places is None else own.points[np.isin(own.owners, places)]
        theirs = np.median(tree.query(points)[0])
        ours = np.median(tree.query(self._monitors.sites.points, 2)[0][:, 1])
        if theirs <= _FURTHER * ours:
            return []
        return [
            f"The places are usually {theirs:.3g} km from a monitor, but the monitors only "
            f"{ours:.3g} km from each other. So they measure the error at shorter distances than "
            "the places', and the corrected interval may be too narrow."
        ]

    def _identity(self) -> Any:
        state = self.assigned.__getstate__()
        return state | {"values": (self.series, self.assigned.method), "outlines": None}

    def __getstate__(self) -> dict[str, Any]:
        return {"assigned": self.assigned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        NetworkError.__init__(self, state["assigned"])


def assign_monitors(
    readings: pd.DataFrame,
    sites: Any,
    places: Any,
    *,
    series: str = "area",
    method: choices.Assignment = "kriging",
    pollutant: str | None = None,
    population: str | None = None,
    validate_on: Sequence[Any] | None = None,
) -> AssignedExposure:
    """Return each place's daily exposure, from the monitors that report on each day.

    Parameters
    ----------
    readings, pollutant
        As in ``combine_monitors``.
    sites
        A table with each ``site``, and its ``lon`` and ``lat`` or its ``x`` and ``y`` in
        kilometres. It may be None if the readings have those, as the EPA's and OpenAQ's do.
    places
        A table with the column ``series`` and the same kind of coordinates; or shapes, which count
        at their centroids; or a file of either. A place may be an area, or one patient's home.
    series
        The column that names the places, here and in the table of counts.
    method
        ``"kriging"``, ``"nearest"``, ``"idw"`` for inverse-square weights, or ``"mean"``.
    population
        Where a place has a row for each of its sub-areas, their column of people.
    validate_on
        The sites that stand for where people live. By default all of them measure the error.

    Returns
    -------
    AssignedExposure
        Give it to ``join_readings``, and its ``error()`` to the model.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> sites = pd.DataFrame({"site": list("abcd"), "x": [0, 0, 9, 9], "y": [0, 9, 0, 9]})
    >>> readings = sites[["site"]].assign(date="2020-05-01", value=[10, 20, 30, 40])
    >>> places = pd.DataFrame({"area": ["North", "South"], "x": [1, 8], "y": [7, 2]})
    >>> tx.assign_monitors(readings, sites, places, method="nearest").daily
            date   area  value
    0 2020-05-01  North   20.0
    1 2020-05-01  South   30.0
    """
    readings, sites, places = map(as_pandas, (readings, sites, places))
    check_choice("method", method, METHODS)
    check_series(series)
    readings = of_pollutant(readings, pollutant)
    name, unit = only(readings, "pollutant"), only(readings, "unit")
    notes = list(readings.attrs.get("notes", []))
    read = site_days(readings, notes)
    network = read_network(readings, read, sites)
    validated = network.chosen(None if validate_on is None else as_list(validate_on))
    first = int(read.days.min())
    values = network.by_day(read, first, int(np.ptp(read.days)) + 1)
    notes += [*network.notes, *_thin_days_note(values, first)]

    used = ~np.isnan(values).all(axis=0)
    if not used.all():
        notes.append(f"That leaves nothing of the sites {listing(network.sites.names[~used])}.")
    own = Places.at(
        network.sites.names[used], network.sites.coordinates[used], network.sites.degrees
    )
    table = open_places(places, "places")
    found = read_places(table, series, population, own.degrees)
    doubts = [*network.doubts, *check_against(found, own)]
    assigned = AssignedExposure(
        Monitors(own, first, values[:, used]),
        np.flatnonzero(np.isin(np.flatnonzero(used), validated)),
        found,
        outlines_of(table, own.degrees),
        series=series, method=method, pollutant=name, unit=unit, notes=[*notes, *doubts],
    )  # fmt: skip
    assigned._rule  # noqa: B018  (so that kriging is refused now, if it must be)
    for doubt in doubts:
        warnings.warn(doubt, TsExposureWarning, stacklevel=2)
    return assigned


def _thin_days_note(values: Array, first: int) -> list[str]:
    """Blank the days on which too few monitors report, and return a note on them."""
    thin = without_thin_days(values)
    if np.count_nonzero(~np.isnan(values).all(axis=0)) < FEWEST_MONITORS:
        raise DataError(
            f"Under {FEWEST_MONITORS} sites ever report on a day when {FEWEST_A_DAY} or more do, "
            "so they cannot predict one another. Make one series of them with tx.combine_monitors "
            "(--monitors without --places)."
        )
    if not len(thin):
        return []
    return [
        f"Left out {plural(len(thin), 'day')} on which under {FEWEST_A_DAY} monitors report "
        f"(the first is {day_label(first + thin[0], True)}), as such days bias the "
        "correction."
    ]
