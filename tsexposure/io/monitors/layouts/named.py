"""A table of the user's own: long, or with a column for each site, pollutant or hour."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, OptionError, as_list, check_choice, listing
from tsexposure.io.cells.calendars import part_columns
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import Stamps
from tsexposure.io.cells.structure import DATE_NAME
from tsexposure.io.cells.swaps import year_doubt
from tsexposure.io.monitors.layouts.hours import FLAG_NAME, HourColumn, hour_columns
from tsexposure.io.monitors.layouts.unnamed import (
    check_distinct,
    drop_false_days,
    hour_column,
    tell_of_flags,
)
from tsexposure.io.monitors.sheet import DAY, HOUR, Block, Sheet, key, seconds_between
from tsexposure.io.monitors.vocabulary import UNITS, is_pollutant, split_unit

NAME = "a table with named columns"
ROLES = ("date", "time", "end", "site", "pollutant", "value", "unit", "instrument", "flag")

# The roles that a column takes by its name alone.
_BY_NAME = {
    "time": ("time", "hour"),
    "site": ("site", "station", "location"),
    "pollutant": ("pollutant", "parameter", "species"),
    "unit": ("unit", "units"),
    "instrument": ("instrument",),
}
_STAMPS = ("timestamp", "time")  # which hold the dates, if no other column does
_FLAG_NEEDS_VALUES = "A flag column and its valid= values (--valid) go together."


@dataclass(frozen=True)
class Naming:
    columns: Mapping[str, str | Sequence[str]]
    wide: Sequence[str]
    valid: Collection[str | int]
    pollutant: str | None
    unit: str | None
    hour_ending: bool | None
    timezone: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping):
            raise OptionError("columns must map roles to names, as in {'value': 'PM10'}.")
        for role, names in self.columns.items():
            check_choice("A role in columns= (--column)", role, ROLES)
            if len(as_list(names)) != 1 and role not in ("date", "value"):
                raise OptionError(f"The {role} is one column; found {listing(as_list(names))}.")
        if "flag" in self.columns and not self.valid:
            raise OptionError(_FLAG_NEEDS_VALUES)
        if self.wide and {"site", "value"} & set(self.columns):
            raise OptionError("wide= has a column for each site; it takes no site or value column.")


def recognise(names: list[str]) -> bool:
    dated = (
        part_columns(names) or any(map(DATE_NAME.search, names)) or {*_STAMPS} & {*map(key, names)}
    )
    valued = "value" in map(key, names) or hour_columns(names) or _pollutant_columns(names)
    return bool(dated and valued)


def _pollutant_columns(names: list[str]) -> list[int]:
    # "No" numbers a table's rows; nitric oxide is NO.
    bare = [_without_unit(name)[0] for name in names]
    return [i for i, name in enumerate(bare) if is_pollutant(name) and not re.match(r"No\b", name)]


def _without_unit(name: str) -> tuple[str, str]:
    """Return a pollutant's name and its unit, from a header such as PM10 (ug/m3)."""
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", name)
    if match and is_pollutant(match[1]) and split_unit(match[2])[0] in UNITS:
        return match[1], match[2]
    return name, ""


def _own_flag(names: list[str], value: int) -> int | None:
    """Return the column that flags one pollutant's: named for it, or else the next."""
    flags = [index for index, name in enumerate(names) if FLAG_NAME.search(name)]
    word = key(_without_unit(names[value])[0])
    named = [i for i in flags if key(FLAG_NAME.sub("", names[i])) == word]
    if named or len(flags) < 2:  # a lone flag may be the whole row's
        return named[0] if named else None
    return value + 1 if value + 1 in flags else None


