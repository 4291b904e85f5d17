"""Where people live and where monitors stand, from a table of coordinates or from shapes."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tsexposure.areas.spatial.neighbours import is_shapes, open_shapes
from tsexposure.core.arrays import Array
from tsexposure.core.places import Places, as_points, look_like_degrees
from tsexposure.errors import DataError, OptionError, listing
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column, row_number, to_numbers
from tsexposure.io.table import read_table

_DEGREES = (
    ("lon", "longitude", "long", "lng", "site_longitude", "site longitude"),
    ("lat", "latitude", "site_latitude", "site latitude"),
)
_KILOMETRES = (("x", "x_km"), ("y", "y_km"))
_FAR = 3  # times the distance between neighbouring monitors where they are sparse


class Located(NamedTuple):
    """Each row's two coordinates, which are NaN where it has none."""

    coordinates: Array
    degrees: bool


def coordinate_names(degrees: bool) -> list[str]:
    return ["lon", "lat"] if degrees else ["x", "y"]


def open_places(given: Any, what: str) -> pd.DataFrame:
    """Return a table or shapes, which may be in a file."""
    if isinstance(given, str | os.PathLike):
        return open_shapes(given) if is_shapes(given) else read_table(given)
    if not isinstance(given, pd.DataFrame):
        raise OptionError(
            f"{what} must be a table with coordinates, shapes, or a file of either; found a "
            f"{type(given).__name__}."
        )
    return require_frame(given)


def labels_of(table: pd.DataFrame, name: str, what: str) -> pd.Series:
    """Return the column that names a table's places or sites, which may be its index."""
    if name not in table.columns and table.index.name == name:
        labels = table.index.to_series()
    else:
        try:
            labels = table[find_column(table.columns, name, any_case=True)]
        except DataError as problem:
            raise DataError(f"The {what} need a column that names them. {problem}") from None
    if labels.isna().any():
        at = int(labels.isna().to_numpy().argmax())
        raise DataError(f"Among the {what}, {row_number(at)} has no {name!r}.")
    return labels


def _columns(table: pd.DataFrame, degrees: bool) -> list[Any]:
    spelt = {str(name).strip().lower(): name for name in table.columns}
    found = [[spelt[n] for n in own if n in spelt] for own in (_KILOMETRES, _DEGREES)[degrees]]
    return [own[0] for own in found] if all(found) else []


def has_coordinates(table: pd.DataFrame) -> bool:
    return is_shapes(table) or bool(_columns(table, True) or _columns(table, False))


def locate(table: pd.DataFrame, what: str, degrees: bool = True) -> Located:
    """Return the rows' coordinates, of the kind that ``degrees`` says if they have a choice. A
    shape has those of its centroid."""
    if is_shapes(table):
        return _centroids(table, degrees)
    kind = next((each for each in (degrees, not degrees) if _columns(table, each)), None)
    if kind is None:
        raise DataError(
            f"The {what} need the columns lon and lat, or x and y in kilometres. They have: "
            f"{listing(table.columns, 20)}."
        )
    names = _columns(table, kind)
    coordinates = np.column_stack([to_numbers(table[name], []) for name in names])
    if kind and (beyond := (np.abs(coordinates) > [360, 90]).any(axis=1)).any():
        at = int(beyond.argmax())
        cause = "If they are kilometres, call them x and y."
        if (np.abs(coordinates[at]) <= [90, 360]).all():
            cause = "Are longitude and latitude swapped?"
        raise DataError(
            f"Among the {what}, {row_number(at)} has {names[0]} {coordinates[at, 0]:g} and "
            f"{names[1]} {coordinates[at, 1]:g}, which is nowhere on Earth. {cause}"
        )
    return Located(coordinates, kind)


def outlined(shapes: Any, degrees: bool) -> tuple[Array, bool]:
    """Return the shapes in degrees or in kilometres, as ``degrees`` says if they can be had in
    both, and whether they are degrees."""
    import shapely

    crs, own = shapes.crs, shapes.geometry
    if not is_on_earth(shapes):
        degrees = degrees and bool((np.abs(shapes.total_bounds) <= 360).all())
    elif crs.is_projected and not degrees:
        kilometres = crs.axis_info[0].unit_conversion_factor / 1000
        own = own.scale(kilometres, kilometres, origin=(0, 0))
    else:
        own, degrees = own.to_crs(4326), True
    found = np.where(own.isna(), shapely.Polygon(), own.to_numpy())
    if degrees:  # a shape on both sides of 180 degrees is put in one piece
        split = np.ptp(shapely.bounds(found)[:, ::2], axis=1) > 300
        found[split] = shapely.transform(found[split], lambda own: own + (own < 0) * [360, 0])
    return found, degrees


def _centroids(shapes: Any, degrees: bool) -> Located:
    import shapely

    own, degrees = outlined(shapes, degrees)
    centres = np.where(shapely.is_empty(own), None, shapely.centroid(own))
    return Located(np.column_stack([shapely.get_x(centres), shapely.get_y(centres)]), degrees)


def is_on_earth(shapes: Any) -> bool:
    """Return whether shapes have a true reference system. GeoJSON claims degrees for any."""
    west, south, east, north = np.abs(shapes.total_bounds)
    possible = max(west, east) <= 360 and max(south, north) <= 90
    return shapes.crs is not None and (possible or not shapes.crs.is_geographic)


