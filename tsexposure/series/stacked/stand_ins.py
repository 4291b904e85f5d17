"""What monitors take from the areas, so that they can stand in for them in a regression.

A cell is one day in one group of the modifier. In each, a monitor has the total weight of the
areas' rows, and the confounders of the nearest place that has a row there. A row's weight is its
stratum's mean count. Where the places' coordinates are unknown, it has the rows' mean instead.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places
from tsexposure.series.setup.strata import months_of
from tsexposure.series.stacked.layout import StackedLayout
from tsexposure.series.stacked.pieces import Piece

OnPieces = Callable[[Callable[[Piece], Any], str], Iterator[Any]]
_MONTH, _YEAR = 62, 400  # days, which strata of the calendar's or of the user's own may span


class _Coverage(NamedTuple):
    """One piece's rows, and what all of its strata have in common."""

    key: int
    places: Array
    cells: Array
    weights: Array  # by cell
    longest: int  # days from a stratum's first row to its last
    one_weekday: bool
    one_group: bool


@dataclass(frozen=True)
class _Grid:
    first: int
    days: int
    groups: int

    @property
    def size(self) -> int:
        return self.days * self.groups

    def cells(self, piece: Piece) -> Array:
        return ((piece.row_dates - self.first) * self.groups + piece.groups).astype(np.int32)


def _weights(piece: Piece) -> Array:
    return piece.block.means(np.zeros(piece.block.width)).weights


def _coverage(grid: _Grid, piece: Piece) -> _Coverage:
    assert piece.places is not None
    block, dates, cells = piece.block, piece.row_dates, grid.cells(piece)
    since = dates - block.spread(dates[block.starts[:-1]])
    return _Coverage(
        key=int(piece.series[0]),
        places=piece.places,
        cells=cells,
        weights=np.bincount(cells, _weights(piece), grid.size),
        longest=int(since.max()),
        one_weekday=not (since % 7).any(),
        one_group=np.array_equal(piece.groups, block.spread(piece.groups[block.starts[:-1]])),
    )


def _lend(
    grid: _Grid, wanted: Mapping[int, Array] | None, directions: Array, piece: Piece
) -> tuple[Array, pd.DataFrame]:
    """Return the rows of the design that are ``wanted``, or else their weighted sums by cell; and
    each place's share of the information, by group."""
    block, weights = piece.block, _weights(piece)
    scaled, columns = np.hsplit(block.within(block.times(directions), weights), 2)
    own, (codes, places) = (
        weights * np.einsum("ij,ij->i", scaled, columns),
        pd.factorize(piece.places),
    )
    by_group = np.bincount(codes * grid.groups + piece.groups, own, len(places) * grid.groups)
    shares = pd.DataFrame(by_group.reshape(-1, grid.groups), places)
    if wanted is not None:
        return block.design(wanted[int(piece.series[0])]), shares
    rows = np.arange(len(block))
    summing = csr_array((weights, (grid.cells(piece), rows)), (grid.size, len(block)))
    return summing @ block.design(rows), shares


class StandIns:
    """``dates``, ``groups``, ``weights`` and ``strata`` are those of the cells that have any row.

    ``shares`` has each place's part (rows) of the exposure's information, by group (columns).
    The design times ``directions`` is g inv(P) and h, side by side.
    """

    def __init__(
        self, layout: StackedLayout, dates: Array, on_pieces: OnPieces, directions: Array
    ) -> None:
        grid = _Grid(int(dates[0]), int(np.ptp(dates)) + 1, len(layout.exposure_terms[0].groups))
        parts: list[_Coverage] = list(on_pieces(functools.partial(_coverage, grid), "Network"))
        weights = np.sum([each.weights for each in parts], axis=0)
        cells = np.flatnonzero(weights)
        self.dates, self.groups = grid.first + cells // grid.groups, cells % grid.groups
        self.weights, self.strata = weights[cells], self._strata(parts)

        self._rows: dict[int, Array] = {}  # of the design, by term, monitor and cell
        wanted = self._choose_rows(layout, parts, cells)
        design, shares = list[Array](), []
        for own, share in on_pieces(functools.partial(_lend, grid, wanted, directions), "Network"):
            design = [*design, own] if wanted else [own + sum(design)]  # rows, or sums by cell
            shares.append(share)
        self._design = (
            np.concatenate(design) if wanted else design[0][cells] / self.weights[:, None]
        )
        self.shares = pd.concat(shares).groupby(level=0).sum()

    def _choose_rows(
        self, layout: StackedLayout, parts: Sequence[_Coverage], cells: Array
    ) -> dict[int, Array] | None:
        """Find the monitors' nearest rows, and return those of each piece."""
        error = layout.settings.places_error
        if error is None or error._places is None:
            return None
        nearest, found = _NearestRows(parts, error._places), {}
        for term, each in enumerate(layout.settings.pollutants):
            if each.held_out:
                points = each.held_out._monitors.sites.points
                found[term] = np.array([nearest(point)[cells] for point in points])
        starts = np.cumsum([0, *(len(each.cells) for each in parts)])
        needed = np.zeros(starts[-1], dtype=bool)
        for own in found.values():
            needed[own] = True
        numbers = np.cumsum(needed) - 1
        self._rows = {term: numbers[own] for term, own in found.items()}
        by_piece = np.split(needed, starts[1:-1])
        return {part.key: np.flatnonzero(own) for part, own in zip(parts, by_piece, strict=True)}

    def _strata(self, parts: Sequence[_Coverage]) -> Array:
        """Return the strata of the calendar that come nearest to the areas' own."""
        longest, months = max(each.longest for each in parts), months_of(self.dates)
        labels = months if longest < _MONTH else months // 12 if longest < _YEAR else 0 * months
        if all(each.one_weekday for each in parts):
            labels = 7 * labels + self.dates % 7
        if all(each.one_group for each in parts):
            labels = (int(self.groups.max()) + 1) * labels + self.groups
        return labels

    def design(self, term: int, site: int, cells: Array) -> Array:
        """Return what one of a term's monitors has of the design, in these cells."""
        return self._design[self._rows[term][site, cells] if self._rows else cells]


class _NearestRows:
    def __init__(self, parts: Sequence[_Coverage], places: Places) -> None:
        self._cells, self._size = (
            np.concatenate([each.cells for each in parts]),
            len(parts[0].weights),
        )
        owners = np.concatenate([each.places for each in parts])
        ones = np.ones(len(owners), dtype=bool)
        self._rows = csr_array((ones, (owners, np.arange(len(owners)))), (len(places), len(owners)))
        self._centres = places.averaging @ places.points
        self._filled = np.count_nonzero(np.bincount(self._cells))

    def __call__(self, point: Array) -> Array:
        """Return, for each cell, a row of the nearest place that has one there."""
        away = self._centres - point
        ranked = np.argsort(np.einsum("ij,ij->i", away, away))
        found, start = np.full(self._size, -1), 0
        while np.count_nonzero(found >= 0) < self._filled:  # the nearest few usually have them all
            rows = self._rows[ranked[start : 2 * start + 1]].indices
            rows = rows[found[self._cells[rows]] < 0]
            cells, first = np.unique(self._cells[rows], return_index=True)
            found[cells], start = rows[first], 2 * start + 1
        return found
