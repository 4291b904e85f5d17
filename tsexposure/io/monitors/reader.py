"""``read_monitors``: recognise each file's layout, and bring all to daily values."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from tsexposure import choices
from tsexposure.errors import DataError, OptionError, as_list, listing, plural, suggestion
from tsexposure.io.calendars import DateOptions
from tsexposure.io.cells import Grid
from tsexposure.io.codes import mask_sentinels, refuse_far_negatives
from tsexposure.io.monitors import airdata, aqs, eea, laqn, named, openaq, ukair
from tsexposure.io.monitors.daily import daily_means
from tsexposure.io.monitors.sheet import DAY, Block, Options, Sheet, compact, from_codes, key
from tsexposure.io.monitors.vocabulary import pollutant_name
from tsexposure.io.packages import read_typed
from tsexposure.io.source import PathLike, open_sources
from tsexposure.io.table import header_row, open_grid

LAYOUTS: tuple[ModuleType, ...] = (aqs, airdata, eea, laqn, openaq, ukair, named)
_LABELS = ("site", "pollutant", "unit", "instrument")


def read_monitors(
    paths: PathLike | pd.DataFrame | Iterable[PathLike],
    *,
    pollutant: str | None = None,
    sites: Collection[str] = (),
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    wide: Sequence[str] = (),
    valid: Collection[str | int] = (),
    unit: str | None = None,
    hour_ending: bool | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: choices.Decimal | None = None,
    header: int | None = None,
    na_values: Collection[str | float] = (),
    date_order: choices.DateOrder | None = None,
    date_format: str | None = None,
    date_origin: str | None = None,
) -> pd.DataFrame:
    """Read downloads as daily values: ``date``, ``site``, ``pollutant``, ``value``, ``unit``.

    What was left out, and why, is listed in ``result.attrs["notes"]``.

    Parameters
    ----------
    paths
        One file or several, in any mix of layouts; or a DataFrame.
    pollutant
        Needed where there are several. ``"all"`` keeps them all.
    sites
        Sites to keep. A closing ``*`` matches any ending, so ``"53033*"`` is a US county.
    timezone
        Count days in this zone, such as ``"Europe/Lisbon"``, not as the stamps are written.
    columns
        For a layout of your own, the column for each role: ``date``, ``time``, ``site``,
        ``pollutant``, ``value``, ``unit``, ``instrument`` and ``flag``.
    wide
        For a layout of your own with a column for each site, those columns.
    valid, unit, hour_ending
        For a layout of your own: the flags that mark valid readings; the unit, if no column has
        it; and whether a stamp ends its period.

    The other options are those of ``read_table``.

    Returns
    -------
    DataFrame
        One row for each site and day, for ``tx.combine_monitors``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tsexposure as tx
    >>> path = pathlib.Path(tempfile.mkdtemp(), "sites.csv")
    >>> _ = path.write_text("date,North,South\\n2020-01-30,31,25\\n2020-01-31,18,\\n")
    >>> tx.read_monitors(path, wide=["North", "South"], pollutant="pm10")[["site", "value"]]
        site  value
    0  North   31.0
    1  North   18.0
    2  South   25.0
    """
    sites, wide, valid, na_values = map(as_list, (sites, wide, valid, na_values))
    wanted = None if pollutant is None else pollutant_name(pollutant)
    naming = named.Naming(
        columns or {}, wide, valid, None if wanted == "all" else wanted, unit, hour_ending
    )
    options = Options(decimal, na_values, DateOptions(date_order, date_format, date_origin))
    collector = _Collector(wanted, [str(site) for site in sites], timezone)

    def add(name: str, content: Grid | pd.DataFrame) -> None:
        try:
            layout, row = _recognise(content, header, bool(columns or wide))
            if layout is not named and (unit is not None or hour_ending is not None):
                raise OptionError(
                    f"{name} is in the layout of {layout.NAME}, which fixes its units and stamps. "
                    "To read it otherwise, name its columns in columns= (--column)."
                )
            page = Sheet(name, content, row, options)
            for block in named.read(page, naming) if layout is named else layout.read(page):
                collector.add(block, page)
        except DataError as problem:
            raise DataError(
                str(problem) if name in str(problem) else f"In {name}: {problem}"
            ) from None
        told = [] if isinstance(content, pd.DataFrame) else content.notes
        collector.notes += [f"Read as {layout.NAME}.", *told, *page.notes]

    if isinstance(paths, pd.DataFrame):
        add("the table", paths)
    else:
        files: list[Any] = [paths] if hasattr(paths, "read") else as_list(paths)
        names = Counter(os.path.basename(str(path)) for path in set(map(str, files)))
        for path in files:
            for source in open_sources(path, member):
                grid = open_grid(source, sheet, sep, encoding)
                # A file may lend its name to its site, so namesakes keep their folders.
                name = str(path) if names[source.name] > 1 else source.name
                add(name, read_typed(source, sheet, encoding) if grid is None else grid)
    readings = collector.readings()
    daily = daily_means(readings, collector.notes)
    daily.attrs["notes"] = list(dict.fromkeys(collector.notes))
    return daily


def _recognise(
    content: Grid | pd.DataFrame, header: int | None, user_named: bool
) -> tuple[ModuleType, int]:
    if isinstance(content, pd.DataFrame):
        rows = {0: [str(name) for name in content.columns]}
    elif header is not None or user_named:
        row = header_row(content, header)
        rows = {row: content.head[row]}
    else:
        rows = dict(enumerate(content.head[:50]))
    for index, cells in rows.items():
        keys = set(map(key, cells))
        for layout in LAYOUTS:
            if user_named or layout.recognise(keys):
                return named if user_named else layout, index
    names = (
        rows[0] if isinstance(content, pd.DataFrame) else content.head[header_row(content, header)]
    )
    raise DataError(
        "This is none of the known layouts "
        f"({', '.join(each.NAME for each in LAYOUTS[:-1])}). Name "
        "its columns, as in columns={'date': ..., 'site': ..., 'value': ...} (--column "
        "value=NAME), "
        f"or list a column for each site in wide= (--wide). It has: {listing(names, 20)}."
    )


class _Collector:
    """Keeps the chosen pollutant's and sites' readings, from block after block."""

    def __init__(self, pollutant: str | None, sites: list[str], timezone: str | None) -> None:
        self.pollutant, self.sites, self.timezone = pollutant, sites, timezone
        self.notes: list[str] = []
        self._parts: list[dict[str, Any]] = []
        self._seen: dict[str, dict[str, None]] = {"pollutant": {}, "site": {}}
        self._rejected: dict[str, int] = {}

    def add(self, block: Block, sheet: Sheet) -> None:
        size = len(block.value)
        labels = {name: _label(getattr(block, name), size) for name in _LABELS}
        names = labels["pollutant"].cat
        labels["pollutant"] = from_codes(names.codes, [pollutant_name(n) for n in names.categories])
        self._seen["pollutant"] |= dict.fromkeys(labels["pollutant"].cat.categories)
        rows = np.ones(size, dtype=bool)
        if self.pollutant not in (None, "all"):
            rows = (labels["pollutant"] == self.pollutant).to_numpy()
        if self.pollutant is None and len(self._seen["pollutant"]) > 1:
            return  # the caller will be told to choose
        if self.sites and rows.any():
            present = compact(labels["site"][rows]).cat.categories
            self._seen["site"] |= dict.fromkeys(present)
            chosen = [site for site in present if any(_fits(site, p) for p in self.sites)]
            rows = rows & labels["site"].isin(chosen).to_numpy()
        if not rows.any():
            return

        accepted = rows.copy()
        for reason, rejected in block.rejected.items():
            self._rejected[reason] = self._rejected.get(reason, 0) + int(
                np.sum(accepted & rejected)
            )
            accepted &= ~rejected
        duration = np.broadcast_to(np.asarray(block.duration, dtype=float), size)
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
        timed = ~np.isnan(block.stamps.seconds)
        self._parts.append(
            {name: compact(label[rows]).array for name, label in labels.items()}
            | {
                "value": values[rows],
                "clock": clock[rows],
                "offset": offset[rows],
                "duration": duration[rows],
                "ending": (timed & block.ending | (block.stamps.seconds == DAY))[rows],
            }
        )

    def _clock(self, block: Block, duration: NDArray) -> tuple[NDArray, NDArray]:
        stamps = block.stamps
        clock = stamps.dates.astype(np.int64) * float(DAY) + np.nan_to_num(stamps.seconds)
        if self.timezone is None:
            return clock, np.nan_to_num(stamps.offsets)
        moved = ~(duration >= 0.75 * DAY)
        if np.isnan(stamps.offsets[moved]).any():
            raise DataError(
                "timezone= needs stamps that state their offset from UTC; these do not."
            )
        utc = clock - np.nan_to_num(stamps.offsets)
        try:
            local = (
                pd.to_datetime(utc, unit="s", utc=True).tz_convert(self.timezone).tz_localize(None)
            )
        except (KeyError, ValueError, OSError):
            raise OptionError(
                f"There is no time zone {self.timezone!r}. Try 'Europe/Paris'."
            ) from None
        shifted = local.to_numpy().astype("datetime64[s]").astype(np.int64)
        return np.where(moved, shifted, clock), np.where(moved, shifted - utc, 0)

    def readings(self) -> pd.DataFrame:
        pollutants = sorted(name for name in self._seen["pollutant"] if name)
        if self.pollutant is None and len(self._seen["pollutant"]) > 1:
            raise DataError(
                f"There are several pollutants: {listing(pollutants, 40)}. Choose one with "
                "pollutant= (--pollutant)."
            )
        if pollutants and self.pollutant not in (None, "all", *pollutants):
            raise DataError(
                f"There are no readings of {self.pollutant!r}. The pollutants are: "
                f"{listing(pollutants, 40)}."
            )
        for pattern in self.sites:
            if not any(_fits(site, pattern) for site in self._seen["site"]):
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
        return pd.DataFrame(
            {
                name: (union_categoricals if name in _LABELS else np.concatenate)(
                    [p[name] for p in parts]
                )
                for name in parts[0]
            }
        )


def _label(label: str | pd.Series, size: int) -> pd.Series:
    return (
        from_codes(np.zeros(size, dtype=int), [label]) if isinstance(label, str) else compact(label)
    )


def _fits(site: str, pattern: str) -> bool:
    site, pattern = site.casefold(), pattern.casefold()
    return site.startswith(pattern[:-1]) if pattern.endswith("*") else site == pattern
