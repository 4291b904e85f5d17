"""A daily model's settings, and the arrays that they pick out of a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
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
from tsexposure.series.error import MonitorError
from tsexposure.series.lags import LagRange
from tsexposure.series.personal import PersonalExposure, PersonalFactor

MONTH_WEEKDAY = "month-weekday"


@dataclass(frozen=True)
class Settings:
    formula: str
    exposure: str
    date: str
    lag: LagRange
    error: MonitorError | None
    offset: str | None
    strata: str | None
    personal: PersonalExposure | None
    missing: str

    @property
    def correction(self) -> MonitorError | None:
        """The error, unless it is zero."""
        return self.error if self.error and self.error.corrects else None


@dataclass(frozen=True)
class Inputs:
    """Everything but the counts, one value for each of the table's rows."""

    table: DailyTable
    readings: Array
    confounders: Matrix
    predictors: Matrix  # the exposure model's design
    offset: Array
    strata: Array | None
    sites: Array
    personal: PersonalFactor | None


class Layout:
    """Reads the fitted table, and later reads new ones in the same way."""

    def __init__(self, settings: Settings, table: DailyTable) -> None:
        self.settings = settings
        find_column(table.columns, settings.exposure)
        response, terms = split_formula(settings.formula)
        if not response:
            raise FormulaError(
                f"The formula needs the counts on its left, as in 'admissions ~ {terms or 1}'."
            )
        self.counts, sources = read_counts(response, table)
        if settings.exposure in sources:
            raise OptionError(f"{settings.exposure!r} cannot be both the counts and the exposure.")
        self.design = Design(terms, table)
        self._extra = self._exposure_design(table)
        for design in filter(None, (self.design, self._extra)):
            if response in design.terms or quote(response) in design.terms:
                raise FormulaError(f"The counts, {response}, cannot be among their own terms.")
            if settings.exposure in design.columns:
                raise FormulaError(
                    f"The exposure {settings.exposure!r} must not be among the terms: the model "
                    "adds it. Give its lags with lag= (--lag)."
                )
        extra = self._extra.matrix if self._extra else None
        self.inputs = self._read(table, self.design.matrix, extra)

    def apply(self, table: DailyTable) -> Inputs:
        extra = self._extra.apply(table) if self._extra else None
        return self._read(table, self.design.apply(table), extra)

    def _exposure_design(self, table: DailyTable) -> Design | None:
        error = self.settings.error
        if error is None:
            return None
        if error.formula is not None:
            return Design(split_formula(error.formula)[1], table)
        terms = [error.predictors] if isinstance(error.predictors, str) else error.predictors or []
        terms = [quote(term) if term in table.columns else split_formula(term)[1] for term in terms]
        if not terms and "Intercept" in self.design.names:
            return None
        return Design(" + ".join(["1", *terms]), table)

    def _read(self, table: DailyTable, confounders: Matrix, extra: Matrix | None) -> Inputs:
        settings = self.settings
        readings = table.numbers(settings.exposure, "exposure")
        predictors = extra or confounders
        if extra and self._extra and settings.error and settings.error.formula is None:
            new = [name not in self.design.names for name in self._extra.names]
            predictors = Matrix(
                Columns.join([confounders.values, extra.values.select(np.flatnonzero(new))]),
                confounders.complete & extra.complete,
                confounders.missing | extra.missing,
            )
        offset = evaluate_column(settings.offset, table)[0] if settings.offset else None
        if offset is not None and (np.abs(offset) > 50).any():
            at = int(np.argmax(np.abs(offset) > 50))
            raise DataError(
                f"The offset must be on the log scale, but {table.place(at)} has {offset[at]:g}. "
                'For a population, write "np.log(population)".'
            )
        return Inputs(
            table,
            readings,
            confounders,
            predictors,
            np.zeros(len(table)) if offset is None else offset,
            _strata(table) if settings.strata else None,
            _sites(settings.error, table, readings),
            settings.personal._by_day(table) if settings.personal else None,
        )


def _strata(table: DailyTable) -> Array:
    if not table.dated:
        raise DataError(
            f"strata={MONTH_WEEKDAY!r} needs calendar dates, but {table.date!r} holds day numbers."
        )
    months = table.days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return 7 * months + table.days % 7


def _sites(error: MonitorError | None, table: DailyTable, readings: Array) -> Array:
    if error is None or error.sites is None:
        return np.ones(len(table))
    if isinstance(error.sites, str):
        sites = table.numbers(error.sites)
    else:
        sites = np.array([error.sites.get(label, np.nan) for label in table.labels()])
    bad = (readings > 0) & ~(sites >= 1)
    if bad.any():
        raise DataError(
            f"{table.place(int(bad.argmax()))} has a reading, but the error's sites= gives no "
            "monitor for that day. Do the readings and the error come from the same monitors?"
        )
    return np.where(readings > 0, sites, 1)