def populations_of(table: pd.DataFrame, labels: pd.Series, population: str | None) -> Array:
    """Return each row's share of its place's people."""
    people = np.ones(len(table))
    if population is not None:
        people = to_numbers(table[find_column(table.columns, population, any_case=True)], [])
        if (bad := ~(people >= 0)).any():
            raise DataError(
                f"Among the places, {row_number(int(bad.argmax()))} "
                f"({labels.iloc[bad.argmax()]}) needs a {population!r} of 0 or more."
            )
    codes, names = pd.factorize(labels)
    totals = np.bincount(codes, people)
    if not totals.all():
        raise DataError(
            f"These places have no {population!r} at all: {listing(names[totals == 0])}."
        )
    return people / totals[codes]


def read_places(table: pd.DataFrame, series: str, population: str | None, degrees: bool) -> Places:
    """Return the places that the column ``series`` names. One with several rows has sub-areas."""
    labels = labels_of(table, series, "places")
    coordinates, degrees = locate(table, "places", degrees)
    if (blank := np.isnan(coordinates).any(axis=1)).any():
        raise DataError(
            f"These places have no coordinates: {listing(labels[blank].unique())}. Give them "
            "some, or leave them out."
        )
    codes, names = pd.factorize(labels)
    shares = populations_of(table, labels, population)
    order = np.argsort(codes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    first = coordinates[order[starts[:-1]]]
    if (coordinates == first[codes]).all():
        return Places.at(np.asarray(names), first, degrees)
    if population is None and is_shapes(table) and (sizes := _sizes(table)).all():
        shares = sizes / np.bincount(codes, sizes)[codes]  # the parts of one area, such as islands
    elif population is None:
        moved = (coordinates != first[codes]).any(axis=1)
        raise DataError(
            f"These places have rows at different coordinates: {listing(labels[moved].unique())}. "
            "If those are sub-areas, name their people's column in population= (--population). If "
            "a patient has moved, give each home a name of its own."
        )
    return Places(np.asarray(names), coordinates[order], degrees, starts, shares[order])


def _sizes(shapes: Any) -> Array:
    import shapely

    return shapely.area(shapes.geometry.to_numpy())


def outlines_of(table: Any, degrees: bool) -> list[Array]:
    """Return any shapes' edges, coarsely enough for a map."""
    if not is_shapes(table):
        return []
    import shapely

    shapes = outlined(table, degrees)[0]
    width = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(shapes, width / 2000)))
    return [shapely.get_coordinates(each) for each in rings]


def places_table(places: Places, series: str) -> pd.DataFrame:
    """Return the table from which ``read_places`` gives these places back."""
    table = pd.DataFrame({series: places.names[places.owners]})
    table[coordinate_names(places.degrees)] = places.coordinates
    return table.assign(share=places.shares) if len(table) > len(places) else table


def neighbour_distances(points: Array) -> Array:
    return KDTree(points).query(points, 2)[0][:, 1]


def check_against(places: Places, sites: Places) -> list[str]:
    """Refuse places that cannot be on the sites' map, and return a warning on any that are far
    from them all."""
    if places.degrees != sites.degrees:
        kinds = {True: "longitude and latitude", False: "x and y in kilometres"}
        lengths = sites if places.degrees else places
        remedy = "Give both in the same way, and give any shapes their reference system."
        if look_like_degrees(lengths.coordinates, "xy"):
            remedy = "If x and y are degrees, call them lon and lat."
        raise DataError(
            f"The sites have {kinds[sites.degrees]}, but the places have {kinds[places.degrees]}. "
            + remedy
        )
    tree = KDTree(sites.points)
    distances = tree.query(places.points)[0]
    reach = _FAR * np.quantile(neighbour_distances(sites.points), 0.9)
    if np.median(distances) > max(reach, np.linalg.norm(np.ptp(sites.points, axis=0))):
        swapped = as_points(places.coordinates[:, ::-1], places.degrees)
        first, second = ("longitude", "latitude") if places.degrees else "xy"
        if np.median(tree.query(swapped)[0]) <= reach:
            raise DataError(
                f"The places lie far from the monitors, but among them once {first} and {second} "
                "are swapped. One table has them the wrong way round."
            )
        raise DataError(
            f"The places lie far from every monitor: {places.names[0]} is {distances[0]:,.0f} km "
            "from the nearest. Are both in the same units and projection, and not one in degrees "
            "or metres and the other in kilometres?"
        )
    if not (far := distances > reach).any():
        return []
    names = places.names[np.unique(places.owners[far])]
    return [
        f"These places lie far from every monitor, at up to {distances.max():,.0f} km: "
        f"{listing(names)}. The network says little of the air there. Check their coordinates, or "
        "leave them out."
    ]


def check_series(series: Any) -> None:
    if not isinstance(series, str) or series in ("date", "value"):
        raise OptionError(
            f"series must name the one column of the places' names; found {series!r}."
        )


def pack_places(places: Places) -> dict[str, Any]:
    packed = {
        name: getattr(places, name) for name in ("coordinates", "degrees", "starts", "shares")
    }
    return packed | {"names": places.names.tolist()}


def unpack_places(packed: dict[str, Any]) -> Places:
    return Places(**packed | {"names": pd.Index(packed["names"]).to_numpy()})
