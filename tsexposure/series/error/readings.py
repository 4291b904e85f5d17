"""What the exposure model reads from a table: the readings, their predictors and their sites."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.errors import DataError, check_number
from tsexposure.formula.design import Design, Matrix, quote, split_formula
from tsexposure.formula.table import DailyTable
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.scales import SCALES


@dataclass(frozen=True)
class Readings:
    """One pollutant, with a value of each array for each of the table's rows."""

    name: str
    table: DailyTable
    values: Array
    confounders: Matrix  # the health model's design, with its intercept
    predictors: Matrix  # the exposure model's design, but for the later days' confounders
    strata: Array | None
    sites: Array
    lacking: list[str]  # the confounders' terms that an error's own formula leaves out


class ReadingsLayout:
    """Learns the exposure model's terms from the fitted table, and reads any table by them.

    ``shared`` are those of the confounders' terms that the exposure model may have.
    """

    def __init__(
        self,
        name: str,
        error: MonitorError | None,
        confounders: Design,
        shared: Collection[str],
        table: DailyTable,
    ) -> None:
        self.name, self._error, self._table = name, error, table
        self._confounders, self._shared = confounders, confounders.positions(shared)
        self.own_terms = _own_terms(error, confounders, table)
        own = self.own_terms.sources if self.own_terms and error and error.formula else shared
        self._lacking = [term for term in shared if term not in own and confounders.sources[term]]

    def read(
        self, table: DailyTable, confounders: Matrix, strata: Array | None, sites: Any
    ) -> Readings:
        values = table.numbers(self.name, "exposure")
        shared = confounders.values.select(self._shared)
        predictors = self._predictors(table, replace(confounders, values=shared))
        monitors = np.ones(len(table))
        if self._error and self._error.sites is not None:
            monitors = self._sites(self._error, table, values, sites)
        return Readings(
            self.name, table, values, confounders, predictors, strata, monitors, self._lacking
        )

    def _sites(self, error: MonitorError, table: DailyTable, values: Array, given: Any) -> Array:
        if isinstance(given, numbers.Real):
            return np.full(len(table), check_number("sites", given, at_least=1))
        source = error.sites if given is None else replace(error, sites=given).sites
        if isinstance(source, str):
            sites = table.numbers(source)
        else:
            sites = np.array([source.get(label, np.nan) for label in table.labels()])
            if table is not self._table and given is None:  # which may hold new days
                usual = np.nanmedian(list(source.values()))
                own = table.numbers("sites") if "sites" in table.columns else usual
                sites = np.where(np.isnan(sites), own, sites)
        read = ~np.isnan(SCALES[error.scale].transform(values))
        bad = read & ~(sites >= 1)
        if bad.any():
            raise DataError(
                f"{table.place(int(bad.argmax()))} has a reading, but the error's sites= gives no "
                "monitor for that day. Do the readings and the error come from the same monitors?"
            )
        return np.where(sites >= 1, sites, 1)

    def _predictors(self, table: DailyTable, confounders: Matrix) -> Matrix:
        if self.own_terms is None or self._error is None:
            return confounders
        own = self.own_terms.apply(table)
        if self._error.formula is not None:
            return own
        new = [name not in self._confounders.names for name in self.own_terms.names]
        return Matrix(
            Columns.join([confounders.values, own.values.select(np.flatnonzero(new))]),
            confounders.complete & own.complete,
            confounders.missing | own.missing,
        )


def _own_terms(error: MonitorError | None, confounders: Design, table: DailyTable) -> Design | None:
    """Return the terms that replace the confounders or join them; None if the confounders will
    do."""
    if error is None:
        return None
    if error.formula is not None:
        return Design(split_formula(error.formula)[1], table)
    terms = [
        quote(term) if term in table.columns else split_formula(term)[1]
        for term in predictor_terms(error)
    ]
    if not terms and confounders.has_intercept:
        return None
    return Design(" + ".join(["1", *terms]), table)


def predictor_terms(error: MonitorError) -> list[str]:
    if isinstance(error.predictors, str):
        return [error.predictors]
    return list(error.predictors or ())
