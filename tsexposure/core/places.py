"""Places on a map or on the globe, and the distances between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array

_KM_PER_DEGREE = 111.2


def as_points(coordinates: Array, degrees: bool) -> Array:
    """Return points whose straight distances are those between the coordinates. From longitude and
    latitude they are in kilometres."""
    if not degrees:
        return coordinates
    # On a sphere, chords are as good as arcs within a region, and keep a covariance valid.
    east, north = np.radians(coordinates).T
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.degrees(_KM_PER_DEGREE) * np.transpose(unit)


def look_like_degrees(coordinates: Array, names: Sequence[str]) -> bool:
    """Return whether the coordinates may be degrees. A region's latitudes are close together and
    far from zero, as few local grids are."""
    possible = (np.abs(coordinates) <= [360, 90]).all()
    named = all(name.lower().startswith(("lon", "lng", "lat")) for name in names)
    nearest_equator = np.abs(coordinates[:, 1]).min()
    regional = nearest_equator > 20 and np.ptp(coordinates[:, 1]) < nearest_equator / 3
    return bool(possible and (named or regional))


@dataclass(frozen=True, eq=False)
class Places:
    """Each place is one point, or several sub-areas with ``shares`` of its people.

    A place's rows of ``coordinates`` lie together, from its position in ``starts``.
    """

    names: Array
    coordinates: Array
    degrees: bool
    starts: Array
    shares: Array

    @classmethod
    def at(cls, names: Array, coordinates: Array, degrees: bool) -> Places:
        """Return places that are one point each."""
        return cls(names, coordinates, degrees, np.arange(len(names) + 1), np.ones(len(names)))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def points(self) -> Array:
        return as_points(self.coordinates, self.degrees)

    @cached_property
    def averaging(self) -> csr_array:
        """The matrix that takes values at the points to the places' means."""
        return csr_array((self.shares, np.arange(len(self.shares)), self.starts))

    @property
    def owners(self) -> Array:
        """Each point's place."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def by_location(self, values: Array) -> Array:
        """Return the places' values, shared among their points and summed where those coincide."""
        distinct = np.unique(self.coordinates @ [1, 1j], return_inverse=True)[1]
        return np.bincount(distinct, values @ self.averaging)
