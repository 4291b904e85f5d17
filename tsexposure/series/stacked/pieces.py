"""From some whole series to a block for the solver, with the reason for each row left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.conditional import Block
from tsexposure.formula.design import outcome_of
from tsexposure.formula.stacked import StackedTable
from tsexposure.series.setup.layout import offset_of
from tsexposure.series.setup.strata import CALENDAR_STRATA, MONTH_WEEKDAY, months_of, stratum_labels
from tsexposure.series.stacked.layout import Confounders, Lagged, StackedLayout
from tsexposure.series.stacked.places import places_of
from tsexposure.series.stacked.source import File, stacked_table
from tsexposure.series.terms.lags import MeanLag

PIECE_ROWS = 60_000  # few enough for a pass to work within the processor's cache
_MOST_PIECE_ROWS = 400_000
_ROWS_A_DAY = 25  # in a piece, so that little of its work is on the columns that it holds by day
NO_EVENT, ALONE = "no event in its stratum", "no control day in its stratum"


class Rows:
    """The ``rows`` of a table that have all that the model reads, and their columns.

    For a fit they are in strata that have an event, with each stratum's together.
    ``reasons`` has each dropped row's place among the ``reason_names``, counted from 1.
    """

    def __init__(
        self, layout: StackedLayout, table: StackedTable, first_row: int = 0, *, to_fit: bool = True
    ) -> None:
        self._first_row = first_row
        self.layout, self.table, settings = layout, table, layout.settings
        self.reasons, self.reason_names = np.zeros(len(table), np.int16), list[str]()
        self.labels = stratum_labels(settings.strata, table, False) if settings.strata else None
        self.rows, self._strata = np.arange(len(table)), self._stratum_codes()
        if to_fit:
            self.outcome = outcome_of(layout.response, table)
            self._keep(self._drop(np.isnan(self.outcome.low), "no count"))
            self._keep(self._drop_empty(np.ones(len(self.rows), dtype=bool)))
            if self.labels is not None:
                self.rows = self.rows[np.argsort(self._strata[self.rows], kind="stable")]
        if len(self.rows):
            self._read(to_fit)

    def places(self, rows: Array) -> Array:
        """Return where these rows stand in the user's table, or in a folder's files end to end."""
        return self._first_row + self.table.order[rows]

    def _stratum_codes(self) -> Array:
        series = self.table.series - self.table.series[0]
        if self.labels is None:
            return series
        if self.labels.dtype.kind == "i" and np.ptp(self.labels) * series[-1] < 4 * len(series):
            return series * (np.ptp(self.labels) + 1) + (self.labels - self.labels.min())
        codes, distinct = pd.factorize(self.labels)
        return pd.factorize(series * len(distinct) + codes, sort=True)[0]

    def _drop(self, dropped: Array, reason: str) -> Array:
        """Give this reason to those of the ``rows`` that have none yet, and return the others."""
        if dropped.any():
            self.reason_names += [reason] * (reason not in self.reason_names)
            rows = self.rows[dropped]
            self.reasons[rows[self.reasons[rows] == 0]] = self.reason_names.index(reason) + 1
        return ~dropped

    def _keep(self, kept: Array) -> None:
        self.rows = self.rows if kept.all() else self.rows[kept]

    def _drop_empty(self, kept: Array) -> Array:
        strata = self._strata[self.rows]
        eventful = np.zeros(self._strata.max() + 1, dtype=bool)
        eventful[strata[kept & (self.outcome.low[self.rows] > 0)]] = True
        kept = kept & self._drop(~eventful[strata], NO_EVENT)
        if self.layout.settings.strata in CALENDAR_STRATA:  # one series keeps a lone day too
            return kept
        alone = np.bincount(strata[kept], minlength=len(eventful)) == 1
        return kept & self._drop(alone[strata], ALONE) if alone.any() else kept

    def _read(self, to_fit: bool) -> None:
        layout, table, rows = self.layout, self.table, self.rows
        kept, self.offset = np.ones(len(rows), dtype=bool), None
        if layout.settings.offset:
            self.offset = offset_of(layout.settings.offset, table)[rows]
            kept &= self._drop(np.isnan(self.offset), "no offset")
        self.confounders: Confounders = layout.confounders(table, rows)
        for name, missing in self.confounders.missing.items():
            kept &= self._drop(missing, f"no value for {name}")
        self.lagged: list[Lagged] = [layout.lagged(table, rows, t) for t in layout.exposure_terms]
        for term, own in zip(layout.exposure_terms, self.lagged, strict=True):
            name, when = term.pollutant, " on a lagged day" if term.lag.last else ""
            for lookup, values in zip(own.lookups, own.of(), strict=True):
                kept &= self._drop(~lookup.found, f"the lag of {name} falls on an absent day")
                kept &= self._drop(np.isnan(values), f"no reading of {name}{when}")
        self.kriged = {  # a prediction has no use for their columns, and so takes any
            p: layout.kriged(table, rows, p) if to_fit else self.lagged[p]
            for p in layout.kriged_terms
        }
        for index, own in self.kriged.items():
            for values in own.of():
                kept &= self._drop(
                    np.isnan(values), f"no reading of {layout.settings.names[index]}"
                )
        self._chosen: Array | slice = slice(None)
        if not kept.all():
            self._chosen = kept = np.flatnonzero(self._drop_empty(kept) if to_fit else kept)
            self.rows, self.lagged = rows[kept], [each.rows(kept) for each in self.lagged]
            self.kriged = {index: each.rows(kept) for index, each in self.kriged.items()}
            self.offset = None if self.offset is None else self.offset[kept]
        self.groups = layout.groups(table, self.rows)

    def block(self) -> Block:
        """Return the rows' design, with the counts if they are to be fitted."""
        confounders, chosen, first = self.confounders, self._chosen, len(self.layout.names)
        own = self.layout.exposure_columns(self.lagged, self.kriged, self.groups)
        by_row = np.hstack([*(each[chosen] for each in confounders.by_row), *own])
        own_at = first + np.arange(by_row.shape[1] - len(confounders.row_at))
        strata, outcome = self._strata[self.rows], getattr(self, "outcome", None)
        starts = np.flatnonzero(np.diff(strata, prepend=-1, append=-1)).astype(np.int32)
        return Block(
            counts=outcome.middle[self.rows] if outcome else np.zeros(len(by_row)),
            starts=starts,
            days=confounders.days[chosen],
            by_day=confounders.by_day,
            day_at=confounders.day_at,
            by_row=np.ascontiguousarray(by_row),
            row_at=np.concatenate([confounders.row_at, own_at]),
            offset=self.offset,
            censoring=outcome.censoring(self.rows) if outcome else None,
        )


