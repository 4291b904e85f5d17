"""Pickles that later releases can open: a version number, and tables as plain arrays and lists."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tsexposure.errors import DataError

FORMAT = 1
DAILY_FORMAT = 10  # of all that belongs to the daily model; series/storage.py describes it
RESULT_FORMAT = 1  # of a result as JSON


def check_format(state: dict[str, Any], newest: int = FORMAT) -> None:
    if state.get("format") not in range(1, newest + 1):
        raise DataError(
            f"This object was stored in format {state.get('format')}, and this release of "
            f"tsexposure reads up to format {newest}. Upgrade tsexposure to open it."
        )


class Stored:
    """Pickles an object, with any tables as plain values.

    A public attribute is stored under its own name, which never changes. A private one is stored
    only if ``_STORED_AS`` gives it a key, so that it can be renamed without changing the format.
    """

    _STORED_AS: ClassVar[Mapping[str, str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = {}
        for name, value in vars(self).items():
            cached = isinstance(getattr(type(self), name, None), cached_property)
            if name in self._STORED_AS:
                kept[self._STORED_AS[name]] = value
            elif not (cached or name.startswith("_")):
                kept[name] = value
        tables = {n: pack_frame(v) for n, v in kept.items() if isinstance(v, pd.DataFrame)}
        values = {name: value for name, value in kept.items() if name not in tables}
        return {"format": FORMAT, "values": values, "tables": tables}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        attributes = {key: name for name, key in self._STORED_AS.items()}
        tables = {key: unpack_frame(each) for key, each in state["tables"].items()}
        for key, value in (state["values"] | tables).items():
            vars(self)[attributes.get(key, key)] = value


class FixedModel(Stored):
    """A model that has read its table under its settings, which its results then share."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name in vars(self):
            raise AttributeError(
                f"A model's {name} cannot be changed, as its results would then describe a model "
                f"that was not fitted. Make a new {type(self).__name__}."
            )
        super().__setattr__(name, value)


def stored_as(**keys: str) -> Mapping[str, str]:
    """Return private attributes, each with its key in the stored format."""
    return keys


def pack_frame(frame: pd.DataFrame, columns: Collection[str] | None = None) -> dict[str, Any]:
    """Return the named columns, or all, with the index and the reader's notes."""
    index = frame.index
    return {
        "columns": {n: _pack(frame[n]) for n in frame.columns if columns is None or n in columns},
        "index": [_pack(index.get_level_values(level)) for level in range(index.nlevels)],
        "index_names": list(index.names),
        "notes": list(frame.attrs.get("notes", [])),
    }


def unpack_frame(packed: dict[str, Any]) -> pd.DataFrame:
    levels, names = [_unpack(level) for level in packed["index"]], packed["index_names"]
    index = (
        pd.Index(levels[0], name=names[0])
        if len(levels) == 1
        else pd.MultiIndex.from_arrays(levels, names=names)
    )
    columns = {name: _unpack(column) for name, column in packed["columns"].items()}
    frame = pd.DataFrame(columns, index=index)
    if packed["notes"]:
        frame.attrs["notes"] = packed["notes"]
    return frame


def _pack(values: pd.Series | pd.Index) -> dict[str, Any]:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        return {"codes": array.codes, "levels": _pack(dtype.categories), "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"utc": np.asarray(array.tz_convert(None)), "zone": dtype.tz}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": np.asarray(array)}
    if dtype.kind in "iuf":
        return {"array": array.to_numpy(dtype=float, na_value=np.nan)}
    return {"list": [_plain(value) for value in array.tolist()]}


def _plain(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp):
        return value.to_pydatetime()
    return str(value) if isinstance(value, pd.Period | pd.Interval) else value


def _unpack(packed: dict[str, Any]) -> Any:
    if "codes" in packed:
        levels = _unpack(packed["levels"])
        return pd.Categorical.from_codes(packed["codes"], levels, ordered=packed["ordered"])
    if "utc" in packed:
        return pd.DatetimeIndex(packed["utc"], tz="UTC").tz_convert(packed["zone"]).array
    return packed["array"] if "array" in packed else pd.array(packed["list"], dtype=object)
