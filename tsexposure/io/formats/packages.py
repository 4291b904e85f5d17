"""Files whose columns have types already: Stata, SAS, SPSS, R and Parquet."""

from __future__ import annotations

import io

import pandas as pd

from tsexposure.errors import DataError, TsExposureError, import_extra
from tsexposure.io.formats.rfiles import read_r
from tsexposure.io.formats.source import Source, check_size
from tsexposure.io.formats.statfiles import read_stat

NAMES = {
    "stata": "Stata",
    "sas": "SAS",
    "xport": "SAS transport",
    "spss": "SPSS",
    "rds": "R",
    "rda": "R",
    "parquet": "Parquet",
}


def read_typed(source: Source, table: str | int | None, encoding: str | None) -> pd.DataFrame:
    """Return the table in a file of typed columns. What had to be decided or left out is in the
    frame's ``attrs["notes"]``."""
    kind = source.kind
    notes: list[str] = []
    try:
        if kind == "parquet":
            frame = _parquet(source)
        elif kind in ("rds", "rda"):
            frame = read_r(source, table, encoding, notes)
        else:
            frame = read_stat(source, encoding, notes)
    except TsExposureError:
        raise
    except Exception as problem:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {source.name} as a {NAMES[kind]} file: {problem}") from None
    named_index = any(name is not None for name in frame.index.names)
    if isinstance(frame.index, pd.DatetimeIndex) and not named_index and "date" not in frame:
        frame, named_index = frame.rename_axis("date"), True
    frame = frame.reset_index(drop=not named_index)
    frame.columns = [str(name).strip() for name in frame.columns]
    frame.attrs = {"notes": notes}
    return frame


def _parquet(source: Source) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    file = parquet.ParquetFile(io.BytesIO(source.data))
    # Repeated values compress to nothing, so the stored size says little about the memory needed.
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns, source.name)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    check_size(sum(group.total_byte_size for group in groups), source.name)
    return file.read().to_pandas()
