"""Files whose columns have types already: Stata, SAS, SPSS, R and Parquet."""

from __future__ import annotations

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, TsExposureError, import_extra, listing
from tsexposure.io.source import Source, check_size
from tsexposure.io.workbook import choose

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
    kind = source.kind
    try:
        if kind == "stata":
            frame = _stata(source)
        elif kind == "parquet":
            frame = _parquet(source)
        elif kind in ("rds", "rda"):
            frame = _r(source, table, encoding)
        else:
            frame = _readstat(source, encoding)
    except TsExposureError:
        raise
    except Exception as problem:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {source.name} as a {NAMES[kind]} file: {problem}") from None
    named_index = any(name is not None for name in frame.index.names)
    if isinstance(frame.index, pd.DatetimeIndex) and not named_index and "date" not in frame:
        frame, named_index = frame.rename_axis("date"), True
    frame = frame.reset_index(drop=not named_index)
    frame.columns = [str(name).strip() for name in frame.columns]
    frame.attrs = {"notes": frame.attrs.get("notes", [])} if kind == "stata" else {}
    return frame


def _stata(source: Source) -> pd.DataFrame:
    """Labels make a factor of a variable only if every one of its values has one."""
    labelled = pd.read_stata(io.BytesIO(source.data))
    numbers, notes = pd.read_stata(io.BytesIO(source.data), convert_categoricals=False), []
    for name in labelled.select_dtypes("category"):
        labels = [each for each in labelled[name].cat.categories if isinstance(each, str)]
        if len(labels) < len(labelled[name].cat.categories):
            codes = (
                f"{numbers[name][labelled[name] == each].iloc[0]:g} as {each!r}" for each in labels
            )
            if labels:
                notes.append(f"Column {name!r} was read as numbers; Stata labels {listing(codes)}.")
            labelled[name] = numbers[name]
    labelled.attrs["notes"] = notes
    return labelled


def _parquet(source: Source) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    file = parquet.ParquetFile(io.BytesIO(source.data))
    # Repeated values compress to nothing, so the stored size says little about the memory needed.
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns, source.name)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    check_size(sum(group.total_byte_size for group in groups), source.name)
    return file.read().to_pandas()


def _readstat(source: Source, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read: Any = getattr(
        pyreadstat, {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}[source.kind]
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(source.data)
        return read(str(path), encoding=encoding)[0]


def _r(source: Source, table: str | int | None, encoding: str | None) -> pd.DataFrame:
    rdata = import_extra("rdata", "r", "Reading R's files")

    def date(days: Any, attributes: Any) -> Any:
        values: Any = np.ma.filled(np.ma.asarray(days, dtype=float), np.nan)
        return pd.to_datetime(np.floor(values), unit="D")

    def instant(seconds: Any, attributes: Any) -> Any:
        zone = str(np.ravel(attributes.get("tzone", [""]))[0])
        if not zone:
            raise DataError(
                f"{source.name} has a POSIXct column without a time zone, so its days depend on "
                "the computer that wrote it. In R, convert it with as.Date(format(x))."
            )
        return pd.to_datetime(np.asarray(seconds, dtype=float), unit="s", utc=True).tz_convert(zone)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": date, "POSIXct": instant}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one for each class that it reads as its parent: tibbles
        parsed = rdata.parser.parse_data(source.data, extension=f".{source.kind}")
        content = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"": content}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise DataError(f"{source.name} holds no data frame.")
    if table is None and len(frames) > 1:
        raise DataError(
            f"{source.name} holds several data frames: {listing(frames, 20)}. Choose one with "
            "sheet= (--sheet)."
        )
    return frames[choose(list(frames), table or 0, source.name, "data frame")]
