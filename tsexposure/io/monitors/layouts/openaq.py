"""OpenAQ: the Explorer, the archive and older downloads. A stamp ends its period."""

from __future__ import annotations

import pandas as pd

from tsexposure.io.cells.columns import PLAIN_NUMBER
from tsexposure.io.monitors.sheet import Block, Sheet, joined

NAME = "OpenAQ"
_LOCAL = ("datetimelocal", "local", "datelocal", "datetime")
_SITE = ("locationname", "location", "locationid")


def recognise(keys: set[str]) -> bool:
    # Anyone might write "datetime"; only the archive pairs it with OpenAQ's identifiers.
    own = keys & {*_LOCAL[:-1], "locationid", "sensorsid"}
    return (
        bool(own)
        and {"parameter", "value"} <= keys
        and all(keys & set(group) for group in (_LOCAL, _SITE, ("unit", "units")))
    )


def read(sheet: Sheet) -> list[Block]:
    find = sheet.find
    stamp, site, unit = find(*_LOCAL), find(*_SITE), find("unit", "units")
    parameter, value = find("parameter"), find("value")
    sensor = find("sensorsid", "sensorid", "locationid")
    identifier = find("locationid")
    coordinates = [find("latitude", "lat"), find("longitude", "lon")]
    place: str | pd.Series = ""
    sheet.load([stamp, site, unit, parameter, value, sensor, identifier, *coordinates])
    if identifier is not None:
        place = sheet.text(identifier, lambda text: text and f"id {text}")
    elif None not in coordinates:
        north, east = coordinates
        place = joined(
            sheet.text(north, lambda text: _rounded(text, ", ")), sheet.text(east, _rounded)
        )
    return [
        Block(
            sheet.raw(value),
            sheet.stamps(stamp),
            site=sheet.text(site),
            pollutant=sheet.text(parameter),
            unit=sheet.text(unit),
            instrument="" if sensor is None else sheet.text(sensor),
            ending=True,
            place=place,
            aliases=() if identifier is None else (sheet.text(identifier),),
        )
    ]


def _rounded(degrees: str, after: str = "") -> str:
    """Return a coordinate, rounded to about a kilometre, as a site's coordinates are corrected from
    time to time."""
    degrees = degrees.replace(",", ".")
    return f"{float(degrees):.2f}{after}" if PLAIN_NUMBER.fullmatch(degrees) else ""
