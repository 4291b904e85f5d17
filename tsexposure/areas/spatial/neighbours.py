"""Which areas touch, from any of the forms in which users have that."""

from __future__ import annotations

import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tsexposure.areas.rows import identifiers, positions
from tsexposure.errors import (
    DataError,
    OptionError,
    TsExposureWarning,
    check_number,
    import_extra,
    listing,
    plural,
)
from tsexposure.io.cells.columns import find_column
from tsexposure.io.formats.source import open_sources
from tsexposure.io.formats.workbook import choose
from tsexposure.io.table import read_labels

_SHAPE_FILES = (".shp", ".gpkg", ".geojson", ".json", ".fgb")
_METRES_A_DEGREE = 111_320
_ROUNDING, _OF_A_WIDTH = 0.2, 1e-4  # metres, as six decimals of a degree lose; and a share
_PAIR = ["area", "neighbour"]
_TWO_COLUMNS = "The table of neighbours needs two columns"


def _file_and_layer(path: Any) -> tuple[str, str | None]:
    """Return the two parts of a name such as zones.gpkg:wards."""
    match = re.fullmatch(r"(.+\.(?:gpkg|zip)):([^/\\]+)", os.fspath(path), re.I)
    return (match[1], match[2]) if match else (os.fspath(path), None)


def is_shapes(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, pd.DataFrame) and "geometry" in map(str, given.dtypes)
    given = _file_and_layer(given)[0]
    path = given.lower()
    if path.endswith(".zip") and zipfile.is_zipfile(given):
        with zipfile.ZipFile(given) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return path.endswith(_SHAPE_FILES)


def open_shapes(shapes: Any, layer: str | None = None) -> Any:
    """Return a file of shapes as a GeoDataFrame, and anything else as it is."""
    if not isinstance(shapes, str | os.PathLike):
        return shapes
    geopandas = import_extra("geopandas", "shapes", "Reading a file of shapes")
    path, named = _file_and_layer(shapes)
    if not os.path.exists(path):  # the library would take it for a web address
        raise DataError(f"Cannot open {path}: there is no such file.")
    layer = named if layer is None else layer
    try:
        layers = geopandas.list_layers(os.path.abspath(path)).dropna()["name"].tolist()
        chosen = None if layer is None else choose(layers, layer, path, "layer")
        found = geopandas.read_file(os.path.abspath(path), layer=chosen or next(iter(layers), None))
    except DataError:
        raise
    except Exception as problem:  # each driver has errors of its own
        raise DataError(f"Cannot read {path} as shapes: {problem}") from None
    if layer is None and len(layers) > 1:
        found.attrs["notes"] = [
            f"Read the first layer of {os.path.basename(path)}, {layers[0]!r}, and not "
            f"{listing(map(repr, layers[1:]))}. To choose, add it to the file's name, as in "
            f"{os.path.basename(path)}:{layers[1]}."
        ]
        warnings.warn(found.attrs["notes"][0], TsExposureWarning, stacklevel=2)
    return found


def read_shapes(shapes: Any, area: str, layer: str | None = None) -> Any:
    """Return a GeoDataFrame of the areas' names, in the column ``area``, and their shapes."""
    shapes = open_shapes(shapes, layer)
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


def neighbours_from_shapes(
    shapes: Any, *, area: str, tolerance: float | None = None, layer: str | None = None
) -> pd.DataFrame:
    """Return each pair of areas that touch, once, in the columns ``area`` and ``neighbour``.

    A shared corner is enough, as in the queen's rule. An island is in no pair. Islands and separate
    parts are told of in ``attrs["notes"]``. This needs geopandas, from the extra ``shapes``.

    Parameters
    ----------
    shapes
        A shapefile, GeoPackage or GeoJSON file, or a GeoDataFrame. An area may have several rows.
    area
        Its column that names the areas.
    tolerance
        Areas this many metres apart still touch; without a coordinate system it is in the shapes'
        own units. The default allows for rounding: 0.2, or less for areas under 2 km wide.
    layer
        The layer of a GeoPackage.
    """
    shapes = read_shapes(shapes, area, layer)
    codes, names = identifiers(shapes[area], "the shapes")
    # Borders that were digitised twice, or rounded, overlap or part a little.
    near = _in_own_units(shapes, tolerance)
    first, second = codes[shapes.sindex.query(shapes.geometry, predicate="dwithin", distance=near)]
    pairs = np.unique(np.column_stack([first, second])[first < second], axis=0)
    written = shapes[area].to_numpy()[np.unique(codes, return_index=True)[1]]
    table = pd.DataFrame({name: written[ends] for name, ends in zip(_PAIR, pairs.T, strict=True)})
    notes = table.attrs["notes"] = list(shapes.attrs.get("notes", []))
    if len(islands := names[np.setdiff1d(codes, pairs)]):
        notes.append(f"These areas touch no other: {listing(islands)}.")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(names), len(names)))
    sizes = np.bincount(connected_components(graph, directed=False)[1])
    if (sizes > 1).sum() > 1:
        notes.append(
            f"The areas form {(sizes > 1).sum()} separate parts, of "
            f"{listing(np.sort(sizes[sizes > 1])[::-1])} areas. If only slivers part them, give "
            "tolerance= (--tolerance) in metres."
        )
    return table


def _in_own_units(shapes: Any, metres: float | None) -> float:
    unit = 1.0
    if shapes.crs is not None:
        geographic = shapes.crs.is_geographic
        unit = _METRES_A_DEGREE if geographic else shapes.crs.axis_info[0].unit_conversion_factor
    if metres is None:
        width = np.sqrt(np.median([each.area for each in shapes.geometry]))
        return float(min(_ROUNDING / unit, _OF_A_WIDTH * width))
    if check_number("tolerance", metres) < 0:
        raise OptionError(f"tolerance is a distance, so it cannot be negative; found {metres}.")
    return metres / unit


def read_pairs(
    neighbours: Any, areas: pd.Series | None = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Return two columns of touching areas. ``areas`` is the table's column that names them, which
    shapes are matched by, and which gives its order to a matrix without names."""
    if areas is not None and is_shapes(neighbours):
        shapes = read_shapes(neighbours, str(areas.name))
        require_shapes(shapes, str(areas.name), identifiers(areas, "the table of areas")[1])
        return neighbours_from_shapes(shapes, area=str(areas.name), tolerance=tolerance)
    if tolerance is not None:
        raise OptionError("--tolerance is for neighbours that are found from shapes.")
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
