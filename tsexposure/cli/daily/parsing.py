"""Reading a daily table, and the options that name lags, shapes and pollutants."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.options import number
from tsexposure.errors import DataError, OptionError, check_number, check_whole, listing
from tsexposure.io.cells.calendars import BIRTH, holds_dates
from tsexposure.io.cells.encodings import encoding_hint
from tsexposure.io.table import read_table
from tsexposure.series.terms.lags import MeanLag
from tsexposure.series.terms.shapes import Shape, Spline, Threshold, is_curve
from tsexposure.series.terms.term import MINIMUM, Point


def read_days(
    path: Path, date: str | None, reading: dict[str, Any], *, optional: bool = False, like: str = ""
) -> tuple[pd.DataFrame, str]:
    """Return the table, and the name of its column of dates, which may be ``like`` another table's.
    Where dates are ``optional``, that name need not be a column's."""
    parts = date.split(",") if date and date.count(",") == 2 else None
    data = read_table(path, date=parts or date, **reading)
    date = like if like and names.has(data.columns, like) else date
    return data, "date" if parts else date_column(data, date, optional=optional)


def date_column(data: pd.DataFrame, given: str | None, *, optional: bool) -> str:
    columns = list(data.columns)
    if given or names.has(columns, "date"):
        return names.column(columns, given or "date")
    likely = [name for name in columns if not BIRTH.search(name)]
    dated = [name for name in likely if data[name].dtype.kind == "M"]
    # A stray value keeps a column of dates as text, and a later one must not take its place.
    earlier = likely[: likely.index(dated[0])] if dated else likely
    dated += [name for name in earlier if data[name].dtype.kind == "O" and holds_dates(data[name])]
    if optional and not dated:
        return "date"
    if len(dated) != 1:
        raise DataError(
            "There is no column 'date'. Name the column of dates or day numbers with --date. "
            f"The columns are: {listing(columns, 20)}.{encoding_hint('date', columns)}"
        )
    data.attrs["notes"].append(f"Took the dates from column {dated[0]!r} (--date overrides).")
    return dated[0]


def parse_shape(text: str | None) -> Shape | None:
    kind, _, value = (text or "linear").strip().lower().partition(":")
    problem = (
        "--shape takes spline:DF, such as spline:3; spline:10%,75%,90% for knots at percentiles; "
        "bspline1, bspline2 or bspline3 in the same ways; or threshold:LEVEL"
    )
    if match := re.fullmatch(r"spline|bspline([123])", kind):
        degree = int(match[1]) if match[1] else None
        if "%" in value:
            shares = [number(each.replace("%", ""), problem) for each in value.split(",")]
            return Spline(percentiles=shares, degree=degree)
        df = check_whole("The df in --shape", number(value, problem), 2) if value else None
        return Spline(df, degree=degree)
    if kind == "threshold":
        return Threshold(number(value, problem))
    if kind != "linear" or value:
        raise OptionError(f"{problem}; found {text!r}.")
    return None


def parse_point(text: str, flag: str) -> Point:
    """Return a level as a number. A percentile or "minimum" stays text, for the curve to read."""
    text = text.strip().lower()
    if text.endswith("%") or text == MINIMUM:
        return text
    return number(
        text, f"{flag} takes a level or, for a curve, a percentile such as 99% or minimum"
    )


def require_slope(shapes: Iterable[Shape | None], per: Iterable[float | str]) -> None:
    """Refuse an increment that every pollutant's shape would ignore."""
    if all(map(is_curve, shapes)) and set(per) - {10, "iqr"}:
        raise OptionError("A curve has no one effect --per unit. Give --at and --reference.")


def parse_lag(text: str) -> MeanLag:
    match = re.fullmatch(r"(\d+)(?:\s*[-:]\s*(\d+))?", text.strip())
    if not match or re.fullmatch(r"0\d+", match[0]):  # papers write lag 01 for the mean of 0 and 1
        raise OptionError(f"--lag takes days, such as 1, or a range, such as 0-1; found {text!r}.")
    return MeanLag(int(match[1]), int(match[2] or match[1]))


def parse_per(text: str) -> float | str:
    if text.lower() == "iqr":
        return "iqr"
    return check_number("--per", number(text, "--per takes a number or 'iqr'"), above=0)


def by_pollutant(given: list[str] | None, exposures: list[str], flag: str) -> dict[str, str]:
    """Return each pollutant's value. Each text is a VALUE for every pollutant, or NAME=VALUE for
    one."""
    pairs = [text.rpartition("=") for text in given or ()]
    for_all = list(dict.fromkeys(value for _, equals, value in pairs if not equals))
    if len(for_all) > 1:
        raise OptionError(
            f"{flag} takes one value for all pollutants. For one of them, write "
            f"{flag} {exposures[-1]}={for_all[-1]}."
        )
    found = dict.fromkeys(exposures, for_all[0]) if for_all else {}
    for name, equals, value in pairs:
        if equals and not names.has(exposures, name):
            raise OptionError(
                f"{flag} names {name!r}, which is not among the exposures "
                f"({listing(exposures, 12)})."
            )
        if equals:
            found[names.column(exposures, name)] = value
    return found
