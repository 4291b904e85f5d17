"""GeoTIFF files, whose bands are the steps."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, import_extra
from tsexposure.exposure.grids.cells import Rectangular
from tsexposure.exposure.grids.steps import GridFile, stamp_in


@contextlib.contextmanager
def open_geotiff(path: Path, variable: str | None) -> Iterator[GridFile]:
    rasterio = import_extra("rasterio", "grids", "Reading a GeoTIFF file")
    import pyproj

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = rasterio.open(path, driver="GTiff")
    with raster:
        place = raster.transform
        if not raster.crs or place.b or place.d:
            raise DataError("It needs a reference system, and rows that run from west to east.")
        crs = pyproj.CRS(raster.crs.to_wkt())
        unit = 1 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor / 1000
        x = unit * (place.c + place.a * np.arange(raster.width + 1))
        y = unit * (place.f + place.e * np.arange(raster.height + 1))
        stamps = [stamp_in(each or "") for each in raster.descriptions]
        if stamps == [None]:
            stamps = [stamp_in(path.stem)]

        def read(times: slice, rows: slice, columns: slice) -> Array:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            own = raster.read(raster.indexes[times], window=window, masked=True).astype(float)
            scales, offsets = (
                np.array(each[times])[:, None, None] for each in (raster.scales, raster.offsets)
            )
            return own.filled(np.nan) * scales + offsets

        times = None if any(each is None for each in stamps) else np.array(stamps)
        units = raster.units[0] or raster.tags(1).get("units") or raster.tags().get("units", "")
        yield GridFile(
            Rectangular(x, y, crs.is_geographic, crs),
            times,
            None,
            raster.count,
            variable,
            units,
            read,
        )
