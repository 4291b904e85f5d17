"""R's files. Objects and columns are converted one by one, so that an odd one spoils no other."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, import_extra, listing
from tsexposure.io.cells.structure import DATE_NAME
from tsexposure.io.formats.labels import labelled, without_declared
from tsexposure.io.formats.source import Source
from tsexposure.io.formats.statfiles import times_of_day
from tsexposure.io.formats.workbook import choose

_WHOLE_LIST = "all"  # an .rds file does not name its object


class _UnreadableError(Exception):
    """Why a column is left out."""


class _Object:
    """One of R's objects, as the library's parser gives it."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self._parsed, self._encoding = parsed.referenced_object or parsed, encoding
        self.type: str = self._parsed.info.type.name

    def _other(self, parsed: Any) -> _Object:
        return _Object(parsed, self._encoding)

    def pairs(self) -> Iterator[tuple[str, _Object]]:
        """Return the pairs of a pairlist, in which R keeps attributes and a workspace."""
        rest = self
        while rest.type == "LIST":
            first, others = rest._parsed.value
            yield str(self._other(rest._parsed.tag).values()), self._other(first)
            rest = self._other(others)

    def attribute(self, name: str) -> _Object | None:
        attributes = self._parsed.attributes
        return None if attributes is None else dict(self._other(attributes).pairs()).get(name)

    def listed(self, attribute: str) -> list[Any]:
        found = self.attribute(attribute)
        return [] if found is None else np.asarray(found.values()).tolist()

    def items(self) -> list[tuple[str, _Object]]:
        """Return the items of a list. An element without a name has its position, from 1."""
        names = self.listed("names") or [""] * len(self._parsed.value)
        return [
            (name or str(number), self._other(each))
            for number, (name, each) in enumerate(zip(names, self._parsed.value, strict=True), 1)
        ]

    def values(self) -> Any:
        """Return a vector, without its class or shape."""
        from rdata.conversion import convert

        info = replace(self._parsed.info, object=False, attributes=False)
        bare = replace(self._parsed, info=info, attributes=None)
        return convert(bare, default_encoding=self._encoding)

    def numbers(self) -> np.ndarray:
        values = np.ma.filled(np.ma.asarray(self.values()).astype(float), np.nan)
        # R's NA is a signalling NaN, at which NumPy would warn in every sum.
        return np.where(np.isnan(values), np.nan, values)

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.listed("class")


def read_r(
    source: Source, table: str | int | None, encoding: str | None, notes: list[str]
) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the library's, on text and classes that it does not know
        top = _Object(parse_r(source), encoding or "utf-8")
        frames, lists = _tables(dict(top.pairs()) if source.kind == "rda" else {_WHOLE_LIST: top})
        if not frames:
            raise DataError(f"{source.name} holds no data frame.")
        if table is None and len(frames) > 1:
            stack = f", or stack a list's by its name: {listing(lists)}" if lists else ""
            raise DataError(
                f"{source.name} holds several data frames: {listing(frames, 20)}. Choose one with "
                f"sheet= (--sheet){stack}."
            )
        chosen = choose([*frames, *lists], table or 0, source.name, "data frame")
        if chosen in frames:
            return _frame(frames[chosen], notes)
        return _stacked(chosen, {name: _frame(each, notes) for name, each in lists[chosen]}, notes)


def _tables(
    objects: dict[str, _Object],
) -> tuple[dict[str, _Object], dict[str, list[tuple[str, _Object]]]]:
    """Return every data frame by a name of its own, and the lists of several."""
    frames = {name: each for name, each in objects.items() if each.is_frame}
    lists = {}
    for name, each in objects.items():
        # A fitted model is a list with frames in it too, but has a class.
        plain = name == _WHOLE_LIST or set(each.listed("class")) <= {"list"}
        if each.type != "VEC" or each.is_frame or not plain:
            continue
        members = [(own, member) for own, member in each.items() if member.is_frame]
        times = Counter(own for own, _ in members)
        members = [
            (own if times[own] == 1 else f"{own} ({number})", member)
            for number, (own, member) in enumerate(members, 1)
        ]
        for own, member in members:
            frames[f"{name}${own}" if own in frames or own in objects else own] = member
        if len(members) > 1:
            lists[name] = members
    return frames, lists


def _stacked(name: str, frames: dict[str, pd.DataFrame], notes: list[str]) -> pd.DataFrame:
    stacked = pd.concat(frames.values(), ignore_index=True)
    column = "name" if "name" not in stacked else f"name in {name}"
    stacked.insert(0, column, np.repeat(list(frames), [len(each) for each in frames.values()]))
    notes.append(f"Stacked the data frames {listing(frames)}; column {column!r} tells them apart.")
    return stacked


def _frame(frame: _Object, notes: list[str]) -> pd.DataFrame:
    columns, unread = [], {}
    for name, each in frame.items():
        try:
            columns += _columns(name, each, notes)
        except _UnreadableError as problem:
            unread[name] = str(problem)
    # Without the column that may be the dates, another date column would be taken for them.
    dated = any(str(each.name).lower() == "date" for each in columns)
    for name, reason in unread.items():
        if (DATE_NAME.search(name) and not dated) or not columns:
            raise DataError(f"Column {name!r} cannot be read: {reason}")
        notes.append(f"Left out column {name!r}: {reason}")
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _columns(name: str, column: _Object, notes: list[str]) -> list[pd.Series]:
    """Return one column, or a matrix's several."""
    shape = column.listed("dim")
    if column.type in ("INT", "REAL") and len(shape) == 2 and shape[1] > 1:
        parts = column.numbers().reshape(shape[1], shape[0])
        dimensions = column.attribute("dimnames")
        labels = None if dimensions is None else dimensions.items()[1][1].values()
        labels = range(1, shape[1] + 1) if labels is None else labels
        return [pd.Series(each, name=f"{name}.{i}") for i, each in zip(labels, parts, strict=True)]
    if len(shape) > 1 and np.prod(shape[1:]) > 1:
        raise _UnreadableError("it is an array, not one value a row.")
    return [_labelled(pd.Series(_vector(column)).rename(name), column, notes)]


