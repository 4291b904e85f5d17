"""Where a grid's cells lie. A position is a column and a row, in cells from the grid's corner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from tsexposure.core.arrays import Array
from tsexposure.core.places import as_points
from tsexposure.errors import DataError


class Cells(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @property
    def on_earth(self) -> bool:
        """Whether longitude and latitude can be placed in it."""
        return True

    @property
    def turns(self) -> tuple[int, ...]:
        """The degrees that may be added to a longitude to bring it into the grid."""
        return (0,)

    @abstractmethod
    def positions(self, coordinates: Array, degrees: bool) -> Array:
        """Return the positions of some coordinates, which may lie beyond the grid."""

    @abstractmethod
    def centres(self, rows: Array, columns: Array, degrees: bool) -> Array:
        """Return these cells' coordinates."""

    @abstractmethod
    def areas(self, rows: Array, columns: Array) -> Array:
        """Return these cells' areas, in any one unit."""

    def holding(self, coordinates: Array, degrees: bool) -> Array:
        """Return the number of the cell that holds each point, or else -1."""
        (height, width), found = self.shape, np.full(len(coordinates), -1)
        for turn in self.turns:
            at = self.positions(coordinates + np.array([turn, 0]), degrees)
            inside = (found < 0) & ((at >= 0) & (at <= [width, height])).all(axis=1)
            column, row = np.minimum(at[inside].astype(int), [width - 1, height - 1]).T
            found[inside] = row * width + column
        return found


def edges_of(centres: Array) -> Array:
    """Return the edges of cells with these centres, which run either way."""
    steps = np.diff(centres)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise DataError("Each of its axes needs two cells or more, in order.")
    return np.concatenate(
        [centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2]
    )


@dataclass(frozen=True, eq=False)
class Rectangular(Cells):
    """Cells between edges ``x`` and ``y``. Those are ``degrees``, or else kilometres in the
    projection ``crs``, if that is known."""

    x: Array
    y: Array
    degrees: bool
    crs: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y) - 1, len(self.x) - 1

    @property
    def on_earth(self) -> bool:
        return self.degrees or self.crs is not None

    @property
    def turns(self) -> tuple[int, ...]:
        return (0, 360, -360) if self.degrees else (0,)

    def _moved(self, coordinates: Array, *, to_degrees: bool) -> Array:
        import pyproj

        moving = pyproj.Transformer.from_crs(self.crs.geodetic_crs, self.crs, always_xy=True)
        kilometre = 1000 / self.crs.axis_info[0].unit_conversion_factor
        if to_degrees:
            x, y = kilometre * coordinates.T
            return np.transpose(moving.transform(x, y, direction="INVERSE"))
        return np.transpose(moving.transform(*coordinates.T)) / kilometre

    def positions(self, coordinates: Array, degrees: bool) -> Array:
        if degrees and not self.degrees:
            coordinates = np.clip(self._moved(coordinates, to_degrees=False), -1e9, 1e9)
        found = []
        for edges, values in zip((self.x, self.y), coordinates.T, strict=True):
            way = np.sign(edges[-1] - edges[0])
            found.append(make_interp_spline(way * edges, np.arange(len(edges)), 1)(way * values))
        return np.transpose(found)

    def centres(self, rows: Array, columns: Array, degrees: bool) -> Array:
        own = (
            np.column_stack(
                [self.x[columns] + self.x[columns + 1], self.y[rows] + self.y[rows + 1]]
            )
            / 2
        )
        return self._moved(own, to_degrees=True) if degrees and not self.degrees else own

    def areas(self, rows: Array, columns: Array) -> Array:
        y = np.sin(np.radians(np.clip(self.y, -90, 90))) if self.degrees else self.y
        # Some global grids repeat their first column at 360 degrees.
        once = not self.degrees or np.abs(self.x[columns] - self.x[0]) < 360 - 1e-6
        return np.abs(np.diff(self.x)[columns] * np.diff(y)[rows]) * once


@dataclass(frozen=True, eq=False)
class Curvilinear(Cells):
    """Cells that each have a longitude and a latitude, as those of a weather model may."""

    coordinates: Array  # by row and column

    @property
    def shape(self) -> tuple[int, int]:
        return self.coordinates.shape[0], self.coordinates.shape[1]

    @cached_property
    def _points(self) -> Array:
        return as_points(self.coordinates.reshape(-1, 2), True)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    @cached_property
    def _steps(self) -> Array:
        """How far one column and one row reach, at each cell."""
        points = self._points.reshape(*self.shape, 3)
        return np.stack([np.gradient(points, axis=each) for each in (1, 0)], axis=-1).reshape(
            -1, 3, 2
        )

    def positions(self, coordinates: Array, degrees: bool) -> Array:
        points = as_points(coordinates, True)
        nearest = self._tree.query(points)[1]
        away = np.linalg.pinv(self._steps[nearest]) @ (points - self._points[nearest])[:, :, None]
        found = np.transpose(np.divmod(nearest, self.shape[1])[::-1]) + 0.5 + away[:, :, 0]
        # Seen from above a cell, the far side of the globe would seem to lie in it.
        return np.where(
            np.einsum("ij,ij->i", points, self._points[nearest])[:, None] > 0, found, -1
        )

    def centres(self, rows: Array, columns: Array, degrees: bool) -> Array:
        return self.coordinates[rows, columns]

    def areas(self, rows: Array, columns: Array) -> Array:
        steps = self._steps[rows * self.shape[1] + columns]
        return np.linalg.norm(np.cross(steps[:, :, 0], steps[:, :, 1]), axis=1)