class Dropped(NamedTuple):
    """The number of rows with one reason, and the place of the first."""

    rows: int
    first: str


@dataclass
class Tally:
    """What is told of a piece's rows. ``readings`` has those used of each pollutant, and ``ends``
    their least and greatest, by pollutant and group."""

    dropped: dict[str, Dropped]
    rows: int
    series: int
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    nobs: int = 0
    strata: int = 0
    series_used: int = 0
    events: float = 0
    example: str = ""  # a stratum's first row
    dates: Array = field(default_factory=lambda: np.arange(0))
    spans_months: bool = False
    suppressed: bool = False
    group_rows: Array | int = 0
    readings: list[Array] = field(default_factory=list)
    ends: Array | None = None


@dataclass(frozen=True)
class Piece:
    """A block, with what its sums are grouped by. ``series`` and ``sources`` have a value for each
    stratum, and ``dates`` for each of the block's days. Series with the same readings have one
    source, which is negative unless a series of another piece may have it. Rows have ``places``
    if held-out monitors measure the error."""

    block: Block
    series: Array
    sources: Array
    dates: Array
    groups: Array
    places: Array | None

    @property
    def row_dates(self) -> Array:
        return self.dates[self.block.days]


class Made(NamedTuple):
    """A piece, unless none of its rows can be fitted, and its tally."""

    piece: Piece | None
    tally: Tally


def cut(layout: StackedLayout, table: StackedTable) -> list[StackedTable]:
    """Return the table in pieces. Where events are rare, few of a piece's rows will be fitted, so
    it can have more."""
    counts = outcome_of(layout.response, table).low
    eventful = 5 * np.count_nonzero(counts > 0) / len(counts)  # at five days a stratum
    short = layout.settings.strata == MONTH_WEEKDAY
    share = np.clip(eventful, 1e-6, 1) if short else 1
    wanted = max(PIECE_ROWS / share, min(_ROWS_A_DAY * table.span, 4 * PIECE_ROWS))
    return table.in_pieces(int(min(wanted, _MOST_PIECE_ROWS)))


