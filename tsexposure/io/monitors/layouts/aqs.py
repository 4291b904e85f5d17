"""US EPA Air Quality System: the daily, hourly and 8-hour files, and the API's CSV."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing
from tsexposure.io.monitors.sheet import DAY, HOUR, Block, Sheet, joined
from tsexposure.io.monitors.statistics import RULES, us_maximum

NAME = "US EPA AQS"
_VALUE = ("arithmeticmean", "samplemeasurement", "meanincludingalldata")
_SECONDS = {"MIN": 60, "H": HOUR, "DAY": DAY, "WEEK": 7 * DAY, "MONTH": 30 * DAY}
_DURATION = re.compile(rf"(\d+)[ -]?({'|'.join(_SECONDS)})", re.I)
# From the best estimate of a day's mean to the worst; gases have no 24-hour rows.
_FOR_A_MEAN = (DAY, HOUR, 3 * HOUR, 8 * HOUR)


def recognise(keys: set[str]) -> bool:
    return (
        {"statecode", "countycode", "poc", "datelocal", "unitsofmeasure"} <= keys
        and bool(keys & {"sitenum", "sitenumber"})
        and bool(keys & {"parametername", "parameter"})
        and (
            {"arithmeticmean", "sampleduration", "observationpercent"} <= keys
            or {"samplemeasurement", "timelocal"} <= keys
            or {"meanincludingalldata", "timelocal", "sampleduration"} <= keys
        )
    )


def read(sheet: Sheet) -> list[Block]:
    find = sheet.find
    place = [find("statecode"), find("countycode"), find("sitenum", "sitenumber")]
    date, time, unit = find("datelocal"), find("timelocal"), find("unitsofmeasure")
    name, poc, value = find("parametername", "parameter"), find("poc"), find(*_VALUE)
    duration, windows = find("sampleduration"), value == find("meanincludingalldata")
    more = ["observationcount"] if windows else ["observationpercent", "eventtype"]
    if sheet.statistic.has_maxima:
        more += ["1stmaxvalue", "firstmaxvalue", "pollutantstandard"]
    sheet.load([*place, date, time, unit, name, poc, value, duration, *map(find, more)])

    # A spreadsheet drops the codes' leading zeros.
    codes = [
        sheet.text(index, lambda text, width=width: text.zfill(width))
        for index, width in zip(place, (2, 3, 4), strict=True)
    ]
    pollutant = sheet.text(name)
    seconds = (
        np.full(len(pollutant), HOUR) if duration is None else _each(sheet, duration, _seconds)
    )
    block = Block(
        sheet.raw(value),
        sheet.stamps(date, time, order="mdy"),
        site=joined(*codes),
        pollutant=pollutant,
        unit=sheet.text(unit),
        instrument=joined(sheet.text(poc), pollutant),
        duration=seconds,
    )
    if windows:
        return [_running_means(sheet, block, seconds)]
    return _summaries(sheet, block, seconds) if time is None else [block]


def _each(sheet: Sheet, index: int, convert: Callable[[str], float]) -> NDArray:
    texts = sheet.text(index).cat
    return np.array([convert(text) for text in texts.categories])[texts.codes]


def _seconds(duration: str) -> float:
    if match := _DURATION.search(duration):
        return int(match[1]) * _SECONDS[match[2].upper()]
    return _SECONDS["WEEK"] if duration else HOUR  # a composite sample spans a week or more


def _running_means(sheet: Sheet, block: Block, seconds: NDArray) -> Block:
    """Return a block of running means. A stamp is the first of a mean's hours for ozone, and the
    last for carbon monoxide."""
    early = np.where(sheet.matches(sheet.find("sampleduration"), "END HOUR"), seconds - HOUR, 0)
    rejected = {}
    if (count := sheet.find("observationcount")) is not None:
        rejected["a mean of under 6 hours"] = sheet.numbers(sheet.raw(count)) < 6
    stamps = replace(block.stamps, seconds=block.stamps.seconds - early)
    return replace(block, stamps=stamps, running=True, rejected=rejected)


def _summaries(sheet: Sheet, block: Block, seconds: NDArray) -> list[Block]:
    """Return the blocks of a daily summary. A day has a row for each sample duration, pollutant
    standard and treatment of events."""
    assert not isinstance(block.site, str)
    assert not isinstance(block.pollutant, str)
    pollutant, series = block.pollutant, joined(block.site, block.pollutant).cat.codes.to_numpy()
    long = seconds > DAY
    invalid = {
        "a summary that excludes exceptional events": sheet.matches(
            sheet.find("eventtype"), "exclu"
        ),
        "under 75% coverage": ~(sheet.numbers(sheet.raw(sheet.find("observationpercent"))) >= 75),
    }

    def best(rank: NDArray) -> NDArray:
        """Return the lowest rank that each row's site has for its pollutant."""
        lowest = np.full(int(series.max()) + 1, np.inf)
        np.minimum.at(lowest, series, rank.astype(float))
        return lowest[series]

    blocks, block = [], replace(block, duration=DAY)
    asked = {name: sheet.statistic(name, american=True) for name in pollutant.cat.categories}
    for statistic in dict.fromkeys(asked.values()):
        names = [name for name in asked if asked[name] == statistic and name]
        rows = pollutant.isin(names).to_numpy()
        if statistic == "mean":
            rank = np.select([seconds == each for each in _FOR_A_MEAN], range(4), 4 + long)
            lowest = best(rank)
            for name in pollutant[rows & ~long & (lowest > 1)].unique():
                sheet.notes.append(
                    f"{name} has no 24-hour or hourly summaries at some or all sites, so a day's "
                    "value there is the mean of its averages over several hours. For the highest "
                    'of those, give statistic="max-8h" (--statistic max-8h).'
                )
            rejected = {
                "a sample over more than a day": long,
                "a summary over a shorter duration": rank > lowest,
            }
            blocks.append(replace(block, rows=rows, rejected=rejected | invalid))
            continue

        highest, hours = sheet.find("1stmaxvalue", "firstmaxvalue"), RULES[statistic].hours
        if highest is None:
            raise DataError(
                f"statistic={statistic!r} (--statistic) needs the column '1st Max Value'."
            )
        if others := [name for name in names if us_maximum(name, hours) != statistic]:
            raise DataError(
                f"The daily maxima of {listing(others)} follow the EPA's own rule, so "
                f"statistic={statistic!r} (--statistic) needs its hourly files."
            )
        other_duration, standard = seconds != hours * HOUR, sheet.find("pollutantstandard")
        age = np.zeros(len(rows)) if standard is None else -_each(sheet, standard, _year)
        rejected = {
            f"not a summary of {hours}-hour means": other_duration,
            "a summary under an older standard": age > best(np.where(other_duration, np.inf, age)),
        }
        maxima = replace(block, value=sheet.raw(highest), summary=True)
        blocks.append(replace(maxima, rows=rows, rejected=rejected | invalid))
    return blocks or [block]


def _year(standard: str) -> float:
    match = re.search(r"\d{4}", standard)
    return int(match[0]) if match else 0
