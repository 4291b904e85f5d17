"""US EPA AirData's "Download Daily Data", under each of its generations of headers."""

from __future__ import annotations

import re

from tsexposure.errors import DataError
from tsexposure.io.monitors.sheet import DAY, Block, Sheet, joined
from tsexposure.io.monitors.statistics import us_maximum

NAME = "US EPA AirData"
_VALUE = re.compile(r"daily(mean|max(\d+)hour)(\w+)concentration")


def recognise(keys: set[str]) -> bool:
    return (
        {"date", "poc", "units"} <= keys
        and bool(keys & {"siteid", "aqssiteid"})
        and sum(bool(_VALUE.fullmatch(each)) for each in keys) == 1
    )


def read(sheet: Sheet) -> list[Block]:
    find = sheet.find
    value, match = next((i, m) for i, k in enumerate(sheet.keys) if (m := _VALUE.fullmatch(k)))
    date, site, unit = find("date"), find("siteid", "aqssiteid"), find("units")
    percent = find("percentcomplete")
    instrument = [index for index in (find("poc"), find("aqsparametercode")) if index is not None]
    sheet.load([value, date, site, unit, percent, *instrument])
    asked = sheet.statistic(match[3], american=True)
    published = us_maximum(match[3], int(match[2] or 0))
    if match[2] and asked not in ("mean", published):
        raise DataError(
            f"The values are {sheet.names[value]!r}, from which statistic={asked!r} (--statistic) "
            "cannot be made. Download hourly readings for that."
        )
    if match[2] and asked == "mean":
        sheet.notes.append(
            f"The values are daily maxima of {match[2]}-hour means, not daily means "
            f"({sheet.names[value]!r})."
        )
    incomplete = (
        {} if percent is None else {"under 75% coverage": sheet.numbers(sheet.raw(percent)) < 75}
    )
    return [
        Block(
            sheet.raw(value),
            sheet.stamps(date, order="mdy"),
            site=sheet.text(site, lambda text: text.replace("-", "").zfill(9)),
            pollutant=match[3],
            unit=sheet.text(unit),
            instrument=joined(*map(sheet.text, instrument)),
            duration=DAY,
            rejected=incomplete,
            summary=asked == published,
        )
    ]
