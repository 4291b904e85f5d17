"""Fitting a comparison's models to one city, a batch at a time, on one design."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.comparison.differences import subgroup_covariance
from tsexposure.comparison.plan import Cell, Plan
from tsexposure.core.arrays import Array
from tsexposure.errors import TsExposureError
from tsexposure.formula.design import Design
from tsexposure.formula.table import DailyTable
from tsexposure.pooling.parts import parts_of
from tsexposure.present.effects import Effect
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.estimation import fit_exposure_model
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.setup.layout import Layout, Rows
from tsexposure.series.setup.settings import Settings


class Fitted(NamedTuple):
    """What a table keeps of a fit. The dicts are by pollutant, and the effects are per unit."""

    effects: dict[str, Effect]
    fractions: dict[str, float]
    nobs: int
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Batch:
    """``covariances`` are between the subgroups' effects, by cell and pollutant. ``days`` are
    those that all of the fits have, and are None if there is no fit."""

    number: int  # workers finish in any order
    city: Hashable
    fits: dict[tuple[Cell, Hashable], Fitted | TsExposureError]  # by cell and subgroup
    covariances: dict[tuple[Cell, str], pd.DataFrame]
    table_notes: dict[Hashable, list[str]]  # by subgroup
    columns: set[str]  # of the table, that the fits read
    days: Array | None


class _Series:
    """One subgroup's table. Its first model reads it and makes the design for the rest."""

    def __init__(self, plan: Plan, data: pd.DataFrame) -> None:
        self._plan, self._data = plan, data
        self._table: DailyTable | None = None
        self._design: Design | None = None
        self._last: tuple[object, Rows, ExposureFit] | None = None

    def fit(self, cell: Cell) -> DailyCountResults | TsExposureError:
        plan = self._plan
        try:
            self._table = table = self._table or DailyTable(self._data, plan.date)
            settings = plan.settings(cell, table.columns)
            layout = Layout(settings, table, design=self._design)
            self._design = layout.design
            exposure_fit = self._shared_exposure_fit(cell, layout, settings)
            model = DailyCountModel._on_layout(settings, self._data, layout)
            return model._fit(plan.cov_type, plan.cov_lags, exposure_fit)
        except TsExposureError as problem:
            return copy.copy(problem)  # without the traceback, which holds the arrays

    def _shared_exposure_fit(
        self, cell: Cell, layout: Layout, settings: Settings
    ) -> ExposureFit | None:
        """Models that differ only in their outcome come one after another, and as a rule have the
        same exposure model. The layout then takes the rows that it was fitted to."""
        if not settings.corrections or len(self._plan.counts) == 1:
            return None
        key = cell._replace(outcome=""), layout.count_terms, layout.blank.tobytes()
        if self._last is None or self._last[0] != key:
            exposure_fit = fit_exposure_model(layout, settings)
            assert exposure_fit is not None
            exposure_fit.keep_moves()
            self._last = key, layout.rows, exposure_fit
        _, layout.rows, exposure_fit = self._last
        return exposure_fit

    def kept(self, result: DailyCountResults) -> Fitted:
        """A shared table has notes on other fits' columns too, so those are kept apart."""
        names = result.model.exposures
        return Fitted(
            {name: result.effect(per=1, exposure=name) for name in names},
            result.error_fractions,
            result.nobs,
            [note for note in result.notes if note not in self.notes],
            result.warnings,
        )

    @property
    def columns(self) -> list[str]:
        return list(self._table.used) if self._table else []

    @property
    def notes(self) -> list[str]:
        """On the table itself."""
        return [*self._data.attrs.get("notes", []), *(self._table.notes if self._table else [])]


def fit_batch(plan: Plan, task: tuple[int, Hashable, pd.DataFrame, Sequence[Cell]]) -> Batch:
    number, city, data, cells = task
    series = {name: _Series(plan, part) for name, part in parts_of(data, plan.subgroup).items()}
    fits: dict[tuple[Cell, Hashable], Fitted | TsExposureError] = {}
    covariances, days = {}, []
    for cell in cells:
        results = {}
        for name, own in series.items():
            found = own.fit(cell)
            if isinstance(found, DailyCountResults):
                results[name] = found
                days.append(found._record.days)
            fits[cell, name] = own.kept(found) if isinstance(found, DailyCountResults) else found
        if len(results) == len(series) > 1:
            for exposure in cell.exposures:
                covariances[cell, exposure] = subgroup_covariance(results, exposure)
    common = reduce(np.intersect1d, days) if days and plan.same_days else None
    columns = {name for own in series.values() for name in own.columns}
    notes = {name: own.notes for name, own in series.items()}
    return Batch(number, city, fits, covariances, notes, columns, common)
