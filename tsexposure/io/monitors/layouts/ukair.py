"""Defra's UK-AIR: the data selector and the yearly site files. Stamps are GMT, hour ending."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from tsexposure.errors import DataError
from tsexposure.io.monitors.sheet import DAY, HOUR, Block, Sheet, key

NAME = "UK-AIR"
_STATUS = r"^(?:[RVPNS]\*?|As supplied)(?:\s+|$)"


def _is_status(name: str) -> bool:
    return name.rstrip("0123456789") == "status"  # re-saving numbers the repeats


def recognise(keys: set[str]) -> bool:
    return "date" in keys and any(map(_is_status, keys)) and not keys & {"value", "site", "station"}


def read(sheet: Sheet) -> list[Block]:
    date, time = sheet.find("date"), sheet.find("time")
    sheet.load(range(len(sheet.names)))
    stamps = sheet.stamps(date, time, order="dmy")
    if time is not None:
        # Re-saving turns 24:00 into 00:00 without moving the date; the row before gives it away.
        follows = np.append(
            False, (np.diff(stamps.dates) == np.timedelta64(0)) & (np.diff(stamps.seconds) < 0)
        )
        late = np.append(False, stamps.seconds[:-1] > 12 * HOUR)
        seconds = np.where(follows & late & (stamps.seconds == 0), DAY, stamps.seconds)
        stamps = replace(stamps, seconds=seconds, offsets=np.zeros(len(seconds)))
    elif any(re.search(r"\bmax", cell, re.I) for row in sheet.titles[:2] for cell in row):
        sheet.notes.append("The title says that the values are daily maxima, not daily means.")

    sites = _sites(sheet)
    blocks = []
    for status in (index for index, each in enumerate(sheet.keys) if _is_status(each)):
        value = status - 1
        if value < 0 or value in (date, time):
            continue
        own_column = bool(re.fullmatch(r"units?\d*", "".join(sheet.keys[status + 1 : status + 2])))
        unit = sheet.text(status + own_column, lambda text: re.sub(_STATUS, "", text))
        blocks.append(
            Block(
                sheet.raw(value),
                stamps,
                site=sites[value],
                pollutant=re.sub(r"(?<=[a-z)])\.\d+$", "", sheet.names[value]),
                unit=unit,
                instrument=str(value) if sheet.names.count(sheet.names[value]) > 1 else "",
                ending=time is not None,
                duration=DAY if time is None or "daily" in sheet.keys[value] else np.nan,
                rejected={"flagged as suspect": sheet.matches(status, r"^S(\s|$)")},
            )
        )
    if not blocks:
        raise DataError("Each Status column must follow its pollutant's, as UK-AIR writes them.")
    return blocks


def _sites(sheet: Sheet) -> list[str]:
    """Return each column's site: a name stands above the first of its columns."""
    titles = [row for row in sheet.titles if any(row)]
    named = [row for row in titles if key(row[0]) == "sitename"]
    unlabelled = [row for row in titles[-1:] if not row[0]]
    row = (named or unlabelled or [[]])[0]
    if not any(row[1:]):
        sheet.notes.append(f"The file names no site, so it was called {sheet.stem!r}.")
    site = next((cell for cell in row[1:] if cell), sheet.stem)
    sites = []
    for index in range(len(sheet.names)):
        site = (row[index] if 0 < index < len(row) else "") or site
        sites.append(site)
    return sites
