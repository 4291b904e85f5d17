"""Which days enter a fit, and why each of the others does not."""

from __future__ import annotations

import calendar
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.index import RowIndex
from tsexposure.errors import DataError, plural
from tsexposure.formula.design import Matrix
from tsexposure.formula.stacked import StackedTable
from tsexposure.formula.table import DailyTable
from tsexposure.series.error.levels import Level, Levels
from tsexposure.series.error.readings import Readings
from tsexposure.series.terms.personal import PersonalFactor
from tsexposure.series.terms.term import ExposureTerm

_FEW_DAYS = 28
_ABSENT = "falls on an absent day"


@dataclass(frozen=True)
class Rows:
    """Everything but the counts, with one value for each of the table's rows."""

    table: DailyTable
    confounders: Matrix
    offset: Array
    index: RowIndex
    held: Array  # whether a comparison on the same days lets the row be fitted
    readings: tuple[Readings, ...]
    groups: Array  # of the modifier; all zero without one
    personal: PersonalFactor | None


class Selection:
    """Each dropped row has one reason: the first that applies."""

    def __init__(
        self, rows: Rows, terms: Sequence[ExposureTerm], levels: Levels, counts: Array | None
    ) -> None:
        self.table, self._terms = rows.table, terms
        self.kept = np.ones(len(self.table), dtype=bool)
        self.reasons = np.full(len(self.table), "", dtype=object)
        if counts is not None:
            self._drop(np.isnan(counts), "no count")
        self._drop(~rows.held, "not a day that every row has")
        self._drop(np.isnan(rows.offset), "no offset")
        for name, missing in rows.confounders.missing.items():
            self._drop(missing, f"no value for {name}")
        for term, level, readings in zip(terms, levels.each, rows.readings, strict=True):
            self._drop_unexposed(rows, term, level, readings)
        if counts is not None and rows.index.strata is not None and counts[self.kept].any():
            strata = Strata(rows.index.strata)
            empty = strata.sum(np.where(self.kept, counts, 0)) == 0
            self._drop(empty[strata.codes], "no event in the day's stratum")
        self.index = rows.index.rows(self.kept)

    def _drop(self, rows: Array, reason: str) -> None:
        rows = rows & self.kept
        self.reasons[rows] = reason
        self.kept &= ~rows

    def _drop_unexposed(
        self, rows: Rows, term: ExposureTerm, level: Level, readings: Readings
    ) -> None:
        table, name = self.table, term.pollutant
        unknown = np.isnan(level.mean)
        if rows.personal:
            unknown |= np.isnan(rows.personal.mean)
        lacks, day = _first_lacking(unknown, rows.index.sources(term.lag.lags))
        if not lacks.any():
            return
        self._drop(lacks & (day < 0), f"the lag of {name} reaches before the first day")
        row, found = table.rows_at(day)
        self._drop(lacks & ~found, f"the lag of {name} {_ABSENT}")
        when = " on a lagged day" if term.lag.last else ""
        values = readings.values[row]
        self._drop(lacks & np.isnan(values), f"no reading of {name}{when}")
        if not level.exact:
            if not level.normal:
                self._drop(lacks & (values <= 0), f"{name} at or below zero{when}")
            for factor, missing in readings.predictors.missing.items():
                reason = f"no value for {factor} in the exposure model{when}"
                self._drop(lacks & missing[row], reason)
        self._drop(lacks, f"no ambient fraction{when}")

    def notes(self) -> list[str]:
        table = self.table
        notes = []
        if table.spacing:
            notes.append(
                f"The rows are {table.spacing} apart. The exposure's lags count days, and the "
                f"residuals' autocorrelations count {table.period}s."
            )
        elif table.span > len(table):
            notes.append(
                f"The table lacks {table.span - len(table):,} of the {table.span:,} days from "
                f"{table.label(0)} to {table.label(-1)}. Lags and autocorrelations go by the "
                "calendar."
            )
        dropped = np.flatnonzero(~self.kept)
        reasons = self.reasons[dropped].tolist()
        for reason, count in Counter(reasons).items():
            first = table.label(dropped[reasons.index(reason)])
            where = first if count == 1 else f"the first is {first}"
            notes.append(f"Dropped {plural(count, table.period)}: {reason} ({where}).")
        notes += lost_weekdays(table, self._terms, reasons)
        return notes

    def require_days(self) -> None:
        if self.kept.any():
            return
        spacing = self.table.spacing
        if spacing and any(reason.endswith(_ABSENT) for reason in self.reasons):
            raise DataError(f"No row is left to fit. {spacing.about_lags()}")
        raise DataError(f"No day is left to fit. {' '.join(self.notes())}")


def lost_weekdays(
    table: DailyTable | StackedTable, terms: Sequence[ExposureTerm], reasons: Iterable[str]
) -> list[str]:
    """Return advice, if the lags of some weekday always fall on one that the table never has."""
    if not (table.dated and len(table) > _FEW_DAYS and any(_ABSENT in each for each in reasons)):
        return []
    present = set(np.flatnonzero(np.bincount((table.days + 3) % 7)).tolist())
    lags = {lag for term in terms for lag in term.lag.lags.tolist()}
    lost = [
        calendar.day_name[day] for day in sorted(present) if {(day - k) % 7 for k in lags} - present
    ]
    if not lost or len(present) == 1:
        return []
    closed = [calendar.day_name[day] for day in range(7) if day not in present]
    return [
        f"The table has no {' or '.join(closed)}, so the lags lose every {' and '.join(lost)}. "
        "To keep them, add rows for the closed days, with their readings and a blank count. "
        "tx.join_readings with lag= (--monitors) does so."
    ]


def _first_lacking(unknown: Array, sources: Array) -> tuple[Array, Array]:
    """Return whether each row needs a day that is unknown, and the latest such day."""
    lacking = (sources < 0) | unknown[np.maximum(sources, 0)]
    return np.any(lacking, axis=1), sources[np.arange(len(sources)), lacking.argmax(axis=1)]
