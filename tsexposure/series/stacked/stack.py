"""A stacked model's rows, ready to be cut into pieces; and the account of them all."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import plural
from tsexposure.formula.stacked import StackedTable
from tsexposure.io.cells.dates import day_label
from tsexposure.parallel.resident import Passes, resident
from tsexposure.parallel.workers import Workers
from tsexposure.series.effects.response import Spread
from tsexposure.series.setup.settings import Settings
from tsexposure.series.stacked.layout import StackedLayout
from tsexposure.series.stacked.pieces import (
    Dropped,
    FromFile,
    FromTable,
    Made,
    Rows,
    Tally,
    cut,
    reading_sources,
)
from tsexposure.series.stacked.source import ParquetFolder, stacked_table

_MOST_READINGS = 4_000_000  # beyond these, quantiles are of an even sample
_LONG = 3_000_000  # rows
_MOST_KEPT = 500e6  # bytes of a folder's pieces that stay in memory from pass to pass


class Stack:
    """``table`` is the whole table, or None for a folder. ``columns`` are those that are read, and
    ``notes`` and ``doubts`` are what the table has to tell."""

    def __init__(self, settings: Settings, data: pd.DataFrame | ParquetFolder) -> None:
        folder = data if isinstance(data, ParquetFolder) else None
        table = folder.sample(settings) if folder else stacked_table(data, settings)
        self.layout = StackedLayout(settings, table)
        self.table: StackedTable | None = None if folder else table
        self._files = folder.files(settings) if folder else []
        self.columns, self.notes, self.doubts = list(table.used), table.notes, table.doubts
        if folder:  # each file tells of its own values, so only the terms' notes are the sample's
            terms = tuple(self.layout.design.factors)
            self.notes, self.doubts = [n for n in table.notes if n.startswith(terms)], {}
        self.rows = sum(each.rows for each in self._files) or len(table)

    def loaders(self) -> list[FromTable] | list[FromFile]:
        layout, thinning = self.layout, -(-self.rows // _MOST_READINGS)
        if self.table is not None:
            sources = reading_sources(layout, self.table)
            pieces = cut(layout, self.table)
            return [FromTable(layout, each, sources, thinning) for each in pieces]
        design = layout.design
        by_row = sum(design.sources[term] != {layout.settings.date} for term in layout.terms)
        ends = np.cumsum([each.rows for each in self._files]).tolist()
        room = _MOST_KEPT / (8 * (by_row + layout.exposure_size + 3))
        return [
            FromFile(layout, file, end - file.rows, thinning, kept=end < room)
            for file, end in zip(self._files, ends, strict=True)
        ]

    def passes(self, workers: Workers) -> AbstractContextManager[Passes[Made]]:
        """Return the way to pass over the pieces. Unless it is asked for, only a long fit shows its
        progress."""
        if workers.progress is None and self.rows < _LONG:
            workers = replace(workers, progress=False)
        return resident(self.loaders(), workers)

    def each(self) -> Iterator[Rows]:
        """Yield the rows of one piece after another."""
        for loader in self.loaders():
            yield from loader.each()


@dataclass(frozen=True)
class Census:
    """All the pieces' tallies as one."""

    dropped: dict[str, Dropped]
    rows: int
    series: int
    nobs: int
    strata: int
    series_used: int
    events: float
    example: str
    dates: Array
    spans_months: bool
    suppressed: bool
    group_rows: Array
    spreads: list[list[Spread]]
    notes: list[str]
    doubts: list[str]

    @classmethod
    def of(cls, tallies: Iterable[Tally]) -> Census:
        tallies = list(tallies)
        used, dropped = [each for each in tallies if each.nobs], dict[str, Dropped]()
        for reason, own in (item for each in tallies for item in each.dropped.items()):
            before = dropped.get(reason, Dropped(0, own.first))
            dropped[reason] = Dropped(before.rows + own.rows, before.first)
        summed = ("rows", "series", "nobs", "strata", "series_used", "events", "group_rows")
        totals: dict[str, Any] = {n: sum(getattr(each, n) for each in tallies) for n in summed}
        return cls(
            dropped=dropped,
            example=used[0].example if used else "",
            dates=np.unique(np.concatenate([each.dates for each in tallies])),
            spans_months=any(each.spans_months for each in used),
            suppressed=any(each.suppressed for each in used),
            spreads=_spreads(used) if used else [],
            notes=_once(note for each in tallies for note in each.notes),
            doubts=_once(doubt for each in tallies for doubt in each.doubts),
            **totals,
        )

    def period_ends(self, layout: StackedLayout) -> tuple[str, str]:
        """Return the first date and the last; empty for sets without dates."""
        if not layout.timed:
            return "", ""
        return day_label(self.dates[0], layout.dated), day_label(self.dates[-1], layout.dated)

    @property
    def row_notes(self) -> list[str]:
        """The notes that account for the rows that were dropped."""
        notes = []
        for reason, (count, first) in self.dropped.items():
            where = first if count == 1 else f"the first is {first}"
            notes.append(f"Dropped {plural(count, 'row')}: {reason} ({where}).")
        if unused := self.series - self.series_used:
            notes.append(f"That leaves nothing of {unused:,} of the {self.series:,} series.")
        return notes


def _spreads(tallies: list[Tally]) -> list[list[Spread]]:
    """Return each term's spread in each group. Groups share their quantiles, as in one series."""
    ends, found = np.array([each.ends for each in tallies]), []
    lows, highs = ends[..., 0].min(axis=0).tolist(), ends[..., 1].max(axis=0).tolist()
    for index, own in enumerate(zip(lows, highs, strict=True)):
        whole = Spread.of(np.concatenate([each.readings[index] for each in tallies]))
        found.append([whole._replace(low=low, high=high) for low, high in zip(*own, strict=True)])
    return found


def _once(notes: Iterable[str]) -> list[str]:
    """Return the first of each kind of the files' notes, with the number of others like it."""
    kinds = defaultdict(list)
    for note in notes:
        kinds[re.sub(r"\(.*\)|[\d,.]+|s\b", "", note.partition(": ")[2])].append(note)
    return [
        f"{first} The like holds for {plural(len(others), 'more file')}." if others else first
        for first, *others in kinds.values()
    ]
