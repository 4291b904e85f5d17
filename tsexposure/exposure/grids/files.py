"""Opening a gridded file of either kind."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tsexposure.errors import DataError, OptionError, as_list
from tsexposure.exposure.grids.geotiff import open_geotiff
from tsexposure.exposure.grids.netcdf import open_netcdf
from tsexposure.exposure.grids.steps import GridFile

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".tif", ".tiff")


def grid_files(given: Any) -> list[Path]:
    """Return the files at these paths, with those in any folder and its own folders."""
    files = []
    for each in [given] if hasattr(given, "dims") else as_list(given):
        if not isinstance(each, str | os.PathLike):
            raise OptionError(
                f"A grid is read from its files' paths; found a {type(each).__name__}. Save it "
                "with to_netcdf()."
            )
        if Path(each).is_dir():
            inside = (own for own in Path(each).rglob("*") if own.suffix.lower() in SUFFIXES)
            files += sorted(own for own in inside if not own.name.startswith("."))
        else:
            files.append(Path(each))
    if not files:
        raise DataError(f"There is no NetCDF or GeoTIFF file in {given}.")
    return files


@contextlib.contextmanager
def open_grid(path: Path, variable: str | None) -> Iterator[GridFile]:
    """Yield the file's variable. Any refusal gets the file's name."""
    if not path.is_file():  # the libraries would take it for a web address
        raise DataError(f"Cannot open {path}: there is no such file.")
    with path.open("rb") as file:
        opener = open_geotiff if file.read(2) in (b"II", b"MM") else open_netcdf
    try:
        with opener(path.absolute(), variable) as grid:
            yield grid
    except DataError as problem:
        raise DataError(f"In {path.name}: {problem}") from None
    except (OSError, RuntimeError) as problem:
        raise DataError(f"Cannot read {path.name} as NetCDF or GeoTIFF: {problem}") from None