def make_piece(rows: Rows, first_series: int, sources: Array | None, thinning: int = 1) -> Made:
    """Return the piece of these rows. Its series are numbered from ``first_series``, and only one
    reading in every ``thinning`` is kept for the quantiles."""
    table, counts = rows.table, np.bincount(rows.reasons, minlength=len(rows.reason_names) + 1)
    dropped = {
        name: Dropped(int(counts[code]), table.label(int(np.argmax(rows.reasons == code))))
        for code, name in enumerate(rows.reason_names, 1)
        if counts[code]
    }
    tally = Tally(dropped, len(table), int(table.series[-1] - table.series[0]) + 1)
    if not len(rows.rows):
        return Made(None, tally)
    error = rows.layout.settings.places_error
    block, dates = rows.block().centred(reversibly=bool(error)), rows.confounders.dates
    series = table.series[rows.rows[block.starts[:-1]]]
    months = months_of(dates) if table.dated else dates // 30
    first, last = (months[block.days[each]] for each in (block.starts[:-1], block.starts[1:] - 1))
    groups = len(rows.layout.exposure_terms[0].groups)
    readings = [each.used() for each in rows.lagged]
    by_group = [[each] for each in readings]
    if groups > 1:
        members = [np.flatnonzero(rows.groups == code) for code in range(groups)]
        by_group = [[each.rows(own).used() for own in members] for each in rows.lagged]
    tally = replace(
        tally,
        nobs=len(block),
        strata=len(series),
        series_used=1 + int(np.count_nonzero(np.diff(series))),
        events=float(block.totals.sum()),
        example=table.label(int(rows.rows[0])),
        dates=dates[np.bincount(block.days, minlength=len(dates)) > 0],
        spans_months=bool((first != last).any()),
        suppressed=block.censoring is not None,
        group_rows=np.bincount(rows.groups, minlength=groups),
        readings=[each[::thinning].copy() for each in readings],
        ends=np.array(
            [[(r.min(initial=np.inf), r.max(initial=-np.inf)) for r in own] for own in by_group]
        ),
    )
    own = -1 - series if sources is None else sources[series]
    places = places_of(error, table)[rows.rows] if error else None
    return Made(Piece(block, first_series + series, own, dates, rows.groups, places), tally)


def reading_sources(layout: StackedLayout, table: StackedTable) -> Array | None:
    """Return a number for each series that is the same for those with the same readings, as age
    groups with one monitor have. It is negative for a series with readings of its own."""
    if not (layout.settings.corrections and table.timed):
        return None
    rows, position = np.arange(len(table)), table.days - table.first_day
    digests, one_a_day = pd.util.hash_array(table.days), True
    for term in layout.exposure_terms:
        first = term.lag.first if table.lag_columns else 0
        values = next(layout.lagged(table, rows, replace(term, lag=MeanLag(first, first))).of())
        digests = pd.util.hash_array(digests ^ pd.util.hash_array(values))
        by_day, read = np.zeros(table.span), ~np.isnan(values)
        by_day[position[read]] = values[read]
        one_a_day &= np.array_equal(by_day[position[read]], values[read])
    starts = np.flatnonzero(np.diff(table.series, prepend=-1))
    codes = pd.factorize(np.add.reduceat(digests, starts) * (not one_a_day))[0]
    return np.where(np.bincount(codes)[codes] > 1, codes, -1 - np.arange(len(codes)))


@dataclass(frozen=True)
class FromTable:
    """The loader of one piece of a table in memory."""

    layout: StackedLayout
    table: StackedTable
    sources: Array | None
    thinning: int
    portable, kept = False, True

    def each(self) -> Iterator[Rows]:
        yield Rows(self.layout, self.table)

    def __call__(self) -> Sequence[Made]:
        return [make_piece(rows, 0, self.sources, self.thinning) for rows in self.each()]


@dataclass(frozen=True)
class FromFile:
    """The loader of one file, which follows so many rows of its folder's others."""

    layout: StackedLayout
    file: File
    first_row: int
    thinning: int
    kept: bool
    portable = True

    def _table(self) -> StackedTable:
        table = stacked_table(self.file.read(), self.layout.settings)
        self.layout.check(table)
        return table

    def each(self) -> Iterator[Rows]:
        with self.file.named():
            for piece in cut(self.layout, self._table()):
                yield Rows(self.layout, piece, self.first_row)

    def __call__(self) -> Sequence[Made]:
        first = self.first_row  # which is more than the number of any earlier series
        with self.file.named():
            table = self._table()
            sources = reading_sources(self.layout, table)
            if sources is not None:
                sources = np.where(sources < 0, sources, first + sources)
            pieces = (Rows(self.layout, each) for each in cut(self.layout, table))
            made = [make_piece(rows, first, sources, self.thinning) for rows in pieces]
        made[0].tally.notes += [f"{self.file.path.name}: {each}" for each in table.notes]
        made[0].tally.doubts += [f"{self.file.path.name}: {each}" for each in table.doubts.values()]
        return made
