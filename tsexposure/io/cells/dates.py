"""Dates as people write them. The order of day and month is decided from the whole column."""

from __future__ import annotations

import calendar
import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, check_choice
from tsexposure.io.cells.columns import MISSING_NUMBER, Place, distinct, is_numeric, row_number

DATE_ORDERS = ("dmy", "mdy", "ymd")
# No study pauses for this long, but one mistyped year makes such a gap.
MAX_GAP_DAYS = 50 * 365
MAX_SPAN_DAYS = 1_000_000

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:size]: number for number, name in enumerate(_NAMES.split(), 1) for size in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(
    r"(?:t|,?\s+|:)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?"
    r"\s*(z|utc|[a-z]{1,3}t)?\s*(?:([+-])(\d\d)(?::?(\d\d))?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年 ]\s*(\d{1,2})\s*[-/.月 ]\s*(\d{1,4})[日.]?")
# An hour without a colon: 2021030124, 202103010130, 20210301T0130 or 2021-03-01 01.
_BARE_HOUR = re.compile(
    r"(\d{8})[t ]?(\d\d)(\d\d)?(\d\d)?(?:\.0)?|(\d{4}[-/.]\d\d[-/.]\d\d)[t :](\d\d?)[h时時시]?"
)
_DOTTED_TIME = re.compile(r"(?<=\d{2} )(\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0)?")
_DAY, _GAP = r"(\d{1,2})(?:st|nd|rd|th)?", r"[-/.,\s]*"
_DAY_NAME = re.compile(rf"{_DAY}{_GAP}([a-z]{{3,9}}){_GAP}(\d{{4}}|\d\d)")
_NAME_DAY = re.compile(rf"([a-z]{{3,9}}){_GAP}{_DAY}[-/.,\s]+(\d{{4}}|\d\d)")
_YEAR_NAME = re.compile(rf"(\d{{4}}){_GAP}([a-z]{{3,9}}){_GAP}{_DAY}")
_PACKED = {"%y%m%d": 6, "%d%m%y": 6, "%m%d%y": 6, "%Y%j": 7}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Three numbers, and their order where the text itself settles it.
_Fields = tuple[str, str, str, str | None]


@dataclass(frozen=True)
class Stamps:
    """Dates as written (no time zone is converted), and the time of day where there is one."""

    dates: NDArray  # datetime64[D], NaT where blank
    seconds: NDArray  # since midnight, up to 86,400 for "24:00"; NaN without a time
    offsets: NDArray  # seconds ahead of UTC, where the stamp says; else NaN
    notes: tuple[str, ...] = ()


def split_time(text: str) -> tuple[str, float, float]:
    """Return a stamp's date part, its seconds since midnight, and its offset from UTC."""
    written, text = text, _with_colons(text)
    match = _TIME.search(text) if ":" in text else None
    if not match:
        return written, np.nan, np.nan
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86_400:
        return written, np.nan, np.nan
    offset = 0.0 if match[5] in ("z", "utc", "gmt") else np.nan
    if match[6]:
        offset = int(f"{match[6]}1") * (3600 * int(match[7]) + 60 * int(match[8] or 0))
    return text[: match.start()], seconds, offset


def _with_colons(text: str) -> str:
    if match := _BARE_HOUR.fullmatch(text):
        date, hour, *rest = filter(None, match.groups())
        return f"{date} {hour}:{':'.join(rest) or '00'}"
    if "." in text and (match := _DOTTED_TIME.search(text)) and _fields(text[: match.start() - 1]):
        return text[: match.start()] + ":".join(filter(None, match.groups()))
    return text


def _fields(text: str) -> _Fields | None:
    text = _WEEKDAY.sub("", text)
    if match := _NUMERIC.fullmatch(text):
        first, middle, last = match.groups()
        if len(first) == 4 and len(last) <= 2:
            return first, middle, last, "ymd"
        return (first, middle, last, None) if len(first) <= 2 and len(last) in (2, 4) else None
    if match := _COMPACT.fullmatch(text):
        return match[1], match[2], match[3], "ymd"
    for pattern, order in ((_DAY_NAME, "dmy"), (_NAME_DAY, "mdy"), (_YEAR_NAME, "ymd")):
        if (match := pattern.fullmatch(text)) and match[order.index("m") + 1] in _MONTHS:
            first, middle, last = (str(_MONTHS.get(part, part)) for part in match.groups())
            return first, middle, last, order
    return None


def looks_like_date(text: str) -> bool:
    fields = _fields(split_time(text.strip().lower())[0])
    return fields is not None and any(_day(fields, order) is not None for order in DATE_ORDERS)


def _day(fields: _Fields, order: str) -> int | None:
    """Return days since 1970 when the fields are read in this order, if that is a date."""
    order = fields[3] or order
    year_text, month, day = (str(fields[order.index(part)]) for part in "ymd")
    year = int(year_text)
    if len(year_text) == 2:
        year += 2000 if year < 50 else 1900
    elif len(year_text) != 4:
        return None
    if not (
        year and 1 <= int(month) <= 12 and 1 <= int(day) <= calendar.monthrange(year, int(month))[1]
    ):
        return None
    return datetime.date(year, int(month), int(day)).toordinal() - _EPOCH


