"""A header with a column for each hour of the day, and perhaps a flag beside each."""

from __future__ import annotations

import re
from typing import NamedTuple

from tsexposure.errors import DataError

# H01, 1h, hora 1, 01:00, 0100; and 00:00-01:00, which is named for its start.
_HOUR = re.compile(
    r"(?P<before>\D*)(?P<hour>\d\d?)(?:[:.h]?00(?::00)?)?(?:\s*-\s*[\d:.]+)?(?P<after>\D*)"
)
_TRANSLATION = re.compile(r"(?<=\d)\s*(?:/+|\|)\D+\d\d?$")  # the second half of H01//H01
FLAG_NAME = re.compile(r"^[\W_]*[vfq][\W_]*$|flag|valid|status|qual|(?<![a-z])qc", re.I)


class HourColumn(NamedTuple):
    hour: int  # 0 to 23, or 1 to 24
    value: int  # positions in the header
    flag: int | None


def hour_columns(names: list[str]) -> list[HourColumn]:
    """Return the hours' columns, or none unless the header has all 24."""
    families: dict[str, dict[int, int]] = {}
    for index, name in enumerate(names):
        if match := _HOUR.fullmatch(_TRANSLATION.sub("", name).strip()):
            family = families.setdefault(match["before"] + match["after"], {})
            family.setdefault(int(match["hour"]), index)
    found: list[HourColumn] = []
    for label, family in families.items():
        hours = list(family)
        if hours == [*range(1, 24), 0]:  # a midnight that comes last ends the day
            hours[-1] = 24
        if sorted(hours) not in (list(range(24)), list(range(1, 25))) or FLAG_NAME.search(label):
            continue
        values = list(family.values())
        if found and values[0] != found[0].flag:
            raise DataError(
                f"There are two sets of columns for the hours, from {names[found[0].value]!r} and "
                f"from {names[values[0]]!r}. Keep one set in each file."
            )
        found = found or list(
            map(HourColumn, hours, values, _flags(names, families, label, values))
        )
    return found


def _flags(
    names: list[str], families: dict[str, dict[int, int]], label: str, values: list[int]
) -> list[int] | list[None]:
    """Return columns that are numbered like the hours and named as flags; or else those between
    them."""
    for other, family in families.items():
        if FLAG_NAME.search(other) and list(family) == list(families[label]):
            return list(family.values())
    if values == list(range(values[0], values[0] + 48, 2)) and values[-1] + 1 < len(names):
        return [index + 1 for index in values]
    return [None] * 24
