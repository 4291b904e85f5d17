"""Fitting a comparison's models to one city, a batch at a time, on one design."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tsexposure.comparison.differences import Correlations, subgroup_correlations
from tsexposure.comparison.plan import Cell, Plan
from tsexposure.core.arrays import Array
from tsexposure.errors import TsExposureError, attempt
from tsexposure.formula.design import Design
from tsexposure.formula.table import DailyTable
from tsexposure.pooling.parts import Parts
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import Increments
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.estimation import fit_exposure_model
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.setup.layout import Layout
from tsexposure.series.setup.selection import Rows
from tsexposure.series.setup.settings import Request


@dataclass
class CityFits:
    """What a table keeps of one city's fits. ``fits`` and ``table_notes`` go by subgroup."""

    fits: dict[tuple[Cell, Hashable], Fitted | TsExposureError] = field(default_factory=dict)
    correlations: dict[tuple[Cell, str, Hashable], Correlations] = field(default_factory=dict)
    table_notes: dict[Hashable, list[str]] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)  # of the table, that the fits read
    days: Array | None = None  # that all of the fits have, under same_days

    def hold_to(self, days: Array | None) -> None:
        if days is not None:
            self.days = days if self.days is None else np.intersect1d(self.days, days)

    def add(self, other: CityFits) -> None:
        self.fits |= other.fits
        self.correlations |= other.correlations
        self.columns |= other.columns
        self.hold_to(other.days)
        for subgroup, notes in other.table_notes.items():
            self.table_notes[subgroup] = [
                *dict.fromkeys(self.table_notes.get(subgroup, []) + notes)
            ]


class _SharedTable:
    """One subgroup's table. Its first model reads it, and makes the design for the rest."""

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data
        self._table: DailyTable | None = None
        self._design: Design | None = None
        self._stacked_columns: set[str] = set()
        self._last: tuple[object, Rows, ExposureFit | None] | None = None

    def fit(self, cell: Cell, request: Request) -> DailyCountResults:
        settings = request.settings
        settings.check()
        if settings.series:  # whose pieces are made for each fit
            model = DailyCountModel._of(settings, self._data, None)
            self._stacked_columns.update(model._columns)
            return model._fit(request.cov_type, request.cov_lags)
        self._table = self._table or DailyTable(self._data, settings.date)
        layout = Layout(settings, self._table, self._design)
        self._design = layout.design
        # Models that differ only in their outcome come one after another, and as a rule have the
        # same exposure model. The layout then takes the rows that it was fitted to.
        key = cell._replace(outcome=""), layout.count_terms, layout.blank.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, layout.rows, fit_exposure_model(layout, settings)
        _, layout.rows, exposure_fit = self._last
        model = DailyCountModel._of(settings, self._data, layout)
        return model._fit(request.cov_type, request.cov_lags, exposure_fit)

    @property
    def columns(self) -> list[str]:
        return list(self._table.used if self._table else self._stacked_columns)

    @property
    def notes(self) -> list[str]:
        """The notes on the table itself, which cover every fit's columns."""
        return [*self._data.attrs.get("notes", []), *(self._table.notes if self._table else [])]


def fit_batch(
    plans: Mapping[Hashable, Plan],
    increments: Increments,
    task: tuple[pd.DataFrame, Sequence[Cell]],
) -> CityFits:
    """Return the fits of some cells to one city's table. ``plans`` are by subgroup."""
    (data, cells), plan, found = task, next(iter(plans.values())), CityFits()
    tables = {name: _SharedTable(part) for name, part in Parts(data, plan.subgroup).items()}
    for cell in cells:
        results = {}
        for name, table in tables.items():
            result = attempt(functools.partial(table.fit, cell, plans[name].request(cell)))
            if isinstance(result, TsExposureError):
                found.fits[cell, name] = result
                continue
            results[name], record = result, result._record
            own_notes = [note for note in record.notes if note not in table.notes]
            found.fits[cell, name] = record.brief(notes=own_notes)
            found.hold_to(result._rows.days if plan.same_days else None)
        if len(results) == len(plans) > 1:
            by_effect = subgroup_correlations([results[name] for name in plans], increments)
            found.correlations |= {(cell, *which): each for which, each in by_effect.items()}
    found.columns = {name for table in tables.values() for name in table.columns}
    found.table_notes = {name: table.notes for name, table in tables.items()}
    return found
