"""From a table to the arrays of a daily model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, FormulaError, OptionError
from tsexposure.formula.design import (
    Design,
    Matrix,
    evaluate_column,
    quote,
    read_counts,
    split_formula,
)
from tsexposure.formula.table import DailyTable
from tsexposure.io.columns import find_column
from tsexposure.series.error.later import LaterDays
from tsexposure.series.error.readings import Readings, ReadingsLayout
from tsexposure.series.error.response import made_from_counts
from tsexposure.series.settings import MONTH_WEEKDAY, Settings
from tsexposure.series.terms.personal import PersonalFactor, personal_factor

OFFSET_COLUMN = "(offset)"
_LARGEST_OFFSET = 50  # anything larger is not a logarithm


@dataclass(frozen=True)
class Rows:
    """Everything but the counts, with one value for each of the table's rows."""

    table: DailyTable
    confounders: Matrix
    offset: Array
    strata: Array | None
    readings: Readings
    personal: PersonalFactor | None


class Layout:
    """Reads the fitted table, and later reads new ones in the same way.

    ``names`` and ``terms`` are those of the confounders' columns. ``as_format_1`` repeats a fit
    that was stored in that format, whose exposure model had all of the same day's confounders and
    none of the later days'.
    """

    def __init__(self, settings: Settings, table: DailyTable, *, as_format_1: bool = False) -> None:
        self.as_format_1, self._lag = as_format_1, settings.lag
        self._offset, self._personal = settings.offset, settings.personal
        self._stratified = settings.strata is not None
        find_column(table.columns, settings.exposure)
        response, terms = split_formula(settings.formula)
        if not response:
            raise FormulaError(
                f"The formula needs the counts on its left, as in 'admissions ~ {terms or 1}'."
            )
        self.counts, count_columns = read_counts(response, table)
        if settings.exposure in count_columns:
            raise OptionError(f"{settings.exposure!r} cannot be both the counts and the exposure.")
        self.design = Design(terms, table)
        self.count_terms = [] if as_format_1 else self._count_terms(table, count_columns)
        self._shared = [term for term in self.design.sources if term not in self.count_terms]
        self._readings = ReadingsLayout(
            settings.exposure, settings.error, self.design, self._shared, table
        )
        for design in (self.design, self._readings.own_terms):
            if design:
                _check_terms(design, response, settings.exposure)
        # Strata bring their own intercepts.
        self._first = 1 if self._stratified and self.design.has_intercept else 0
        self.names, self.terms = self.design.names[self._first :], self.design.terms[self._first :]
        self.rows = self.read(table)

    def _count_terms(self, table: DailyTable, count_columns: set[str]) -> list[str]:
        made = count_columns | {
            name
            for name in self.design.columns
            if made_from_counts(table, name, self.counts, self._lag.last)
        }
        return [term for term, sources in self.design.sources.items() if sources & made]

    @cached_property
    def later_days(self) -> LaterDays | None:
        """What a lag adds to the exposure model, if anything."""
        if self.as_format_1 or not self._lag.last:
            return None
        blank = np.isnan(self.counts) & np.isnan(self.rows.readings.values)
        later = LaterDays(self.design, self._shared, self.rows.table, self._lag.lags, blank)
        return later if later.needed else None

    def read(self, table: DailyTable, sites: Any = None) -> Rows:
        """``sites`` are for a new table's readings, in place of the error's own."""
        matrix = self.design.apply(table)
        columns = matrix.values.select(np.arange(self._first, matrix.values.width))
        strata = _strata(table) if self._stratified else None
        return Rows(
            table=table,
            confounders=replace(matrix, values=columns),
            readings=self._readings.read(table, matrix, strata, sites),
            offset=_offset(self._offset, table),
            strata=strata,
            personal=personal_factor(self._personal, table) if self._personal else None,
        )


def with_offset(data: pd.DataFrame, offset: Any) -> pd.DataFrame:
    """The data with an offset array as a column. A Series is matched by its index."""
    try:
        return data.assign(**{OFFSET_COLUMN: offset})
    except (ValueError, TypeError):
        raise OptionError(
            f"offset must be a column's name, or one value for each of the {len(data):,} rows."
        ) from None


def _check_terms(design: Design, response: str, exposure: str) -> None:
    if response in design.terms or quote(response) in design.terms:
        raise FormulaError(f"The counts, {response}, cannot be among their own terms.")
    if exposure in design.columns:
        raise FormulaError(
            f"The exposure {exposure!r} must not be among the terms: the model adds it. Give its "
            "lags with lag= (--lag)."
        )


def _offset(code: str | None, table: DailyTable) -> Array:
    if not code:
        return np.zeros(len(table))
    offset = evaluate_column(code, table)[0]
    large = np.abs(offset) > _LARGEST_OFFSET
    if large.any():
        at = int(large.argmax())
        raise DataError(
            f"The offset must be on the log scale, but {table.place(at)} has {offset[at]:g}. "
            'For a population, write "np.log(population)".'
        )
    return offset


def _strata(table: DailyTable) -> Array:
    if not table.dated:
        raise DataError(
            f"strata={MONTH_WEEKDAY!r} needs calendar dates, but {table.date!r} holds day numbers."
        )
    months = table.days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return 7 * months + table.days % 7
