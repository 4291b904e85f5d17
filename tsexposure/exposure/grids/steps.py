"""What a reader of one kind of gridded file gives."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.exposure.grids.cells import Cells

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?:[T_ ]?(\d\d)(?:\D?\d\d){0,2})?(?!\d)"
)


class GridFile(NamedTuple):
    """``read`` takes slices of the steps, the rows and the columns, and gives NaN where missing.

    ``times`` are the steps' middles in UTC, or None if the file has no dates. Its own clock is
    ``offset`` seconds ahead of UTC, if it says.
    """

    cells: Cells
    times: Array | None
    offset: int | None
    steps: int
    name: str | None
    unit: str
    read: Callable[[slice, slice, slice], Array]


def stamp_in(text: str) -> np.datetime64 | None:
    """Return the one date, and any hour, that a name holds."""
    found = _STAMP.findall(text)
    if len(found) != 1:
        return None
    year, _, month, day, hour = found[0]
    try:
        return np.datetime64(f"{year}-{month}-{day}T{hour or '00'}", "s")
    except ValueError:
        return None
