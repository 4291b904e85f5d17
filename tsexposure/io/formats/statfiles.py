"""Stata's, SAS's and SPSS's files, with what they say of each column."""

from __future__ import annotations

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, OptionError
from tsexposure.io.formats.labels import labelled, without_declared
from tsexposure.io.formats.source import Source

_READERS = {"stata": "read_dta", "sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_DAY = 86_400
# Formats by their names without widths. SAS's date-times come first, as some start like its dates.
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT\w+|NLDATM\w*|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]|EURDFDT"
)
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MON(NAME|TH|YY)"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|NLDATE\w*|([BE]|IS)8601DA|EURDF\w+"
    r"|MINGUO|NENGO|HEBDATE|HDATE|PDJUL[GI]"
)
# The pattern, the day that it counts from, and its unit in seconds.
_CLOCKS: dict[str, list[tuple[str, str, float]]] = {
    "sas": [(_SAS_SECONDS, "1960-01-01", 1), (_SAS_DAYS, "1960-01-01", _DAY)],
    "spss": [(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", "1582-10-14", 1)],
    "stata": [(r"%-?t?d.*", "1960-01-01", _DAY), (r"%-?t[cC].*", "1960-01-01", 0.001)],
}
_TIME_OF_DAY = r"TIME(AMPM)?|HHMM|TOD|[BE]8601TM"
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}


def read_stat(source: Source, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    frame, about = _read(source, encoding, notes)
    kind = "sas" if source.kind == "xport" else source.kind
    program = {"sas": "SAS", "spss": "SPSS", "stata": "Stata"}[kind]
    for name in frame.columns:
        column = frame[name]
        if ranges := about.missing_ranges.get(name):
            within = [column.between(each["lo"], each["hi"]) for each in ranges]
            column = without_declared(column, np.logical_or.reduce(within), notes)
        if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "empty"):
            column = column.astype(float)
        if column.dtype.kind in "iuf":
            column = _by_format(column, about.original_variable_types.get(name) or "", kind)
        frame[name] = labelled(column, about.variable_value_labels.get(name, {}), program, notes)
    return frame


def _read(source: Source, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read: Any = getattr(pyreadstat, _READERS[source.kind])
    options = {"disable_datetime_conversion": True}
    if source.kind == "spss":
        options["user_missing"] = True  # so that a note can name them
    # Stata has written UTF-8 since its format 118. Before that it did not record an encoding.
    unstated = source.kind == "stata" and not re.search(rb"<release>(11[89]|12)", source.data[:60])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(source.data)
        try:
            frame, about = read(str(path), encoding=_for_iconv(encoding), **options)
        except (pyreadstat.ReadstatError, UnicodeError) as problem:
            if not isinstance(problem, UnicodeError) and "encoding" not in str(problem):
                raise
            if encoding:
                raise DataError(
                    f"The text in {source.name} is not {encoding}. Give another encoding= "
                    "(--encoding)."
                ) from None
            frame, about = read(str(path), encoding="LATIN1", **options)
            unstated = True
    if unstated and not encoding:
        texts: list[Any] = [*frame.columns, about.variable_value_labels]
        texts += [frame[name].unique().tolist() for name in frame if frame[name].dtype.kind == "O"]
        if not str(texts).isascii():
            notes.append(
                "The file does not say how its text is encoded, so it was read as Western European "
                "(encoding= overrides)."
            )
    return frame, about


def _for_iconv(encoding: str | None) -> str | None:
    try:
        name = encoding and codecs.lookup(encoding).name.replace("_", "-")
    except LookupError:
        raise OptionError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    return name and name.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")


def _by_format(column: pd.Series, style: str, kind: str) -> pd.Series:
    """Return numbers that are shown as dates or times of day as those."""
    values = column.to_numpy(dtype=float)
    name = style if kind == "stata" else re.sub(r"\d*\.?\d*$", "", style.upper())
    for pattern, origin, unit in _CLOCKS[kind]:
        if re.fullmatch(pattern, name):
            seconds = np.round(values * unit) if unit < _DAY else np.floor(values) * unit
            return pd.Series(np.datetime64(origin, "s") + seconds.astype("timedelta64[s]"))
    if re.fullmatch(_TIME_OF_DAY, name):
        return times_of_day(values)
    if period := re.fullmatch(r"%-?t([wmqhy]).*", name):
        if period[1] == "w":  # Stata's year has 52 weeks, of which the last is long
            months, days = 12 * (values // 52), 7 * (values % 52)
        else:
            months = _STATA_MONTHS[period[1]] * (values - 1960 * (period[1] == "y"))
            days = np.zeros(len(values))
        first = np.datetime64("1960-01") + months.astype("timedelta64[M]")
        return pd.Series(first.astype("datetime64[s]") + days.astype("timedelta64[D]"))
    return column


def times_of_day(seconds: np.ndarray) -> pd.Series:
    """Return times of day as text, in which 24:00 can be written."""

    def text(value: float) -> str:
        minutes, rest = divmod(round(value), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{rest:02}"

    return pd.Series(seconds).map(text, na_action="ignore")
