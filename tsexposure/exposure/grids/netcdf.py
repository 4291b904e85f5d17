"""NetCDF files that follow the CF conventions."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, import_extra, listing
from tsexposure.exposure.grids.cells import Cells, Curvilinear, Rectangular, edges_of
from tsexposure.exposure.grids.steps import GridFile, stamp_in

_AXES = {
    "lon": (r"degrees?_?e(ast)?", "longitude", ("lon", "longitude", "long", "xlong")),
    "lat": (r"degrees?_?n(orth)?", "latitude", ("lat", "latitude", "xlat")),
    "x": ("", "projection_x_coordinate", ("x", "easting")),
    "y": ("", "projection_y_coordinate", ("y", "northing")),
}
_IN_KILOMETRES = {"km": 1, "kilometer": 1, "kilometre": 1, "m": 1e-3, "meter": 1e-3, "metre": 1e-3}


def variables_of(path: Path) -> list[str]:
    """Return the names of a NetCDF file's gridded variables; none for any other file."""
    xarray = import_extra("xarray", "grids", "Reading a grid")
    try:
        with xarray.open_dataset(path.absolute(), engine="netcdf4", decode_times=False) as data:
            return _gridded(data)
    except OSError:
        return []


def _gridded(data: Any) -> list[str]:
    bounds = {each.attrs.get("bounds") for each in data.variables.values()}
    axes = {getattr(_axis(data, kind), "name", None) for kind in _AXES}
    found = {
        n: each.ndim
        for n, each in data.data_vars.items()
        if n not in bounds | axes and each.dtype.kind in "iuf"
    }
    return [str(name) for name, size in found.items() if size >= min(max(2, *found.values()), 3)]


def _axis(data: Any, kind: str) -> Any:
    units, standard, names = _AXES[kind]
    for name, each in data.variables.items():
        stated = units and re.fullmatch(units, str(each.attrs.get("units", "")).lower())
        named = each.attrs.get("standard_name") == standard or str(name).lower() in names
        if (stated or named) and not str(name).endswith(("bnds", "bounds")):
            return data[name]
    return None


@contextlib.contextmanager
def open_netcdf(path: Path, variable: str | None) -> Iterator[GridFile]:
    xarray = import_extra("xarray", "grids", "Reading a NetCDF file")
    library = import_extra("netCDF4", "grids", "Reading a NetCDF file")
    with xarray.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False) as raw:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            data = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)
        names = _gridded(data)
        matching = [each for each in names if each.lower() == (variable or each).lower()]
        if len(matching) != 1:
            opening = f"There is no variable {variable!r}" if variable else "Choose a variable"
            raise DataError(
                f"{opening}, in variable= (--variable). It has: {listing(names, 20) or 'none'}."
            )
        values = raw[matching[0]]
        cells, plane = _cells(data, values)
        single = {name: 0 for name, size in values.sizes.items() if size == 1}
        values, clock = values.isel(single), _clock(data.isel(single), values.dims)
        steps = () if clock is None else clock.dims
        for dimension in (each for each in values.dims if each not in (*plane, *steps)):
            remedy = (
                "Save the one that you want, such as the level at the ground, to a file of its own."
            )
            if "time" in str(dimension).lower() and not steps:
                remedy = "They are no dates, which need units such as 'hours since 2020-01-01'."
            raise DataError(
                f"{values.name} has {values.sizes[dimension]} values of {dimension!r} in each "
                f"cell. {remedy}"
            )
        wide = values.dtype.itemsize > 1  # bytes have no value to spare
        default = library.default_fillvals.get(values.dtype.str[1:]) if wide else None

        def read(times: slice, rows: slice, columns: slice) -> Array:
            chosen = dict(zip(plane, (rows, columns), strict=True)) | dict.fromkeys(steps, times)
            own = values.isel(chosen).load().transpose(*steps, *plane).to_numpy()
            return _unpacked(own.reshape(-1, *own.shape[-2:]), values.attrs, default)

        times, offset = (None, None) if clock is None else _times(data, clock, library)
        if times is None and (stamp := stamp_in(path.stem)) is not None:
            times = np.array([stamp])
        count, unit = values.sizes[steps[0]] if steps else 1, str(values.attrs.get("units", ""))
        yield GridFile(cells, times, offset, count, str(values.name), unit, read)


