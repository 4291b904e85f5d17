"""``read_monitors``: recognise each file's layout, and bring all to daily values."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import pandas as pd

from tsexposure import choices
from tsexposure.errors import (
    DataError,
    OptionError,
    TsExposureWarning,
    as_list,
    check_whole,
    listing,
)
from tsexposure.io.cells.calendars import DateOptions
from tsexposure.io.cells.grid import Grid
from tsexposure.io.cells.structure import header_row
from tsexposure.io.formats.packages import read_typed
from tsexposure.io.formats.source import PathLike, open_sources
from tsexposure.io.frames import as_pandas
from tsexposure.io.monitors.collector import Collector
from tsexposure.io.monitors.daily import daily_values
from tsexposure.io.monitors.layouts import airdata, aqs, eea, laqn, named, openaq, ukair
from tsexposure.io.monitors.sheet import Options, Sheet, key
from tsexposure.io.monitors.statistics import Statistics
from tsexposure.io.monitors.vocabulary import pollutant_name
from tsexposure.io.table import open_grid

LAYOUTS: tuple[ModuleType, ...] = (aqs, airdata, eea, laqn, openaq, ukair)


def read_monitors(
    paths: PathLike | pd.DataFrame | Iterable[PathLike],
    *,
    pollutant: str | Sequence[str] | None = None,
    statistic: choices.Statistic | Mapping[str, choices.Statistic] = "mean",
    sites: Collection[str] = (),
    timezone: str | None = None,
    running: int | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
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
    footer: int | None = None,
    na_values: Collection[str | float] = (),
    date_order: choices.DateOrder | None = None,
    date_format: str | None = None,
    date_origin: str | None = None,
) -> pd.DataFrame:
    """Read downloads as daily values: ``date``, ``site``, ``pollutant``, ``value``, ``unit``.

    What was left out, and why, is listed in ``result.attrs["notes"]``. Where the files have each
    site's longitude and latitude, ``attrs["coordinates"]`` keeps them for ``assign_monitors``.

    Parameters
    ----------
    paths
        One file or several, in any mix of layouts; or a DataFrame.
    pollutant
        One or a list, needed where the files have several. ``"all"`` keeps them all.
    statistic
        A day's value: ``"mean"``, ``"max-1h"`` or ``"max-8h"``; or a dict of those by pollutant.
        The highest 8-hour mean follows the US rule for ozone in the EPA's files, and else the
        European one. ``"max-8h-us"`` and ``"max-8h-eu"`` choose.
    sites
        Sites to keep. A closing ``*`` matches any ending, so ``"53033*"`` is a US county.
    timezone
        Count days in this zone, such as ``"Europe/Lisbon"``, not as the stamps are written.
    running
        Says that each hourly value is a running mean of this many hours, up to its own.
    columns
        For a layout of your own, the column for each role: ``date``, ``time``, ``end``, ``site``,
        ``pollutant``, ``value``, ``unit``, ``instrument`` and ``flag``. The date may be three
        columns, as in ``"year,month,day"``, and the value a list with one for each pollutant.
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
    paths = as_pandas(paths)
    sites, wide, valid, na_values = map(as_list, (sites, wide, valid, na_values))
    wanted = [
        pollutant_name(str(name)) for name in ([] if pollutant is None else as_list(pollutant))
    ]
    only = wanted[0] if len(wanted) == 1 and wanted != ["all"] else None
    naming = named.Naming(columns or {}, wide, valid, only, unit, hour_ending, timezone)
    statistics, dates = Statistics(statistic), DateOptions(date_order, date_format, date_origin)
    if running is not None and 24 % check_whole("running", running, 2, 24):
        raise OptionError(
            f"running takes hours that divide a day, such as 8 or 24; found {running}."
        )
    collector = Collector(wanted, [str(site) for site in sites], timezone, running)
    layouts, doubts = set(), []

    def add(name: str, content: Grid | pd.DataFrame) -> None:
        try:
            layout, row = _recognise(content, header, bool(columns or wide))
            if layout is not named and (unit is not None or hour_ending is not None):
                raise OptionError(
                    f"{name} is in the layout of {layout.NAME}, which fixes its units and stamps. "
                    "To read it otherwise, name its columns in columns= (--column)."
                )
            layouts.add(layout)
            own = (
                dates
                if isinstance(content, pd.DataFrame)
                else replace(dates, serials=content.serials)
            )
            page = Sheet(name, content, row, Options(decimal, na_values, own, statistics, footer))
            try:
                for block in named.read(page, naming) if layout is named else layout.read(page):
                    collector.add(block, page)
            except DataError:
                with page.advising():  # which the layout has loaded by now
                    raise
        except DataError as problem:
            raise DataError(
                str(problem) if name in str(problem) else f"In {name}: {problem}"
            ) from None
        told = (
            content.attrs.get("notes", []) if isinstance(content, pd.DataFrame) else content.notes
        )
        collector.notes += [f"Read as {layout.NAME}.", *told, *page.notes]
        doubts.extend(page.doubts)

    if isinstance(paths, pd.DataFrame):
        add("the table", paths)
    else:
        files: list[Any] = [paths] if hasattr(paths, "read") else as_list(paths)
        names = Counter(os.path.basename(str(path)) for path in set(map(str, files)))
        for path in files:
            for source in open_sources(path, member):
                grid = open_grid(source, sheet, sep, encoding, header)
                # A file may lend its name to its site, so namesakes keep their folders.
                name = str(path) if names[source.name] > 1 else source.name
                add(name, read_typed(source, sheet, encoding) if grid is None else grid)
    readings = collector.readings()
    present = list(readings["pollutant"].cat.categories)
    if absent := [name for name in statistics.named if name not in present]:
        raise OptionError(
            f"statistic= (--statistic) names {listing(absent)}, but the pollutants read are: "
            f"{listing(present, 40)}."
        )
    asked = [statistics(name, american=layouts <= {aqs, airdata}) for name in present]
    daily, later = daily_values(readings, asked, collector.notes)
    doubts = list(dict.fromkeys(doubts + later))
    daily.attrs["notes"] = list(dict.fromkeys([*collector.notes, *doubts]))
    if collector.coordinates:
        daily.attrs["coordinates"] = collector.coordinates
    for doubt in doubts:
        warnings.warn(doubt, TsExposureWarning, stacklevel=2)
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
            if not user_named and layout.recognise(keys):
                return layout, index
    for index, cells in rows.items():
        if user_named or named.recognise(cells):
            return named, index
    names = (
        rows[0] if isinstance(content, pd.DataFrame) else content.head[header_row(content, header)]
    )
    raise DataError(
        "This is none of the known layouts "
        f"({', '.join(each.NAME for each in LAYOUTS)}). Name its columns, as in "
        "columns={'date': ..., 'site': ..., 'value': ...} (--column value=NAME), or list a column "
        f"for each site in wide= (--wide). It has: {listing(names, 20)}."
    )
