"""The simulated data that come with the package."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from tsexposure.areas.spatial.neighbours import open_shapes
from tsexposure.errors import OptionError, check_choice
from tsexposure.io.output import write_files
from tsexposure.io.table import read_table

_PREFIX = "simulated_"


def _folder() -> Path:
    """Return where the files are: within an installed package, or beside it in a clone."""
    package = Path(__file__).parent
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def load_simulated(name: str = "asthma") -> pd.DataFrame:
    """Return one of the simulated tables that the documentation uses. Nothing in them was observed.

    Parameters
    ----------
    name
        A file's name, less ``simulated_`` and its ending: ``"asthma"`` for one city,
        ``"area_days"`` for many areas' days, ``"cities"``, ``"areas"``, ``"sub_areas"`` and so on.
        ``"shapes"`` and ``"districts"`` are outlines, which need the extra ``shapes``.

    Examples
    --------
    >>> import tsexposure as tx
    >>> list(tx.load_simulated("asthma"))
    ['date', 'asthma', 'pm10', 'true_pm10', 'stagnation', 'temperature']
    """
    files = {
        path.stem.removeprefix(_PREFIX): path for path in sorted(_folder().glob(f"{_PREFIX}*"))
    }
    check_choice("name", name, files)
    return open_shapes(files[name]) if files[name].suffix == ".geojson" else read_table(files[name])


def write_simulated(folder: Path) -> int:
    """Write the files, but for those that are there already, and return how many there are."""
    files = {
        path.name: path.read_bytes()
        for path in [*_folder().glob(f"{_PREFIX}*"), _folder() / "README.md"]
    }
    there = [name for name in files if (folder / name).exists()]
    for name in there:
        if not (folder / name).is_file() or (folder / name).read_bytes() != files[name]:
            raise OptionError(f"{folder / name} would be overwritten. Name a new folder.")
    write_files(folder, {name: files[name] for name in files if name not in there})
    return len(files)
