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
    how: str
    doubts: list[str]


class _Parts(NamedTuple):
    """Each part of a point or a shape that lies in one cell."""

    owners: Array
    cells: Array
    weights: Array


class _Pieces(NamedTuple):
    """The places' points or shapes: each one's place, its ``size`` within that, its coordinates,
    and the share of it that is ``inside`` the grid."""

    names: Array
    places: Array
    sizes: Array
    coordinates: Array
    degrees: bool
    inside: Array
    parts: _Parts
    how: str


def place_weights(cells: Cells, table: Any, series: str, population: str | Path | None) -> Weights:
    """Return the places' weights. ``population`` is a column of the table, or a grid's file."""
    polygons = is_shapes(table) and table.geom_type.str.contains("Polygon|Collection").any()
    own = (_of_shapes if polygons else _of_points)(cells, table, series, population)
    names, parts = own.names, own.parts
    covered = np.bincount(own.places, own.sizes * own.inside) / np.bincount(own.places, own.sizes)
    if not covered.any():
        cause = "Are both in the same units and projection?"
        if np.mean(cells.holding(own.coordinates[:, ::-1], own.degrees) >= 0) > 0.5:
            cause = "They lie in it once their two coordinates are swapped."
        raise DataError(f"Every place lies outside the grid: {listing(names)}. {cause}")
    used, columns = np.unique(parts.cells, return_inverse=True)
    matrix = csr_array(
        (parts.weights, (own.places[parts.owners], columns)), (len(names), len(used))
    )
    grid, some = "the grid" + " or that of the people" * isinstance(population, Path), covered > 0
    kinds = {
        f"lie outside {grid}, and get no values": ~some,
        f"lie partly outside {grid}, and get the mean of the rest": some & (covered < _MOSTLY),
        "have no people, and get no values": some & (matrix.sum(axis=1) == 0),
    }
    doubts = [
        f"These places {words}: {listing(names[at])}." for words, at in kinds.items() if at.any()
    ]
    return Weights(names, used, matrix, own.how, doubts)


def _of_points(cells: Cells, table: Any, series: str, population: str | Path | None) -> _Pieces:
    if isinstance(population, Path):
        raise OptionError(
            "A grid of population weighs the cells within shapes, and these are points."
        )
    own = read_places(table, series, population, cells.on_earth)
    _require_kind(cells, own.degrees)
    held = cells.holding(own.coordinates, own.degrees)
    inside = held >= 0
    parts = _Parts(np.flatnonzero(inside), held[inside], own.shares[inside])
    how = f"from its sub-areas' cells, weighted by {population}" if population else "from its cell"
    return _Pieces(
        own.names, own.owners, own.shares, own.coordinates, own.degrees, inside, parts, how
    )


def _of_shapes(cells: Cells, table: Any, series: str, population: str | Path | None) -> _Pieces:
    import shapely

    labels = labels_of(table, series, "places")
    (codes, names), (shapes, degrees) = pd.factorize(labels), outlined(table, cells.on_earth)
    if not (sizes := shapely.area(shapes)).all():
        raise DataError(
            f"Among shapes, these places have no area: {listing(labels[sizes == 0])}. Give all as "
            "polygons, or all as points."
        )
    for at in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        pieces = shapely.get_parts(
            shapely.get_parts(shapes[at])
        )  # mending a shape leaves stray lines
        shapes[at] = shapely.MultiPolygon([each for each in pieces if each.area])
    _require_kind(cells, degrees)
    (parts, inside), how = _covered(cells, shapes, degrees), "as the mean over its area"
    if isinstance(population, Path) and inside.any():
        parts, peopled = _peopled(cells, parts, shapes, degrees, population)
        inside, how = (
            np.minimum(inside, peopled),
            f"as the mean over its people in {population.name}",
        )
    elif isinstance(population, str):
        sizes, totals = (
            populations_of(table, labels, population),
            np.bincount(parts.owners, parts.weights, len(shapes)),
        )
        parts = parts._replace(
            weights=parts.weights * (sizes / np.where(totals, totals, 1))[parts.owners]
        )
        how = f"as the mean over its sub-areas, weighted by {population}"
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    return _Pieces(np.asarray(names), codes, sizes, centres, degrees, inside, parts, how)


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


def _peopled(
    cells: Cells, parts: _Parts, shapes: Array, degrees: bool, path: Path
) -> tuple[_Parts, Array]:
    """Return the shapes' parts, weighted by their people; and how much of each is in that grid.
    Each cell of the finer grid counts in the other's cell that holds its centre."""
    with open_grid(path, None) as people:
        own: Any = people.cells
        _require_kind(own, degrees)
        if people.steps > 1:
            raise DataError(f"It has {people.steps} layers, and a grid of people must have one.")
        theirs, inside = _covered(own, shapes, degrees)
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
    return _Parts(finer.owners, wanted, finer.weights * density), inside
