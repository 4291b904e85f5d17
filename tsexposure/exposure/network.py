"""A network of monitors: where each site stands, and what it read on each day."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places, as_points, look_like_degrees
from tsexposure.errors import DataError, listing, plural, suggestion
from tsexposure.exposure.places import (
    has_coordinates,
    labels_of,
    locate,
    neighbour_distances,
    open_places,
    places_table,
)
from tsexposure.exposure.readings import SiteDays, site_days
from tsexposure.io.cells.dates import day_label
from tsexposure.io.merging import label_positions
from tsexposure.series.error.held_out import FEWEST_MONITORS

FEWEST_A_DAY = 3
_MOST_SITES, _MOST_SITE_DAYS = 3000, 100_000_000
_SAME_PLACE = 0.05, 1e-3  # at most so many kilometres, and this share of the sites' usual distance
_ASTRAY = 10  # times that distance


class Network(NamedTuple):
    """The distinct ``sites``. ``members`` has each of the readings' own ``labels``' site."""

    sites: Places
    labels: pd.Index
    members: Array
    notes: list[str]
    doubts: list[str]

    def by_day(self, read: SiteDays, first: int, span: int) -> Array:
        """Return one row a day from the ``first``, and one column a site, with NaN in the gaps."""
        if span * len(self.sites) > _MOST_SITE_DAYS:
            raise DataError(
                f"The readings run from {day_label(first, True)} to "
                f"{day_label(first + span - 1, True)}, which is too long for "
                f"{len(self.sites):,} sites. Is a date mistyped?"
            )
        own, size = self.labels.get_indexer(read.sites), span * len(self.sites)
        used = (own >= 0) & (first <= read.days) & (read.days < first + span)
        cells = ((read.days - first) * len(self.sites) + self.members[own])[used]
        with np.errstate(invalid="ignore"):
            means = np.bincount(cells, read.values[used], size) / np.bincount(cells, minlength=size)
        return means.reshape(span, -1)

    def _matching(self, name: Any) -> list[Any]:
        """Return the labels that a closing * stands for; or else the name itself."""
        start = name[:-1] if isinstance(name, str) and name.endswith("*") else None
        return [
            each for each in self.labels if start is not None and str(each).startswith(start)
        ] or [name]

    def chosen(self, names: Sequence[Any] | None) -> Array:
        """Return the positions of the sites that ``validate_on`` names, or else of all."""
        if names is None:
            return np.arange(len(self.sites))
        names = [own for name in names for own in self._matching(name)]
        found = label_positions(names, self.labels)
        merged = label_positions(names, self.sites.names)
        if strangers := [
            n for n, at in zip(names, np.maximum(found, merged), strict=True) if at < 0
        ]:
            raise DataError(
                f"validate_on= (--validate-on) names {listing(strangers)}, without any reading."
                f"{suggestion(str(strangers[0]), map(str, self.labels))} The sites are: "
                f"{listing(self.labels, 20)}."
            )
        chosen = np.unique(np.where(found < 0, merged, self.members[found]))
        if len(chosen) < FEWEST_MONITORS:
            raise DataError(
                f"validate_on= (--validate-on) names {plural(len(chosen), 'site')}, and measuring "
                f"the error needs {FEWEST_MONITORS} or more."
            )
        return chosen


def read_network(readings: pd.DataFrame, read: SiteDays, sites: Any) -> Network:
    """Return the sites of these readings. Their coordinates are in ``sites`` or the readings."""
    if not len(read.days):
        raise DataError("There are no readings.")
    if not read.dated:
        raise DataError("A network's readings need calendar dates, and these have day numbers.")
    labels = pd.Index(pd.factorize(read.sites, sort=True)[1])
    if len(labels) > _MOST_SITES:
        raise DataError(f"There are {len(labels):,} sites, and the limit is {_MOST_SITES:,}.")
    coordinates, degrees = _coordinates(readings, sites, labels)
    distances, members = pdist(as_points(coordinates, degrees)), np.zeros(1, dtype=int)
    if len(distances):
        members = connected_components(squareform(distances) <= _tolerance(distances))[1]
    groups = [labels[members == each] for each in range(members.max() + 1)]
    if len(groups) < FEWEST_MONITORS:
        raise DataError(
            f"A network needs {FEWEST_MONITORS} sites at different places to measure its own "
            f"error, and this has {len(groups)}. With fewer, make one series of them with "
            "tx.combine_monitors (--monitors without --places)."
        )
    names = np.array([" + ".join(map(str, own)) for own in groups], dtype=object)
    first = np.unique(members, return_index=True)[1]
    found, notes, doubts = Places.at(names, coordinates[first], degrees), [], []
    if merged := [name for name, own in zip(names, groups, strict=True) if len(own) > 1]:
        notes.append(
            f"Instruments at one place would predict each other, so each such set was averaged "
            f"into one site: {listing(merged)}."
        )
    if not degrees and look_like_degrees(coordinates, "xy"):
        doubts.append(
            "The sites' x and y look like longitude and latitude, but were taken for kilometres. "
            "If they are degrees, call them lon and lat, for the places too."
        )
    if (astray := neighbour_distances(found.points) > _ASTRAY * np.median(distances)).any():
        doubts.append(
            f"These sites lie far from all the others: {listing(names[astray])}. Check their "
            "coordinates, and that longitude and latitude are not swapped."
        )
    return Network(found, labels, members, notes, doubts)


def site_table(readings: pd.DataFrame, sites: Any, chosen: Sequence[Any] | None) -> pd.DataFrame:
    """Return the readings' sites with their coordinates; or only those that are ``chosen``."""
    network = read_network(readings, site_days(readings, []), sites)
    table = places_table(network.sites, "site").take(network.members).assign(site=network.labels)
    return table[np.isin(network.members, network.chosen(chosen))]


