"""The weight that each place gives to each of a grid's cells."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from tsexposure.areas.spatial.neighbours import is_shapes
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, import_extra, listing
from tsexposure.exposure.grids.cells import Cells
from tsexposure.exposure.grids.files import open_grid
from tsexposure.exposure.places import labels_of, outlined, populations_of, read_places

_MOSTLY = 0.9  # of a place, which must be in the grid


class Weights(NamedTuple):
    """``matrix`` has a row for each of the ``names``, and a column for each of the ``cells``, which
    are numbered along the grid's rows. A place beyond the grid has no weights."""

    names: Array
    cells: Array
    matrix: csr_array
    doubts: list[str]


class _Parts(NamedTuple):
    """Each part of a point or a shape that lies in one cell."""

    owners: Array
    cells: Array
    weights: Array


def place_weights(
    cells: Cells, table: pd.DataFrame, series: str, population: str | Path | None
) -> Weights:
    """Return the places' weights. ``population`` is a column of the table, or a grid's file."""
    column = population if isinstance(population, str) else None
    polygons = is_shapes(table) and table.geom_type.str.contains("Polygon|Collection").all()  # type: ignore[union-attr]
    if polygons:
        labels = labels_of(table, series, "places")
        (codes, names), (shapes, degrees) = pd.factorize(labels), outlined(table, cells.on_earth)
        coordinates = np.array(
            [[each.centroid.x, each.centroid.y] if each.area else [np.nan] * 2 for each in shapes]
        )
        _require_kind(cells, degrees)
        parts, inside = _covered(cells, shapes, degrees)
        if isinstance(population, Path):
            parts = _peopled(cells, parts, shapes, degrees, population)
        if column:
            totals = np.bincount(parts.owners, parts.weights, len(shapes))
            shares = populations_of(table, labels, column) / np.where(totals, totals, 1)
            parts = parts._replace(weights=parts.weights * shares[parts.owners])
        sizes = (
            populations_of(table, labels, column)
            if column
            else np.array([each.area for each in shapes])
        )
    elif isinstance(population, Path):
        raise OptionError(
            "A grid of population weighs the cells within shapes, and these are points."
        )
    else:
        places = read_places(table, series, column, cells.on_earth)
        names, codes, sizes = places.names, places.owners, places.shares
        coordinates, degrees = places.coordinates, places.degrees
        _require_kind(cells, degrees)
        held = cells.holding(coordinates, degrees)
        inside = held >= 0
        parts = _Parts(np.flatnonzero(inside), held[inside], sizes[inside])
    names = np.asarray(names)
    covered = np.bincount(codes, sizes * inside) / np.maximum(np.bincount(codes, sizes), 1e-300)
    if not covered.any():
        swapped = cells.holding(np.nan_to_num(coordinates[:, ::-1]), degrees) >= 0
        cause = "Are both in the same units and projection?"
        if swapped.mean() > 0.5:
            cause = "They lie in it once their two coordinates are swapped."
        raise DataError(f"Every place lies outside the grid: {listing(names)}. {cause}")
    used, columns = np.unique(parts.cells, return_inverse=True)
    matrix = csr_array((parts.weights, (codes[parts.owners], columns)), (len(names), len(used)))
    kinds = {
        "lie outside the grid, and get no values": covered == 0,
        "lie partly outside the grid, and get the mean of the rest": (covered > 0)
        & (covered < _MOSTLY),
        "have no people in the grid of population, and get no values": (covered > 0)
        & (matrix.sum(axis=1) == 0),
    }
    doubts = [
        f"These places {words}: {listing(names[own])}." for words, own in kinds.items() if own.any()
    ]
    return Weights(names, used, matrix, doubts)


def _require_kind(cells: Cells, degrees: bool) -> None:
    if degrees and not cells.on_earth:
        raise DataError(
            "The grid has x and y in no named projection, but the places have longitude and "
            "latitude. Give the places the grid's x and y, in kilometres."
        )
    if not degrees and getattr(cells, "degrees", True):
        raise DataError(
            "The grid has longitude and latitude, but the places have x and y, which are taken for "
            "kilometres. Give them lon and lat, or give shapes their reference system."
        )


def _covered(cells: Cells, shapes: Array, degrees: bool) -> tuple[_Parts, Array]:
    """Return the shapes' parts, weighted by their areas; and how much of each shape is in the
    grid."""
    exactextract = import_extra("exactextract", "grids", "Averaging a grid over shapes")
    import shapely

    (height, width), parts, inside = cells.shape, [], np.zeros(len(shapes))
    # The shapes are drawn in the grid's own rows and columns, where every cell is a unit square.
    raster = exactextract.raster.NumPyRasterSource(
        np.zeros(cells.shape, np.int8), 0, -height, width, 0
    )
    for turn in cells.turns:

        def moved(points: Array, turn: int = turn) -> Array:
            return cells.positions(points + np.array([turn, 0]), degrees) * [1, -1]

        drawn = shapely.transform(shapes, moved)
        near = np.flatnonzero(
            shapely.intersects(shapely.envelope(drawn), shapely.box(0, -height, width, 0))
        )
        if not len(near):
            continue
        features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in drawn[near]]
        found = exactextract.exact_extract(raster, features, ["cell_id", "coverage"])
        for owner, each in zip(near, found, strict=True):
            numbers, shares = (np.asarray(each["properties"][n]) for n in ("cell_id", "coverage"))
            areas = cells.areas(*np.divmod(numbers.astype(int), width))
            parts.append(_Parts(np.full(len(numbers), owner), numbers.astype(int), shares * areas))
            inside[owner] += shares.sum(dtype=float) / (drawn[owner].area or 1)
    empty = _Parts(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return _Parts(*map(np.concatenate, zip(empty, *parts, strict=True))), inside


def _peopled(cells: Cells, parts: _Parts, shapes: Array, degrees: bool, path: Path) -> _Parts:
    """Return the shapes' parts, weighted by their people. Each cell of the finer grid counts in the
    other's cell that holds its centre."""
    with open_grid(path, None) as people:
        own: Any = people.cells
        _require_kind(own, degrees)
        theirs = _covered(own, shapes, degrees)[0]
        finer, fine, coarse = (
            (theirs, own, cells) if len(theirs.cells) >= len(parts.cells) else (parts, cells, own)
        )
        others = coarse.holding(
            fine.centres(*np.divmod(finer.cells, fine.shape[1]), degrees), degrees
        )
        finer = _Parts(*(each[others >= 0] for each in finer))
        others = others[others >= 0]
        if not len(others):
            raise DataError("No place lies both in it and in the grid of exposures.")
        homes, wanted = (finer.cells, others) if fine is own else (others, finer.cells)
        rows, columns = np.divmod(homes, own.shape[1])
        window = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        counts = people.read(slice(0, 1), *window)[0][rows - rows.min(), columns - columns.min()]
    if (counts < 0).any():
        raise DataError(
            f"{path.name} has a population of {np.nanmin(counts):g}. Is that its code for no data?"
        )
    density = np.nan_to_num(counts) / np.maximum(own.areas(rows, columns), 1e-300)
    return _Parts(finer.owners, wanted, finer.weights * density)