def parse_dates(
    column: pd.Series,
    *,
    order: str | None = None,
    date_format: str | None = None,
    place: Place = row_number,
    prefer: str | None = None,
) -> Stamps:
    """Read a column of dates, or refuse, naming the first that cannot be read.

    ``prefer`` is a publisher's order, used where the column itself leaves it open.
    """
    if order is not None:
        check_choice("date_order", order, DATE_ORDERS)
    if column.dtype.kind == "M":
        if isinstance(column.dtype, pd.ArrowDtype):
            column = pd.to_datetime(column.astype(object))
        local = column.dt.tz_localize(None) if getattr(column.dtype, "tz", None) else column
        stamps = local.to_numpy()
        dates = stamps.astype("datetime64[D]")
        utc = np.datetime64("NaT") if local is column else column.dt.tz_convert(None).to_numpy()
        second = np.timedelta64(1, "s")
        return Stamps(dates, (stamps - dates) / second, (stamps - utc) / second)

    codes, uniques = distinct(column)
    texts = [str(value).strip() for value in uniques]

    def quote(index: int) -> str:
        return f"{place(int(np.argmax(codes == index)))} has {texts[index]!r}"

    name = f"column {column.name!r}"
    seconds = np.full(len(texts) + 1, np.nan)  # the last stands for pandas' own missing values
    offsets = seconds.copy()
    parts: dict[str, list[int]] = {}  # hourly stamps share their date part, which is read once
    for index, text in enumerate(texts):
        if text.lower() in MISSING_NUMBER:
            continue
        if date_format:
            try:
                text = datetime.datetime.strptime(text, date_format).isoformat()
            except (ValueError, re.error):
                raise DataError(
                    f"In {name}, {quote(index)}, which does not fit the format {date_format!r}."
                ) from None
        part, seconds[index], offsets[index] = split_time(text.lower())
        parts.setdefault(part, []).append(index)

    fields = []
    for part, members in parts.items():
        if (found := _fields(part)) is None:
            raise DataError(
                f"In {name}, {quote(members[0])}, which is not a date. Correct it, or give "
                "read_table the date_format= (--date-format)."
            )
        fields.append(found)
    examples = [members[0] for members in parts.values()]
    days, notes = _settle_order(fields, order, prefer, name, lambda at: quote(examples[at]))
    dates = np.full(len(texts) + 1, np.datetime64("NaT"), dtype="datetime64[D]")
    sizes = [len(members) for members in parts.values()]
    dates[[index for members in parts.values() for index in members]] = np.repeat(
        np.array(days, dtype="datetime64[D]"), sizes
    )
    return Stamps(dates[codes], seconds[codes], offsets[codes], tuple(notes))


def _settle_order(
    fields: list[_Fields], order: str | None, prefer: str | None, name: str, quote: Place
) -> tuple[list[int | None], list[str]]:
    open_ = [at for at, each in enumerate(fields) if each[3] is None]
    orders = DATE_ORDERS if open_ and not order else (order or "ymd",)
    readings = {each: [_day(found, each) for found in fields] for each in orders}
    valid = {each: days for each, days in readings.items() if None not in days}
    if not valid and not order:
        _refuse_mixed(readings, name, quote)
    if not valid:
        best = min(readings, key=lambda each: readings[each].count(None))
        at = readings[best].index(None)
        how = f" when read {_WORDS[best]}, like the rest" if at in open_ else ""
        raise DataError(f"In {name}, {quote(at)}, which is not a date{how}. Correct it.")

    if prefer in valid:
        order, valid = prefer, {prefer: valid[prefer]}
    if "ymd" in valid and len(valid) > 1:
        # 13/01/02 may start with its year, but a wrong reading scatters a series over decades.
        spans = {each: np.ptp(np.array(days)) for each, days in valid.items()}
        valid = {each: valid[each] for each in valid if spans[each] <= 1.5 * min(spans.values())}
    if len({tuple(days) for days in valid.values()}) > 1:
        options = " or ".join(f"{each!r}" for each in valid)
        raise DataError(
            f"The dates in {name} are ambiguous: {quote(open_[0])}, and all can be read "
            f"{' or '.join(_WORDS[each] for each in valid)}. Give read_table date_order={options} "
            f"(--date-order {' or '.join(valid)})."
        )
    chosen, days = next(iter(valid.items()))
    of_month = [int(str(each[(each[3] or chosen).index("d")])) for each in fields]
    settled = [day for day, each in zip(of_month, fields, strict=True) if each[3]]
    if open_ and len(settled) > 1 and max(settled) <= 12 < min(of_month[at] for at in open_):
        raise DataError(
            f"In {name}, days up to the 12th are written one way and later days another "
            f"({quote(open_[0])}). A spreadsheet has probably swapped day and month wherever it "
            "could. Import the original again, with its dates as text."
        )
    notes = []
    if open_ and not order:
        notes.append(f"Dates in {name} were read {_WORDS[chosen]} (date_order= overrides).")
    if any(len(str(each[(each[3] or chosen).index("y")])) == 2 for each in fields):
        notes.append(f"Two-digit years in {name} were put in 1950-2049 (date_format= overrides).")
    return days, notes