def _coordinates(readings: pd.DataFrame, sites: Any, labels: pd.Index) -> tuple[Array, bool]:
    """Return these sites' coordinates, and whether they are degrees."""
    if sites is not None:
        table = open_places(sites, "sites")
    elif has_coordinates(readings):
        table = readings
    elif kept := readings.attrs.get("coordinates"):
        table = pd.DataFrame(list(kept.values()), columns=["lon", "lat"]).assign(site=list(kept))
    else:
        raise DataError(
            "The readings have no coordinates. Give a table of the sites (--site-file), with the "
            "columns site, lon and lat. A download's own are kept if all its files go to one call "
            "of tx.read_monitors."
        )
    coordinates, degrees = locate(table, "sites")
    named = pd.DataFrame(coordinates, labels_of(table, "site", "sites").to_numpy())
    by_site = named.dropna().groupby(level=0, sort=False)
    known, spread = by_site.median(), (by_site.max() - by_site.min()).max(axis=1)
    found = label_positions(labels, known.index)
    if (found < 0).any():
        raise DataError(
            f"These sites have readings but no coordinates: {listing(labels[found < 0])}. Give "
            "them some in the table of sites (--site-file), or leave out their readings."
        )
    if (moved := spread.to_numpy()[found] > (0.02 if degrees else 2)).any():  # about 2 km
        raise DataError(
            f"These sites have rows at different coordinates: {listing(labels[moved])}. Give each "
            "place a name of its own."
        )
    return known.to_numpy()[found], degrees


def without_thin_days(values: Array) -> Array:
    """Blank the days on which too few monitors report, and return them."""
    reporting = np.count_nonzero(~np.isnan(values), axis=1)
    thin = np.flatnonzero((reporting > 0) & (reporting < FEWEST_A_DAY))
    values[thin] = np.nan
    return thin


def same_sites(sites: Places, network: Places) -> Array:
    """Return the position of the network's site that stands at each of these, or else -1."""
    distances, nearest = KDTree(network.points).query(sites.points)
    return np.where(distances <= _tolerance(pdist(network.points)), nearest, -1)


def _tolerance(distances: Array) -> float:
    return min(_SAME_PLACE[0], _SAME_PLACE[1] * np.median(distances))
