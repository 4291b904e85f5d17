"""The London Air Quality Network's CSV. Dates are day first; a stamp starts its period."""

from __future__ import annotations

from tsexposure.io.monitors.sheet import Block, Sheet

NAME = "London Air Quality Network"
_COLUMNS = ("site", "species", "readingdatetime", "value", "units")


def recognise(keys: set[str]) -> bool:
    return set(_COLUMNS) <= keys


def read(sheet: Sheet) -> list[Block]:
    site, species, stamp, value, unit = columns = [sheet.find(each) for each in _COLUMNS]
    sheet.load(columns)
    stamps = sheet.stamps(stamp, order="dmy")
    return [
        Block(sheet.raw(value), stamps, sheet.text(site), sheet.text(species), sheet.text(unit))
    ]
