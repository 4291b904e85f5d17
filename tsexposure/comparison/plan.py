"""What a comparison was asked for, and the models that this makes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import FormulaError, OptionError, as_list, listing
from tsexposure.formula.design import quote, split_formula
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_numbers
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.setup import arguments
from tsexposure.series.setup.layout import SAME_DAYS_COLUMN
from tsexposure.series.setup.settings import Pollutant, Settings
from tsexposure.series.terms.lags import LagRange, as_lag_range
from tsexposure.series.terms.shapes import LINE

Errors = dict[str, MonitorError]  # by pollutant


class Cell(NamedTuple):
    """One model of the table. ``lag`` and ``error`` are positions in the plan's lists."""

    outcome: str
    exposures: tuple[str, ...]
    lag: int
    error: int


@dataclass(frozen=True)
class Plan:
    """The arguments of ``compare``, each in one form. ``formula`` has no left side."""

    formula: str
    counts: list[str]
    exposures: list[str]
    lags: list[LagRange]
    errors: list[Errors]
    adjusted: bool
    subgroup: str | None
    by: str | None
    same_days: bool
    per: float | str | dict[str, float | str]
    level: float
    date: str
    offset: str | None
    strata: choices.Strata | None
    missing: choices.Missing
    error_correlation: float | dict[tuple[str, str], float]
    cov_type: choices.CovType
    cov_lags: int | None
    pooling: choices.Pooling

    @property
    def cells(self) -> list[Cell]:
        models = [(name,) for name in self.exposures]
        pairs = list(combinations(self.exposures, 2)) if self.adjusted else []
        return [
            Cell(*each)
            for each in product(
                self.counts, [*models, *pairs], range(len(self.lags)), range(len(self.errors))
            )
        ]

    def cell(self, count: str, exposure: str, other: str, lag: int, error: int) -> Cell:
        """That of a row. Both pollutants of a pair have their rows from one fit."""
        names = tuple(name for name in self.exposures if name in (exposure, other))
        return Cell(count, names, lag, error)

    def settings(self, cell: Cell, columns: Sequence[str]) -> Settings:
        """For a table with these ``columns``, which may hold it to some days."""
        errors, correlation = self.errors[cell.error], self.error_correlation
        if isinstance(correlation, dict):
            correlation = {pair: r for pair, r in correlation.items() if pair == cell.exposures}
        offset = self.offset
        if SAME_DAYS_COLUMN in columns:
            own = f" + ({_as_term(offset, columns)})" if offset else ""
            offset = f"I({quote(SAME_DAYS_COLUMN)}{own})"
        return Settings(
            formula=f"{_as_term(cell.outcome, columns)} {self.formula}",
            pollutants=tuple(
                Pollutant(name, self.lags[cell.lag], LINE, errors[name]) for name in cell.exposures
            ),
            date=self.date,
            offset=offset,
            strata=self.strata,
            personal=None,
            missing=self.missing,
            modifier=None,
            error_correlation=correlation if len(cell.exposures) > 1 else 0,
        )

    @property
    def calibrated(self) -> bool:
        """Whether the corrected rows are."""
        return any(each.calibrate for errors in self.errors for each in errors.values())

    @property
    def lag_labels(self) -> list[str]:
        words = [str(lag) for lag in self.lags]
        return words if len(set(words)) == len(words) else [repr(lag) for lag in self.lags]


def _as_term(text: str, columns: Sequence[str]) -> str:
    return quote(text) if text in columns else text


def held_to(part: pd.DataFrame, date: str, days: Array | None) -> pd.DataFrame:
    """The table, with the column that leaves all but these ``days`` out of a fit."""
    if days is None:
        return part
    kept = np.isin(day_numbers(part[date], [])[0], days)
    return part.assign(**{SAME_DAYS_COLUMN: np.where(kept, 0, np.nan)})


def outcomes(formula: str, counts: Any, columns: Sequence[str]) -> tuple[str, list[str]]:
    """The formula without its left side, and the counts' columns or expressions."""
    response, terms = split_formula(formula)
    if counts is None and not response:
        raise OptionError("Name the columns of counts, as in counts=['resp', 'cardio'].")
    if counts is None:
        counts = next((name for name in columns if quote(str(name)) == response), response)
    names = _distinct("counts", counts)
    for name in names:
        if not isinstance(name, str):
            raise OptionError(f"counts must be the names of columns; found {name!r}.")
        if "(" not in name:
            find_column(columns, name)
    if response and response not in [_as_term(name, columns) for name in names]:
        raise FormulaError(
            f"The formula has {response} on its left, but counts= names {listing(names)}. Start "
            "the formula with '~'."
        )
    return f"~ {terms or 1}", names


def lag_list(lags: Any) -> list[LagRange]:
    return list(dict.fromkeys(as_lag_range(each) for each in _distinct("lags", lags)))


def error_list(errors: Any, exposures: list[str], *, adjusted: bool) -> list[Errors]:
    """All of them calibrate, or none: otherwise a change of estimator would pass for the effect of
    adjusting for another pollutant."""
    blank = arguments.pollutants(exposures, 0, None, None)
    listed = [
        {each.name: each.error or MonitorError(0) for each in arguments.with_errors(blank, change)}
        for change in _distinct("errors", [errors] if isinstance(errors, Mapping) else errors)
    ]
    chosen = {each.calibrate for own in listed for each in own.values() if each.corrects} - {None}
    if len(chosen) > 1:
        raise OptionError(
            "All corrected rows of a table use one estimator, so its errors cannot disagree about "
            "calibrate=."
        )
    calibrate = bool(chosen.pop()) if chosen else adjusted
    settled = [
        {
            name: replace(each, calibrate=calibrate) if each.corrects else MonitorError(0)
            for name, each in own.items()
        }
        for own in listed
    ]
    return _distinct("errors", settled)


def _distinct(name: str, given: Any) -> list[Any]:
    listed = as_list(given)
    if not listed:
        raise OptionError(f"{name}= needs at least one value.")
    return [each for index, each in enumerate(listed) if each not in listed[:index]]
