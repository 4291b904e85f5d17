"""Which days enter a fit, and why each of the others does not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.errors import DataError, plural
from tsexposure.io.cells.spacing import Spacing
from tsexposure.series.error.levels import Level, Levels
from tsexposure.series.error.readings import Readings
from tsexposure.series.setup.layout import SAME_DAYS_COLUMN, Rows
from tsexposure.series.terms.term import ExposureTerm

_ABSENT = "falls on an absent day"


class Selection:
    """Each dropped row has one reason: the first that applies."""

    def __init__(
        self, rows: Rows, terms: Sequence[ExposureTerm], levels: Levels, counts: Array | None
    ) -> None:
        self.table = rows.table
        self.kept = np.ones(len(self.table), dtype=bool)
        self.reasons = np.full(len(self.table), "", dtype=object)
        if counts is not None:
            self._drop(np.isnan(counts), "no count")
        held = SAME_DAYS_COLUMN in self.table.used
        self._drop(np.isnan(rows.offset), "not a day that every row has" if held else "no offset")
        for name, missing in rows.confounders.missing.items():
            self._drop(missing, f"no value for {name}")
        for term, level, readings in zip(terms, levels.each, rows.readings, strict=True):
            self._drop_unexposed(rows, term, level, readings)
        if counts is not None and rows.strata is not None and counts[self.kept].any():
            strata = Strata(rows.strata)
            empty = strata.sum(np.where(self.kept, counts, 0)) == 0
            self._drop(empty[strata.codes], "no event in the day's stratum")

    @property
    def days(self) -> Array:
        """The kept rows' positions on the calendar."""
        return self.table.positions[self.kept]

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
        lacks, day = _first_lacking(unknown, term.sources(table.positions))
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
        if table.span > len(table) and table.dated and (spacing := Spacing.of(table.days)):
            notes.append(f"The rows are {spacing} apart. Lags and autocorrelations count days.")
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
            notes.append(f"Dropped {plural(count, 'day')}: {reason} ({where}).")
        return notes

    def require_days(self) -> None:
        if self.kept.any():
            return
        spacing = Spacing.of(self.table.days) if self.table.dated else None
        if spacing and any(reason.endswith(_ABSENT) for reason in self.reasons):
            raise DataError(f"No row is left to fit. {spacing.about_lags()}")
        raise DataError(f"No day is left to fit. {' '.join(self.notes())}")


def _first_lacking(unknown: Array, sources: Array) -> tuple[Array, Array]:
    """Whether each row needs a day that is unknown, and the day of the shortest such lag."""
    lacking = (sources < 0) | unknown[np.maximum(sources, 0)]
    return np.any(lacking, axis=1), sources[np.arange(len(sources)), lacking.argmax(axis=1)]
