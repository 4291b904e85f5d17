"""The chosen pollutants' and sites' readings, gathered from block after block."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from tsexposure.errors import DataError, OptionError, listing, plural, suggestion
from tsexposure.io.cells.codes import mask_sentinels, refuse_far_negatives
from tsexposure.io.monitors.groups import group_numbers
from tsexposure.io.monitors.sheet import DAY, HOUR, Block, Sheet, compact, from_codes, joined
from tsexposure.io.monitors.vocabulary import pollutant_name

_COORDINATES = re.compile(r"[-\d.]+, [-\d.]+")
_MOVED = 0.02  # degrees
_LABELS = ("site", "place", "pollutant", "unit", "instrument")


class Collector:
    """Without ``pollutants`` the files must have only one; "all" among them keeps every one."""

    def __init__(
        self, pollutants: list[str], sites: list[str], timezone: str | None, running: int | None
    ) -> None:
        self.pollutants, self.sites = pollutants, sites
        self._timezone, self._running = timezone, running
        self.notes: list[str] = []
        self._parts: list[dict[str, Any]] = []
        self._seen: dict[str, dict[str, None]] = {"pollutant": {}, "site": {}}
        self._rejected: dict[str, int] = {}
        self._matched: set[str] = set()
        self._located: list[
            tuple[NDArray, NDArray]
        ] = []  # rows of the readings, and where they are
        self.coordinates: dict[str, tuple[float, float]] = {}  # by site, once those are named

    @property
    def _undecided(self) -> bool:
        return not self.pollutants and len(self._seen["pollutant"]) > 1

    def add(self, block: Block, sheet: Sheet) -> None:
        size = len(block.value)
        labels = {name: _label(getattr(block, name), size) for name in _LABELS}
        names = labels["pollutant"].cat
        labels["pollutant"] = from_codes(names.codes, [pollutant_name(n) for n in names.categories])
        self._seen["pollutant"] |= dict.fromkeys(labels["pollutant"].cat.categories)
        rows = np.ones(size, dtype=bool) if block.rows is None else block.rows
        if self.pollutants and "all" not in self.pollutants:
            rows = rows & labels["pollutant"].isin(self.pollutants).to_numpy()
        if self._undecided:
            return  # the caller will be told to choose
        if self.sites and rows.any():
            rows = rows & self._at_sites(block, labels, rows)
        if not rows.any():
            return

        accepted = rows.copy()
        for reason, rejected in block.rejected.items():
            self._rejected[reason] = self._rejected.get(reason, 0) + int(
                np.sum(accepted & rejected)
            )
            accepted &= ~rejected
        timed = ~np.isnan(block.stamps.seconds)
        duration = np.broadcast_to(np.asarray(block.duration, dtype=float), size)
        if not timed.any():
            duration = np.where(np.isnan(duration), DAY, duration)
        # Invalid rows still show how often a series is stamped, where nothing else does.
        rows = accepted | (rows & np.isnan(duration))
        values = np.full(size, np.nan)
        values[accepted] = mask_sentinels(
            sheet.numbers(block.value, accepted), str(block.value.name), sheet.notes
        )
        refuse_far_negatives(values, str(block.value.name), sheet.place)
        nameless = accepted & (labels["site"] == "").to_numpy() & ~np.isnan(values)
        if nameless.any():
            raise DataError(f"The reading at {sheet.place(int(nameless.argmax()))} has no site.")
        clock, offset = self._clock(block, duration)
        ending = block.ending | (block.stamps.seconds == DAY)
        running = np.full(size, block.running)
        if self._running and not block.running:
            running = timed & ~(duration > HOUR)
            # A stamp marks the last of a running mean's hours.
            clock = np.where(running & ~ending, clock - (self._running - 1) * HOUR, clock)
            duration = np.where(running, self._running * HOUR, duration)
        columns = {
            "value": values,  # NaN if it is invalid
            "clock": clock,  # local seconds since 1970
            "offset": offset,
            "duration": duration,
            "ending": ending,
            "timed": timed,
            "running": running,
            "rank": np.broadcast_to(np.asarray(block.rank, dtype=np.int8), size),
            "summary": np.full(size, block.summary),
        }
        if sheet.coordinate_columns:
            places = group_numbers(*(labels[name].cat.codes[rows] for name in ("site", "place")))
            ends = [
                pd.Series(places).drop_duplicates(keep=each).index for each in ("first", "last")
            ]
            last = np.union1d(*ends)
            before = sum(len(part["value"]) for part in self._parts)
            self._located.append((before + last, sheet.coordinates(np.flatnonzero(rows)[last])))
        self._parts.append(
            {name: compact(label[rows]).array for name, label in labels.items()}
            | {name: column[rows] for name, column in columns.items()}
        )

    def _at_sites(self, block: Block, labels: dict[str, pd.Series], rows: NDArray) -> NDArray:
        """Return which rows have a chosen site, by any of its names."""
        self._seen["site"] |= dict.fromkeys(compact(labels["site"][rows]).cat.categories)
        names = [labels["site"], *block.aliases]
        if not isinstance(block.place, str):
            marks = (_label(mark, len(rows)) for mark in (" (", ")"))
            names.append(joined(labels["site"], next(marks), labels["place"], next(marks)))
        chosen = np.zeros(len(rows), dtype=bool)
        for column in names:
            present = compact(column[rows]).cat.categories
            fits = [(p, name) for p in self.sites for name in present if _fits(name, p)]
            self._matched |= {pattern for pattern, _ in fits}
            chosen |= column.isin([name for _, name in fits]).to_numpy()
        return chosen

    def _clock(self, block: Block, duration: NDArray) -> tuple[NDArray, NDArray]:
        stamps = block.stamps
        clock = stamps.dates.astype(np.int64) * float(DAY) + np.nan_to_num(stamps.seconds)
        if self._timezone is None:
            return clock, np.nan_to_num(stamps.offsets)
        moved = ~(duration >= 0.75 * DAY)
        if np.isnan(stamps.offsets[moved]).any():
            raise DataError(
                "timezone= needs stamps that state their offset from UTC; these do not."
            )
        utc = clock - np.nan_to_num(stamps.offsets)
        try:
            local = (
                pd.to_datetime(utc, unit="s", utc=True).tz_convert(self._timezone).tz_localize(None)
            )
        except (KeyError, ValueError, OSError):
            raise OptionError(
                f"There is no time zone {self._timezone!r}. Try 'Europe/Paris'."
            ) from None
        shifted = local.to_numpy().astype("datetime64[s]").astype(np.int64)
        return np.where(moved, shifted, clock), np.where(moved, shifted - utc, 0)

    def readings(self) -> pd.DataFrame:
        pollutants = sorted(name for name in self._seen["pollutant"] if name)
        if self._undecided:
            raise DataError(
                f"There are several pollutants: {listing(pollutants, 40)}. Choose one with "
                "pollutant= (--pollutant)."
            )
        for name in self.pollutants:
            if pollutants and name not in ("all", *pollutants):
                raise DataError(
                    f"There are no readings of {name!r}. The pollutants are: "
                    f"{listing(pollutants, 40)}."
                )
        for pattern in self.sites:
            if pattern not in self._matched:
                raise DataError(
                    f"There is no site {pattern!r}.{suggestion(pattern, self._seen['site'])} "
                    f"The sites are: {listing(self._seen['site'], 20)}."
                )
        if not self._parts:
            raise DataError("There are no readings.")
        self.notes += [
            f"Left out {plural(count, 'row')}: {reason}."
            for reason, count in self._rejected.items()
            if count
        ]
        parts = self._parts
        readings = pd.DataFrame(
            {
                name: (union_categoricals if name in _LABELS else np.concatenate)(
                    [p[name] for p in parts]
                )
                for name in parts[0]
            }
        )
        self.notes += _near_namesakes(readings["site"].cat.categories)
        place = readings.pop("place")
        if any(place.cat.categories):
            readings["site"] = _by_place(readings["site"], place, self.notes)
        self._locate(readings["site"])
        return readings

    def _locate(self, sites: pd.Series) -> None:
        """Keep each site's coordinates, unless it has moved."""
        moved: dict[str, None] = {}
        for rows, found in self._located:
            for site, own in zip(sites.iloc[rows], found, strict=True):
                if np.isfinite(own).all():
                    first = self.coordinates.setdefault(site, tuple(own.tolist()))
                    moved |= {site: None} if np.abs(own - first).max() > _MOVED else {}
        if moved:
            self.coordinates = {s: own for s, own in self.coordinates.items() if s not in moved}
            self.notes.append(
                "These sites move by over 2 km, so their coordinates were not kept: "
                f"{listing(moved)}."
            )


