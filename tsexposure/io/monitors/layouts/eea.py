"""The European Environment Agency: the older CSV export, and the download service's Parquet."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from tsexposure.errors import listing
from tsexposure.io.monitors.sheet import HOUR, Block, Sheet, seconds_between

NAME = "EEA"
_CSV = ("airpollutant", "concentration", "unitofmeasurement", "datetimebegin", "datetimeend")
_PARQUET = ("pollutant", "value", "unit", "start", "end")
_CODES = {
    "1": "so2", "5": "pm10", "7": "o3", "8": "no2", "9": "nox", "10": "co", "38": "no",
    "6001": "pm2.5",
}  # fmt: skip
# Each country names its sampling points in its own way. Most use the station's European code, as in
# SPO-BETR817_06001_100. Spain and Austria use their own: SP_28079056_9_47, SPO.09.A23.65516.6001.1.
_STATION = re.compile(
    r"(?<![A-Za-z0-9])([A-Z]{2}[A-Z0-9]{2}\d\d[A-Z0-9])(?![A-Za-z0-9])"
    r"|^ES/SP_(\d{8})_|^AT/SPO\.(\d\d\.\w+)\."
)


def recognise(keys: set[str]) -> bool:
    return {"samplingpoint", "validity"} <= keys and (set(_CSV) <= keys or set(_PARQUET) <= keys)


def read(sheet: Sheet) -> list[Block]:
    find = sheet.find
    pollutant, value, unit, begin, end = columns = list(map(find, _CSV, _PARQUET))
    point, validity, verified = find("samplingpoint"), find("validity"), find("verification")
    site = find("airqualitystationeoicode", "airqualitystation")
    sheet.load([*columns, point, validity, verified, site])
    starts, ends = sheet.stamps(begin, order="dmy"), sheet.stamps(end, order="dmy")
    duration = seconds_between(starts, ends)
    points = sheet.text(point)
    if site is None and (unknown := [p for p in points.cat.categories if p and _station(p) == p]):
        sheet.notes.append(
            f"No station's code was found in {listing(unknown)}, so each such sampling point is a "
            "site. If some share a station, rename them alike before measuring the sites' error."
        )
    if sheet.keys[begin or 0] == "start" and np.isnan(starts.offsets).all():
        starts = replace(starts, offsets=np.full(len(duration), float(HOUR)))
        sheet.notes.append("The EEA stamps hours in UTC+1 everywhere; timezone= gives local days.")
    return [
        Block(
            sheet.raw(value),
            starts,
            site=sheet.text(point, _station) if site is None else sheet.text(site),
            pollutant=sheet.text(pollutant, lambda text: _CODES.get(text, text)),
            unit=sheet.text(unit),
            instrument=points,
            aliases=(points,),
            duration=duration,
            # 1 is verified, 2 partly so, and 3 not at all.
            rank=3 - 2 * sheet.matches(verified, "^1$") - sheet.matches(verified, "^2$"),
            # Flags above 1 mark valid values below the detection limit.
            rejected={"flagged as invalid": ~(sheet.numbers(sheet.raw(validity)) >= 1)},
        )
    ]


def _station(point: str) -> str:
    match = _STATION.search(point)
    return next(filter(None, match.groups())) if match else point