def _cells(data: Any, values: Any) -> tuple[Cells, tuple[Any, Any]]:
    """Return the cells, and the dimensions of their rows and columns."""
    lon, lat, x, y = (_axis(data, kind) for kind in _AXES)
    mapping = data.variables.get(values.attrs.get("grid_mapping", ""))

    def usable(first: Any, second: Any, size: int) -> bool:
        both = first is not None and second is not None and first.ndim == second.ndim == size
        return both and len({*first.dims, *second.dims}.intersection(values.dims)) == 2

    def edges(axis: Any, period: float | None = None) -> Array:
        centres = axis.to_numpy().astype(float)
        return edges_of(np.unwrap(centres, period=period) if period else centres)

    if usable(lon, lat, 1):
        return Rectangular(edges(lon, 360), edges(lat), True), (lat.dims[0], lon.dims[0])
    if usable(lon, lat, 2):
        both = np.stack([lon.to_numpy(), lat.transpose(*lon.dims).to_numpy()], axis=-1)
        if np.isfinite(both).all():
            return Curvilinear(both.astype(float)), lon.dims
    if usable(x, y, 1):
        crs = None if mapping is None else _projection(mapping.attrs)
        if crs is not None and crs.is_geographic and not crs.is_derived:
            return Rectangular(edges(x, 360), edges(y), True), (y.dims[0], x.dims[0])
        unit = _IN_KILOMETRES.get(str(x.attrs.get("units", "")).lower().removesuffix("s"))
        if unit := unit or (
            crs and crs.is_projected and crs.axis_info[0].unit_conversion_factor / 1000
        ):
            return Rectangular(unit * edges(x), unit * edges(y), False, crs), (y.dims[0], x.dims[0])
    raise DataError(
        f"{values.name} has no longitude and latitude, nor x and y in metres or kilometres, as the "
        f"CF conventions give them. Its dimensions are: {listing(values.dims)}."
    )


def _projection(attributes: dict[str, Any]) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_cf(attributes)
    except (pyproj.exceptions.CRSError, KeyError) as problem:
        raise DataError(f"Its projection cannot be read: {problem}") from None


def _clock(data: Any, dimensions: tuple[Any, ...]) -> Any:
    """Return the variable that has the steps' times, if there is one."""
    bounds = {each.attrs.get("bounds") for each in data.variables.values()}
    found = [
        data[name]
        for name, each in data.variables.items()
        if " since " in str(each.attrs.get("units"))
        and each.ndim < 2
        and set(each.dims) <= set(dimensions)
        and name not in bounds
    ]
    # A forecast has the time when it was made, and the time that it is for.
    return max(found, key=lambda each: (each.size, _is_valid_time(each)), default=None)


def _is_valid_time(clock: Any) -> bool:
    return clock.attrs.get("standard_name") == "time" or "valid" in str(clock.name)


def _times(data: Any, clock: Any, library: Any) -> tuple[Array, int | None]:
    numbers, units = clock.to_numpy().astype(float).reshape(-1, 1), str(clock.attrs["units"])
    if clock.attrs.get("bounds") in data.variables:
        numbers = data[clock.attrs["bounds"]].to_numpy().astype(float).reshape(-1, 2)
    try:
        stamps = library.num2date(numbers.ravel(), units, clock.attrs.get("calendar", "standard"))
        # A calendar without leap days still names real dates.
        times = np.array([each.isoformat() for each in stamps], "datetime64[ms]").reshape(
            numbers.shape
        )
    except (ValueError, OverflowError, AttributeError) as problem:
        raise DataError(
            f"Its times, in {units!r}, are not dates of the usual calendar: {problem}."
        ) from None
    if (longest := np.ptp(times, axis=1).max() / np.timedelta64(1, "D")) > 1.5:
        raise DataError(f"Its values are for periods of up to {longest:.0f} days, and not by day.")
    zone = re.search(r"\d:\d\d(?:\.\d*)? ?([+-])(\d\d?):?(\d\d)?$", units.strip())
    offset = zone and int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
    middles = times[:, 0] + (times[:, -1] - times[:, 0]) / 2
    return pd.DatetimeIndex(middles).round("min").to_numpy("datetime64[s]"), offset or None


def _unpacked(packed: Array, attributes: dict[str, Any], default_fill: Any) -> Array:
    """Return the values as the CF conventions define them. xarray would keep those beyond the valid
    range, and the cells that were never written."""
    fills = [attributes.get("_FillValue", default_fill), attributes.get("missing_value")]
    missing = np.isin(
        packed, np.hstack([[], *(each for each in fills if each is not None)]).astype(packed.dtype)
    )
    if str(attributes.get("_Unsigned")).lower() == "true":
        packed = packed.astype(f"u{packed.dtype.itemsize}")
    values = packed * np.float64(attributes.get("scale_factor", 1)) + float(
        attributes.get("add_offset", 0)
    )
    low, high = attributes.get(
        "valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")]
    )
    for limit, beyond in ((low, np.less), (high, np.greater)):
        # A limit is of the packed values, unless it has the type of the unpacked ones.
        if limit is not None and packed.dtype.kind != "f" and np.asarray(limit).dtype.kind == "f":
            missing |= beyond(values, limit)
        elif limit is not None:
            missing |= beyond(packed, np.asarray(limit).astype(packed.dtype))
    return np.where(missing, np.nan, values)