def _vector(column: _Object) -> Any:
    classes = column.listed("class")
    if "POSIXlt" in classes:
        return _broken_down(dict(column.items()))
    if column.type == "STR":
        try:
            # The library leaves what it cannot decode as bytes, or fails on them.
            return pd.array([_decoded(each) for each in column.values().tolist()], dtype="string")
        except UnicodeError:
            raise _UnreadableError(
                "its text is in another encoding. Give encoding= (--encoding)."
            ) from None
    if column.type == "LGL":
        return pd.array(column.numbers(), dtype="Float64").astype("boolean")
    if column.type not in ("INT", "REAL"):
        raise _UnreadableError("it does not hold one number, date or text a row.")
    if "integer64" in classes:  # whole numbers in the bits of doubles; the lowest means NA
        whole = np.asarray(column.values()).astype(float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    numbers = column.numbers()
    if "factor" in classes:
        levels = np.array([None, *column.listed("levels")], dtype=object)
        known = [each for each in levels if each is not None]
        chosen = levels[np.nan_to_num(numbers).astype(int)]
        return pd.Categorical(chosen, list(dict.fromkeys(known)), ordered="ordered" in classes)
    if "Date" in classes:
        return np.floor(numbers).astype("datetime64[D]").astype("datetime64[s]")
    if "POSIXct" in classes:
        return _instants(numbers, (column.listed("tzone") or [""])[0])
    if "hms" in classes or "ITime" in classes:
        return times_of_day(numbers)
    return pd.array(numbers, dtype="Int32") if column.type == "INT" else numbers


def _decoded(text: str | bytes | None) -> str | None:
    return text.decode() if isinstance(text, bytes) else text


def _instants(seconds: np.ndarray, zone: str) -> Any:
    advice = "In R, convert it with as.Date(format(x))."
    if not zone:
        raise _UnreadableError(
            "it is a POSIXct without a time zone, so its days depend on the computer that wrote "
            f"it. {advice}"
        )
    try:
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone)
    except (KeyError, ValueError):
        raise _UnreadableError(f"its time zone, {zone!r}, is not known here. {advice}") from None


def _broken_down(parts: dict[str, _Object]) -> np.ndarray:
    """Return a POSIXlt's times. A POSIXlt has the local year from 1900, the month from 0, and so
    on."""
    year, month, day, hour, minute, second = (
        parts[name].numbers() for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    first = np.datetime64("1900-01") + (12 * year + month).astype("timedelta64[M]")
    seconds = ((24 * (day - 1) + hour) * 60 + minute) * 60 + second
    return first.astype("datetime64[s]") + seconds.astype("timedelta64[s]")


def _labelled(values: pd.Series, column: _Object, notes: list[str]) -> pd.Series:
    """Return what haven keeps of an SPSS or Stata column."""
    missing = values.isin(column.listed("na_values"))
    if bounds := column.listed("na_range"):
        missing |= values.between(*bounds).fillna(False)
    values = without_declared(values, missing.to_numpy(dtype=bool), notes)
    labels = column.attribute("labels")
    if labels is None or labels.type not in ("INT", "REAL"):
        return values
    by_code = dict(zip(labels.numbers().tolist(), labels.listed("names"), strict=False))
    return labelled(values, by_code, "R", notes)


# The types' numbers in R's serialize.c.
_WEAK_REFERENCE, _RAW, _NULL = 23, 24, 254
_MARKERS = (250, 252)  # the base namespace, and a promise's unbound value
_ENVIRONMENTS_BY_NAME = (247, 248, 249)
_HAS_ATTRIBUTES = 1 << 9


def parse_r(source: Source) -> Any:
    rdata = import_extra("rdata", "r", "Reading R's files")
    try:
        return rdata.parser.parse_data(source.data, extension=f".{source.kind}").object
    except (ValueError, NotImplementedError, RecursionError) as problem:
        try:
            return _leniently(source.data)
        except Exception:
            raise DataError(
                f"Cannot read {source.name} as an R file ({problem}). If it is not damaged, save "
                "the data frame alone in R, with saveRDS."
            ) from None


def _leniently(data: bytes) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        peeked: int | None = None

        def parse_int(self) -> int:
            value, self.peeked = self.peeked, None
            return super().parse_int() if value is None else value

        def parse_R_object(self, references: Any = None, *more: Any, **named: Any) -> Any:  # type: ignore[override]
            references = [] if references is None else references
            if named.get("info_int") in (2, 6, 21, 239, 240, 243, 244):  # byte code has no flags
                return super().parse_R_object(references, *more, **named)
            self.peeked = flags = self.parse_int()
            kind = flags & 255
            if kind not in (_WEAK_REFERENCE, _RAW, *_MARKERS, *_ENVIRONMENTS_BY_NAME):
                return super().parse_R_object(references, *more, **named)
            self.peeked = _NULL
            nothing = super().parse_R_object(references)
            if kind == _RAW:
                self.parse_string(self.parse_int())
            if kind in _ENVIRONMENTS_BY_NAME:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            if kind in (_WEAK_REFERENCE, *_ENVIRONMENTS_BY_NAME):
                references.append(nothing)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references, *more)
            return nothing

    body = memoryview(data)[data.index(b"X\n", 0, 7) + 2 :]
    parser = Lenient(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    return parser.parse_all().object