def read(sheet: Sheet, naming: Naming) -> list[Block]:
    at = {role: sheet.find(*names) for role, names in _BY_NAME.items()}
    for role, names in naming.columns.items():
        if role not in ("date", "value"):
            at[role] = _position(sheet, as_list(names)[0])
    date = _date(sheet, naming.columns.get("date"))
    values, hours = _values(sheet, naming)
    if hours or at["time"] == date:
        at["time"] = None
    # Only a lone column of values takes the pollutant's name that the user gives.
    chosen = naming.wide or hours or naming.columns.get("value") or sheet.keys[values[0]] == "value"
    by_column = not chosen or (len(values) > 1 and not (naming.wide or hours))
    own_flags = [each.flag for each in hours] or [None] * len(values)
    if by_column:
        own_flags = [_own_flag(sheet.names, index) for index in values]
    flags = [index for index in own_flags if index is not None]
    if at.get("flag") in flags:
        del at["flag"]
    if naming.valid and not (flags or "flag" in at):
        raise OptionError(_FLAG_NEEDS_VALUES)
    used = [*at.values(), *as_list(date), *values, *flags]
    spare = [i for i, name in enumerate(sheet.names) if i not in used and FLAG_NAME.search(name)]
    sheet.load([*used, *spare])
    if (
        at["time"] is None
        and not hours
        and (hour := hour_column(sheet, at, date, used)) is not None
    ):
        at["time"] = hour
        used.append(hour)
    if isinstance(date, list):
        drop_false_days(sheet, date, values)
    if flags and not naming.valid:
        seen = sorted({flag for index in flags for flag in sheet.text(index).unique() if flag})
        raise OptionError(
            f"Each {'hour' if hours else 'pollutant'} has a flag beside it, such as "
            f"{sheet.names[flags[0]]!r}. Give those that "
            f"mark valid readings in valid= (--valid). They are: {listing(map(repr, seen), 12)}."
        )
    unused = [name for index, name in enumerate(sheet.names) if name and index not in used]
    if unused and (hours or not chosen):
        sheet.notes.append(
            f"Read the columns from {sheet.names[values[0]]!r} to {sheet.names[values[-1]]!r} as "
            f"{'hours' if hours else 'pollutants'}, and did not use "
            f"{listing(map(repr, unused), 12)}. If one names the sites or flags the readings, give "
            "it in columns= (--column)."
        )
    if not naming.valid:
        tell_of_flags(sheet, spare)

    stamps = _in_zone(sheet, sheet.stamps(date, at["time"]), [*as_list(date), at["time"]], naming)
    sites = [] if at["site"] is None else [sheet.raw(at["site"])]
    if isinstance(date, list) and (doubt := year_doubt(stamps.dates, sites, sheet.place)):
        sheet.doubts.append(doubt)
    accepted = [str(each) for each in naming.valid]

    def invalid(*flags: int | None) -> NDArray:
        found = np.zeros(len(stamps.dates), dtype=bool)
        for index in flags:
            if index is not None:
                found |= ~sheet.text(index).isin(accepted).to_numpy()
        return found

    def label(role: str, otherwise: str) -> str | pd.Series:
        # A leading apostrophe is how our own CSV keeps a name from being run as a formula.
        return otherwise if at[role] is None else sheet.text(at[role], _unquoted)

    ends = None if "end" not in at else sheet.stamps(at["end"])
    if ends and np.isnan(ends.seconds).all() and (ends.dates == stamps.dates).any():
        ends = replace(ends, dates=ends.dates + 1)  # each names its period's last day
    check_distinct(sheet, at, stamps, ends, values, ~invalid(at.get("flag")), used)
    lone = "value" if naming.wide or hours else sheet.names[values[0]]
    first = Block(
        sheet.raw(values[0]),
        stamps,
        site=label("site", sheet.stem),
        pollutant=label("pollutant", naming.pollutant or lone),
        unit=label("unit", naming.unit or ""),
        instrument=label("instrument", ""),
        ending=ends is None and _ending(sheet, naming, stamps, hours),
        duration=np.nan if ends is None else seconds_between(stamps, ends),
    )
    blocks = []
    for number, (index, own_flag) in enumerate(zip(values, own_flags, strict=True)):
        rejected = {"flagged as invalid": invalid(at.get("flag"), own_flag)}
        block = replace(first, value=sheet.raw(index), rejected=rejected)
        if hours:
            start = (hours[number].hour - first.ending) * float(HOUR)
            dates = stamps.dates + np.timedelta64(int(start // DAY), "D")
            hourly = replace(stamps, dates=dates, seconds=np.full(len(dates), start % DAY))
            block = replace(block, stamps=hourly, duration=HOUR, ending=False)
        elif naming.wide:
            block = replace(block, site=sheet.labels[index])
        elif by_column:
            pollutant, unit = _without_unit(sheet.names[index])
            block = replace(block, pollutant=pollutant, unit=unit or block.unit)
        blocks.append(block)
    return blocks


def _position(sheet: Sheet, name: str) -> int:
    own = [each.casefold() for each in sheet.names].count(name.strip().casefold()) == 1
    names = sheet.names if own else sheet.labels
    return names.index(find_column(names, name, any_case=True))


def _date(sheet: Sheet, given: str | Sequence[str] | None) -> int | list[int]:
    """Return the column of dates, or the three of the year, month and day."""
    if isinstance(given, str) and given.count(",") == 2 and given not in sheet.names:
        given = given.split(",")
    if given is not None:
        found = [_position(sheet, name) for name in as_list(given)]
        if len(found) not in (1, 3):
            raise OptionError("The date is one column, or three: year, month and day.")
        return found if len(found) == 3 else found[0]
    if (exact := sheet.find("date", "datetime")) is not None:
        return exact
    dated = [name for name in sheet.names if DATE_NAME.search(name)][:1]
    names = dated or part_columns(sheet.names)
    if not names and (stamp := sheet.find(*_STAMPS)) is not None:
        names = [sheet.names[stamp]]
    if not names:
        raise DataError(
            "There is no column 'date'. Name it in columns= (--column date=NAME, or "
            f"--column date=YEAR,MONTH,DAY). The columns are: {listing(sheet.names, 20)}."
        )
    sheet.notes.append(f"Took the dates from {listing(map(repr, names))} (columns= overrides).")
    return _date(sheet, names)


def _values(sheet: Sheet, naming: Naming) -> tuple[list[int], list[HourColumn]]:
    if given := naming.wide or as_list(naming.columns.get("value") or []):
        return [_position(sheet, name) for name in given], []
    if (value := sheet.find("value")) is not None:
        return [value], []
    if hours := hour_columns(sheet.names):
        return [each.value for each in hours], hours
    return _pollutant_columns(sheet.names) or [_position(sheet, "value")], []


def _ending(sheet: Sheet, naming: Naming, stamps: Stamps, hours: list[HourColumn]) -> bool:
    if naming.hour_ending is not None:
        return naming.hour_ending
    ending = any(each.hour == 24 for each in hours) or bool((stamps.seconds == DAY).any())
    if hours or len(np.unique(np.nan_to_num(stamps.seconds))) > 1:
        sheet.notes.append(
            f"Each {'hour' if hours else 'stamp'} was taken for the {'end' if ending else 'start'} "
            "of its period (hour_ending= overrides)."
        )
    return ending


def _in_zone(sheet: Sheet, stamps: Stamps, columns: list[Any], naming: Naming) -> Stamps:
    """Return the stamps, in UTC if their header says so, and tell if days are counted in UTC."""
    header = " ".join(sheet.names[index] for index in columns if index is not None)
    if re.search(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-])", header, re.I):
        stamps = replace(stamps, offsets=np.nan_to_num(stamps.offsets))
    if not naming.timezone and (stamps.offsets == 0).all() and np.ptp(stamps.seconds) > 0:
        sheet.notes.append(
            "The stamps are in UTC, so days were counted in UTC. For local days, give timezone= "
            "(tsexposure monitors --timezone)."
        )
    return stamps


def _unquoted(text: str) -> str:
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text
