"""The rules that give a place its exposure from the monitors that report on each day."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places

_CELLS = 4_000_000  # in the largest array of one step
_DENSE = 30  # all of a product is quicker than under this many times fewer of its entries


class Rule(ABC):
    """``values`` has one row a day and one column for each of the ``points``. On any day, either
    none of them reports or several do."""

    def __init__(self, points: Array, values: Array) -> None:
        self.points, self.values, self.read = points, values, ~np.isnan(values)
        self.distances = cdist(points, points)

    @abstractmethod
    def _at(self, distances: Array, rows: Array, days: Array) -> Array:
        """Return the value for each pair of a row of ``distances`` to the monitors, and a day."""

    @cached_property
    def held_out(self) -> Array:
        """Each monitor's value on each day, from the others."""
        others = np.where(np.eye(len(self.points), dtype=bool), np.inf, self.distances)
        out, days = np.full(self.values.shape, np.nan), np.flatnonzero(self.read.any(axis=1))
        for site, own in enumerate(others):
            out[days, site] = self._at(own[None], np.zeros(len(days), dtype=int), days)
        return out

    def at(self, places: Places, which: Array, days: Array) -> Array:
        """Return the value for each pair of a place's position and a day. It is NaN where either
        is out of range, or no monitor reports."""
        out, reports = np.full(len(which), np.nan), np.append(self.read.any(axis=1), False)
        pairs = np.flatnonzero((which >= 0) & reports[np.clip(days, -1, len(self.values))])
        pairs = pairs[np.argsort(which[pairs], kind="stable")]
        work = np.cumsum(np.diff(places.starts)[which[pairs]]) * len(self.points) // _CELLS
        for start, end in pairwise(np.flatnonzero(np.diff(work, prepend=-1, append=-1))):
            own = pairs[start:end]
            shares = places.averaging[which[own]]  # a row for each pair
            new = np.diff(which[own], prepend=-1) > 0
            used = places.averaging[which[own][new]].indices
            distances = cdist(places.points[used], self.points)
            rows = np.searchsorted(used, shares.indices)
            found = self._at(distances, rows, np.repeat(days[own], np.diff(shares.indptr)))
            out[own] = np.add.reduceat(found * shares.data, shares.indptr[:-1])
        return out


def paired(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Return these entries of ``left @ right.T``."""
    if len(left) * len(right) < _DENSE * len(rows):
        return (left @ right.T)[rows, columns]
    return np.einsum("ij,ij->i", left[rows], right[columns])


class Nearest(Rule):
    def _at(self, distances: Array, rows: Array, days: Array) -> Array:
        out, left = np.empty(len(rows)), np.arange(len(rows))
        for sites in np.argsort(distances, axis=1, kind="stable").T:
            out[left] = self.values[days[left], sites[rows[left]]]
            if not len(left := left[np.isnan(out[left])]):
                break
        return out


class Mean(Rule):
    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        return np.nan_to_num(self.values), self.read.astype(float)

    def _weights(self, distances: Array) -> Array:
        return np.isfinite(distances).astype(float)

    def _at(self, distances: Array, rows: Array, days: Array) -> Array:
        weights, (values, read) = self._weights(distances), self._filled
        return paired(weights, values, rows, days) / paired(weights, read, rows, days)


class InverseSquare(Mean):
    def _weights(self, distances: Array) -> Array:
        return np.maximum(distances, 1e-9 * self.distances.max()) ** -2.0