def _refuse_mixed(readings: dict[str, list[int | None]], name: str, quote: Place) -> None:
    """One date in the other order may be a slip, but several are a habit."""
    pairs = list(enumerate(zip(readings.get("dmy", []), readings.get("mdy", []), strict=True)))
    day_first = [at for at, (dmy, mdy) in pairs if dmy is not None and mdy is None]
    month_first = [at for at, (dmy, mdy) in pairs if dmy is None and mdy is not None]
    if min(len(day_first), len(month_first)) > 1:
        raise DataError(
            f"The dates in {name} mix two orders: {quote(day_first[0])}, which is day first, and "
            f"{quote(month_first[0])}, which is month first. So those up to the 12th could be "
            "either. Go back to the original files, and write all of the dates in one way."
        )


def packed_dates(values: NDArray, name: str, notes: list[str]) -> NDArray | None:
    """Return numbers such as 030131 as dates, if all fit one form and then lie far closer
    together."""
    known = np.unique(values[~np.isnan(values)])
    if len(known) < 32 or (known % 1).any() or np.ptp(known) < 2 * len(known) or known[0] < 101:
        return None
    fits = {}
    for style, width in _PACKED.items():
        texts = pd.Index([f"{value:0{width}.0f}" for value in known])
        dates = pd.to_datetime(texts, format=style, errors="coerce")
        if not dates.hasnans and (dates.strftime(style) == texts).all():
            fits[style] = dates.to_numpy().astype("datetime64[D]")
    spans = {style: np.ptp(dates).astype(int) for style, dates in fits.items()}
    best = min(spans, key=lambda style: spans[style], default=None)
    if best is None or 2 * spans[best] > np.ptp(known):
        return None
    notes.append(
        f"Numbers in {name} were read as dates of the form {best} (date_format= overrides)."
    )
    return np.append(fits[best], np.datetime64("NaT"))[np.searchsorted(known, values)]


def day_numbers(column: pd.Series, notes: list[str]) -> tuple[NDArray, bool]:
    """Return whole day numbers for a column of dates or day numbers, and whether they were
    dates."""
    name = f"column {column.name!r}"
    numbers = column
    if column.dtype.kind == "O" and len(column) and str(column.iloc[0]).strip().isdigit():
        numbers = pd.to_numeric(column, errors="coerce")
    if is_numeric(numbers) and not numbers.abs().max() > 10_000_000:  # larger is 20020131
        values = numbers.to_numpy(dtype=float, na_value=np.nan)
        dated, bad = False, values != np.floor(values)
        if (dates := packed_dates(values, name, notes)) is not None:
            values, dated = dates, True
    else:
        stamps = parse_dates(column)
        notes.extend(stamps.notes)
        values, dated, bad = stamps.dates, True, np.isnat(stamps.dates)
    if bad.any():
        first = int(np.argmax(bad))
        value = column.iloc[first]
        found = "is blank" if pd.isna(value) else f"has {str(value)!r}"
        raise DataError(
            f"Every row needs a date or a whole day number, but in {name}, {row_number(first)} "
            f"{found}. Correct or remove that row."
        )
    days = values.astype(np.int64)
    check_span(days, dated, name)
    return days, dated


def repeated_day_numbers(column: pd.Series, notes: list[str]) -> tuple[NDArray, bool]:
    """Return the same for a table whose series share their dates, each of which is read once."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    try:
        days, dated = day_numbers(pd.Series(distinct, name=column.name), notes)
    except DataError:
        return day_numbers(column, notes)  # whose refusal names the table's own row
    return days[codes], dated


def day_values(days: NDArray, dated: bool) -> NDArray:
    """Return day numbers as a table holds them."""
    return days.astype("datetime64[D]").astype("datetime64[s]") if dated else days


def day_label(day: int, dated: bool) -> str:
    return str(np.datetime64(int(day), "D")) if dated else f"day {day}"


def check_span(days: NDArray, dated: bool, name: str) -> None:
    """Refuse a calendar that only a mistyped date explains, before anything is laid out on it."""
    if not len(days) or np.ptp(days) <= MAX_GAP_DAYS:
        return
    ordered = np.sort(days)
    at = int(np.argmax(np.diff(ordered)))
    if ordered[at + 1] - ordered[at] > MAX_GAP_DAYS:
        stray = ordered[at + (at >= len(days) / 2 - 1)]
        raise DataError(
            f"The dates in {name} jump {(ordered[at + 1] - ordered[at]) / 365.25:,.0f} years, "
            f"from {day_label(ordered[at], dated)} to {day_label(ordered[at + 1], dated)}; the "
            f"limit is {MAX_GAP_DAYS // 365}. Is {day_label(stray, dated)} mistyped?"
        )
    if np.ptp(days) > MAX_SPAN_DAYS:
        raise DataError(
            f"The dates in {name} span {np.ptp(days):,} days; the limit is {MAX_SPAN_DAYS:,}."
        )
