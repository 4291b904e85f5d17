"""Which areas touch, from any of the forms in which users have that."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tsexposure.areas.rows import identifiers, positions
from tsexposure.errors import DataError, OptionError, import_extra, listing, plural
from tsexposure.io.cells.columns import find_column
from tsexposure.io.formats.source import open_sources
from tsexposure.io.table import read_labels

_SHAPE_FILES = (".shp", ".gpkg", ".geojson", ".json", ".fgb")
_PAIR = ["area", "neighbour"]
_TWO_COLUMNS = "The table of neighbours needs two columns"


def is_shapes(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, pd.DataFrame) and "geometry" in map(str, given.dtypes)
    path = os.fspath(given).lower()
    if path.endswith(".zip") and zipfile.is_zipfile(given):
        with zipfile.ZipFile(given) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return path.endswith(_SHAPE_FILES)


def open_shapes(shapes: Any) -> Any:
    """Return a file of shapes as a GeoDataFrame, and anything else as it is."""
    if not isinstance(shapes, str | os.PathLike):
        return shapes
    geopandas = import_extra("geopandas", "shapes", "Reading a file of shapes")
    if not os.path.exists(shapes):  # the library would take it for a web address
        raise DataError(f"Cannot open {os.fspath(shapes)}: there is no such file.")
    try:
        return geopandas.read_file(os.path.abspath(shapes))
    except Exception as problem:  # each driver has errors of its own
        raise DataError(f"Cannot read {os.fspath(shapes)} as shapes: {problem}") from None


def read_shapes(shapes: Any, area: str) -> Any:
    """Return a GeoDataFrame of the areas' names, in the column ``area``, and their shapes."""
    shapes = open_shapes(shapes)
    if not is_shapes(shapes):
        raise OptionError(
            "shapes must be a shapefile, a GeoPackage, a GeoJSON file or a geopandas GeoDataFrame."
        )
    if area not in shapes.columns and shapes.index.name == area:
        shapes = shapes.reset_index()
    try:
        own = find_column(shapes.columns, area, any_case=True)
    except DataError as problem:
        raise DataError(f"The shapes need the column that names the areas. {problem}") from None
    shapes = shapes[[own, shapes.geometry.name]].rename(columns={own: area})
    identifiers(shapes[area], "the shapes")
    if (flat := ~shapes.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"])).any():
        raise DataError(f"These areas' shapes are not polygons: {listing(shapes[area][flat])}.")
    return shapes


def require_shapes(shapes: pd.DataFrame, area: str, names: pd.Index) -> None:
    lacking = positions(identifiers(shapes[area], "the shapes")[1], names) < 0
    if lacking.any():
        raise DataError(f"These areas have no shape: {listing(names[lacking])}.")


def neighbours_from_shapes(shapes: Any, *, area: str) -> pd.DataFrame:
    """Return each pair of areas that touch, once, in the columns ``area`` and ``neighbour``.

    A shared corner is enough, as in the queen's rule. An island is in no pair, and is named in
    ``attrs["notes"]``. This needs geopandas, from the extra ``shapes``.

    Parameters
    ----------
    shapes
        A shapefile, GeoPackage or GeoJSON file, or a GeoDataFrame. An area may have several rows.
    area
        Its column that names the areas.
    """
    shapes = read_shapes(shapes, area)
    codes, names = identifiers(shapes[area], "the shapes")
    # Borders that were digitised twice overlap a little, and do not strictly touch.
    first, second = codes[shapes.sindex.query(shapes.geometry, predicate="intersects")]
    pairs = np.unique(np.column_stack([first, second])[first < second], axis=0)
    written = shapes[area].to_numpy()[np.unique(codes, return_index=True)[1]]
    table = pd.DataFrame({name: written[ends] for name, ends in zip(_PAIR, pairs.T, strict=True)})
    islands = names[np.setdiff1d(codes, pairs)]
    table.attrs["notes"] = (
        [f"These areas touch no other: {listing(islands)}."] if len(islands) else []
    )
    return table


def read_pairs(neighbours: Any, areas: pd.Series | None = None) -> pd.DataFrame:
    """Return two columns of touching areas. ``areas`` is the table's column that names them, which
    shapes are matched by, and which gives its order to a matrix without names."""
    if areas is not None and is_shapes(neighbours):
        shapes = read_shapes(neighbours, str(areas.name))
        require_shapes(shapes, str(areas.name), identifiers(areas, "the table of areas")[1])
        return neighbours_from_shapes(shapes, area=str(areas.name))
    if isinstance(neighbours, str | os.PathLike):
        is_gal = os.fspath(neighbours).lower().endswith(".gal")
        neighbours = _read_gal(neighbours) if is_gal else read_labels(neighbours)
    if areas is not None and (isinstance(neighbours, np.ndarray) or sparse.issparse(neighbours)):
        return _from_matrix(neighbours, list(areas.unique()))
    if not isinstance(neighbours, pd.DataFrame):
        neighbours = _from_lists(getattr(neighbours, "neighbors", neighbours))
    if neighbours.shape[1] > 2:
        return _from_square_table(neighbours)
    if neighbours.shape[1] != 2:
        raise DataError(f"{_TWO_COLUMNS}; it has {listing(neighbours.columns)}.")
    first, second = (neighbours.iloc[:, index] for index in (0, 1))
    island = second.isna()
    return pd.concat([first, second.mask(island, first) if island.any() else second], axis=1)


def _from_lists(lists: Any) -> pd.DataFrame:
    if not isinstance(lists, Mapping):
        raise OptionError(
            "neighbours must be a two-column table of touching areas, an adjacency matrix, shapes, "
            f"a GAL file, or a libpysal object; found {type(lists).__name__}."
        )
    if any(isinstance(each, str) or not isinstance(each, Iterable) for each in lists.values()):
        raise OptionError("neighbours must give each area a list, as in {'a': ['b', 'c']}.")
    # An area paired with itself adds no edge, and keeps an island's name to be checked.
    pairs = [(area, other) for area, others in lists.items() for other in (area, *others)]
    return pd.DataFrame(pairs, columns=_PAIR)


def _from_square_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs in a square table. Its columns name the areas. So may its index or a first
    column, in any order."""
    if table.shape[1] == len(table) + 1:
        table = table.set_index(table.columns[0])
    if table.shape[1] != len(table):
        raise DataError(f"{_TWO_COLUMNS}, or to be square; it has {listing(table.columns)}.")
    if not isinstance(table.index, pd.RangeIndex):
        rows, columns = (
            identifiers(pd.Series(each, name="name"), "the matrix")[1]
            for each in (table.index, table.columns)
        )
        order = positions(rows, columns)
        # R puts an X before each code in the header, and then only the rows' names serve.
        table = table.iloc[order] if (order >= 0).all() else table.set_axis(table.index, axis=1)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    return _from_matrix(values, list(table.columns))


def _from_matrix(matrix: Any, names: list[Any]) -> pd.DataFrame:
    if matrix.shape != (len(names), len(names)):
        raise DataError(
            f"An adjacency matrix needs a row and a column for each of the {len(names):,} areas, "
            f"in their table's order; its shape is {matrix.shape}."
        )
    weights = sparse.coo_array(matrix)
    touches = sparse.csr_array(weights > 0)
    if not ((weights.data >= 0) & (weights.data <= 1)).all() or (touches != touches.T).nnz:
        raise DataError(
            "An adjacency matrix has a weight from 0 to 1 for each pair, and is 0 on both sides of "
            "its diagonal or on neither. Are its rows and columns in the same order?"
        )
    ends = sparse.triu(touches, 1).nonzero()
    listed = np.array(names, dtype=object)
    return pd.DataFrame({name: listed[end] for name, end in zip(_PAIR, ends, strict=True)})


def _read_gal(path: Any) -> dict[str, list[str]]:
    source = open_sources(path)[0]
    header, _, body = source.data.decode("utf-8-sig", errors="replace").strip().partition("\n")
    words, lists, at = body.split(), {}, 0
    try:
        declared = int(header.split()[:2][-1])
        while at < len(words):
            size = int(words[at + 1])
            lists[words[at]] = words[at + 2 : at + 2 + size]
            at += 2 + abs(size)
        if at > len(words) or declared != len(lists):
            raise ValueError
    except (ValueError, IndexError):
        raise DataError(
            f"{source.name} is not a whole GAL file: it breaks off after "
            f"{plural(len(lists), 'area')}."
        ) from None
    return lists