def _near_namesakes(sites: Iterable[str]) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for site in sites:
        plain = unicodedata.normalize("NFKC", site).casefold().strip(". ")
        spellings.setdefault(plain, []).append(site)
    return [
        f"{listing(map(repr, alike))} were taken for different sites. If they are one, spell it "
        "in one way."
        for alike in spellings.values()
        if len(alike) > 1
    ]


def _by_place(site: pd.Series, place: pd.Series, notes: list[str]) -> pd.Series:
    """Return one name for each identifier, and names of their own for places that share one."""
    pairs = group_numbers(site.cat.codes, place.cat.codes)
    first = np.unique(pairs, return_index=True)[1]
    found = list(zip(site.iloc[first], place.iloc[first], strict=True))
    latest = {where: name for name, where in found if where.startswith("id ")}
    found = [(latest.get(where, name), where) for name, where in found]
    found = [(name, _first_nearby(name, where, found)) for name, where in found]
    # An identifier in one file and coordinates in another may well be the same place.
    places = Counter((name, where in latest) for name, where in set(found) if where)
    shared = dict.fromkeys(name for (name, _), count in sorted(places.items()) if count > 1)
    if shared:
        notes.append(
            f"Several places are named {listing(map(repr, shared))}. Each is a site of its own."
        )
    names = [f"{name} ({where})" if name in shared and where else name for name, where in found]
    return from_codes(pairs, names)


def _first_nearby(name: str, where: str, found: list[tuple[str, str]]) -> str:
    """Return the first of a site's coordinates that lie near these. Coordinates that differ by one
    step of their rounding are one place."""
    if not _COORDINATES.fullmatch(where):
        return where
    own = np.array(where.split(", "), dtype=float)
    return next(
        other
        for each, other in found
        if each == name and _COORDINATES.fullmatch(other)
        if np.abs(np.array(other.split(", "), dtype=float) - own).max() < 0.015
    )


def _label(label: str | pd.Series, size: int) -> pd.Series:
    return (
        from_codes(np.zeros(size, dtype=int), [label]) if isinstance(label, str) else compact(label)
    )


def _fits(site: str, pattern: str) -> bool:
    site, pattern = site.casefold(), pattern.casefold()
    return site.startswith(pattern[:-1]) if pattern.endswith("*") else site == pattern
