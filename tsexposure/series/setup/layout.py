"""From a table to the arrays of a daily model."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.index import RowIndex
from tsexposure.core.penalty import Penalty
from tsexposure.core.solver import Fit
from tsexposure.core.threads import one_thread
from tsexposure.errors import DataError, FormulaError, OptionError
from tsexposure.formula.calendar import calendar_terms
from tsexposure.formula.design import (
    Design,
    Outcome,
    evaluate_column,
    quote,
    read_outcome,
    split_formula,
)
from tsexposure.formula.table import DailyTable, DataTable
from tsexposure.io.cells.columns import find_column
from tsexposure.series.error.levels import ExactLevel, Levels
from tsexposure.series.error.predictors import LaterDays, made_from_counts
from tsexposure.series.error.readings import ReadingsLayout
from tsexposure.series.setup.selection import Rows, Selection
from tsexposure.series.setup.settings import Settings
from tsexposure.series.setup.strata import stratum_labels
from tsexposure.series.terms.modifier import Modifier
from tsexposure.series.terms.personal import personal_factor
from tsexposure.series.terms.term import ExposureTerm

OFFSET_COLUMN = "(offset)"
SAME_DAYS_COLUMN = "(same days)"  # it is missing on the days that a comparison leaves out
_LARGEST_OFFSET = 50  # anything larger is not a logarithm


class Layout:
    """Reads the fitted table, and later reads new ones in the same way.

    ``names`` and ``terms`` are those of the confounders' columns. ``design`` is that of another
    model with these terms on this table.
    """

    tuned: Fit | None = None  # that chose any smoothness and theta, which every error shares

    def __init__(self, settings: Settings, table: DailyTable, design: Design | None = None) -> None:
        self._settings = settings
        self._lags = np.unique(np.concatenate([each.lag.lags for each in settings.pollutants]))
        response, terms, self.modifier, self.outcome = read_formula(settings, table)
        self.counts, count_columns = self.outcome.middle, self.outcome.columns
        self.design = design or Design(terms, table, np.zeros(len(table), dtype=bool))
        self.count_terms = self._count_terms(table, count_columns)
        self._shared = [term for term in self.design.sources if term not in self.count_terms]
        self._readings = [
            ReadingsLayout(each.name, each.assumed, self.design, self._shared, table)
            for each in settings.pollutants
        ]
        for design in (self.design, *(each.own_terms for each in self._readings)):
            if design:
                check_terms(design, response, self.outcome, settings.names, self.modifier)
        # Strata bring their own intercepts.
        self._first = 1 if settings.strata and self.design.has_intercept else 0
        self.names, self.terms = self.design.names[self._first :], self.design.terms[self._first :]
        self.rows = self.read(table)
        if settings.negative_binomial:
            require_exact(self.outcome)
        if self.design.smooths:
            self._learn_smooths(table)
        # Other models may share the table, and read other columns.
        own = [each.own_terms.columns for each in self._readings if each.own_terms]
        self.columns = count_columns.union(settings.names, self.design.columns, *own)

    def _learn_smooths(self, table: DailyTable) -> None:
        """A smooth's basis comes from the rows of the uncorrected fit, as in R's mgcv."""
        if not (self.design.has_intercept or self._settings.strata):
            raise FormulaError("A formula with s() needs its intercept.")
        if any(each.penalised for each in self.design.smooths.values()):
            require_exact(self.outcome, "A penalised smooth", "Give each s() fx=TRUE")
        selection = self.as_read()[0]
        selection.require_days()
        self.design = self.design.on_rows(selection.kept)
        self.rows = self.read(table)

    def as_read(self) -> tuple[Selection, Levels]:
        """Return the days of a fit that takes the readings as true, and those levels."""
        levels = exact_levels(self.rows)
        return Selection(self.rows, self.exposure_terms, levels, self.outcome.low), levels

    @property
    def penalty(self) -> Penalty | None:
        """The smooths' penalty, on the columns of the ``rows``."""
        each = self.design.smooths.items()
        parts = [own.roughness(self.design.positions([term]) - self._first) for term, own in each]
        return Penalty(tuple(parts)) if parts else None

    def _count_terms(self, table: DailyTable, count_columns: set[str]) -> list[str]:
        made = count_columns | {
            name
            for name in self.design.columns
            if made_from_counts(table, name, self.counts, int(self._lags[-1]))
        }
        return [term for term, sources in self.design.sources.items() if sources & made]

    @cached_property
    def exposure_terms(self) -> tuple[ExposureTerm, ...]:
        """The exposure's terms. Knots come from all of the table's readings."""
        settings, found = self._settings, []
        for each, readings in zip(settings.pollutants, self.rows.readings, strict=True):
            check_variation(readings.name, readings.values)
            groups = self.modifier.groups if self.modifier else (None,)
            personal = settings.personal is not None
            term = ExposureTerm(
                each.name, each.lag, personal, each.shape, settings.modifier, groups
            )
            found.append(term.learn(readings.values))
        return tuple(found)

    def threads(self) -> AbstractContextManager[None]:
        """Return the limit on threads that suits a fit of this size."""
        exposure = sum(term.places.size for term in self.exposure_terms)
        return one_thread(len(self.counts), len(self.rows.confounders.values.dense_at) + exposure)

    @property
    def blank(self) -> Array:
        """The rows with neither a count nor a reading. Beyond these and the ``count_terms``, the
        exposure model does not depend on the counts."""
        values = [self.counts, *(each.values for each in self.rows.readings)]
        return np.logical_and.reduce(np.isnan(values))

    @cached_property
    def later_days(self) -> LaterDays | None:
        """What the lags add to the exposure model, if anything."""
        if not self._lags[-1]:
            return None
        # The trend, season and weekday of a later day add nothing to those of the same day.
        terms = set(self._shared) - self._calendar_terms()
        later = LaterDays(self.design, terms, self.rows.table, self._lags, self.blank)
        return later if later.needed else None

    def _calendar_terms(self) -> set[str]:
        return calendar_terms(self.design, self.rows.table, self.design.matrix.complete)

    def read(self, table: DailyTable, sites: Any = None) -> Rows:
        """Return a table's rows. ``sites`` are for a new table's readings, in place of the error's
        own."""
        settings, matrix = self._settings, self.design.apply(table)
        columns = matrix.values.select(np.arange(self._first, matrix.values.width))
        strata = stratum_labels(settings.strata, table) if settings.strata else None
        held = np.ones(len(table), dtype=bool)
        if SAME_DAYS_COLUMN in table.columns:
            held = ~np.isnan(table.numbers(SAME_DAYS_COLUMN))
        by_name = isinstance(sites, Mapping) and set(sites) <= set(settings.names)
        return Rows(
            table=table,
            confounders=replace(matrix, values=columns),
            readings=tuple(
                each.read(table, matrix, strata, sites.get(each.name) if by_name else sites)
                for each in self._readings
            ),
            groups=self.modifier.codes(table) if self.modifier else np.zeros(len(table), dtype=int),
            offset=offset_of(settings.offset, table),
            index=RowIndex.of_one_series(table.days, strata, table.step),
            held=held,
            personal=personal_factor(settings.personal, table) if settings.personal else None,
        )


def exact_levels(rows: Rows) -> Levels:
    return Levels(tuple(ExactLevel(rows.table.spread(each.values)) for each in rows.readings))


def require_exact(
    outcome: Outcome, what: str = "The negative binomial", remedy: str = "Use the default family"
) -> None:
    if (outcome.high > outcome.low).any():
        raise OptionError(f"{what} is not offered for suppressed counts. {remedy}.")


def with_offset(data: pd.DataFrame, offset: Any) -> pd.DataFrame:
    """Return the data with any offset array as a column. A Series is matched by its index."""
    if isinstance(offset, str | None):
        return data
    try:
        return data.assign(**{OFFSET_COLUMN: offset})
    except (ValueError, TypeError):
        raise OptionError(
            f"offset must be a column's name, or one value for each of the {len(data):,} rows."
        ) from None


def read_formula(settings: Settings, table: DataTable) -> tuple[str, str, Modifier | None, Outcome]:
    """Return the formula's two sides, with any modifier's main effect on the right; the modifier;
    and the counts."""
    for name in settings.names:
        if table.lag_columns is None:
            find_column(table.columns, name)
    response, terms = split_formula(settings.formula)
    if not response:
        raise FormulaError(
            f"The formula needs the counts on its left, as in 'admissions ~ {terms or 1}'."
        )
    outcome = read_outcome(response, table, terms, settings.names)
    for name in outcome.columns.intersection(settings.names):
        raise OptionError(f"{name!r} cannot be both the counts and the exposure.")
    modifier = None if settings.modifier is None else Modifier(settings.modifier, table)
    return response, f"{terms or 1} + {modifier.term}" if modifier else terms, modifier, outcome


def check_terms(
    design: Design, response: str, outcome: Outcome, names: list[str], modifier: Modifier | None
) -> None:
    of_modifier = design.sources.get(modifier.term, set()) if modifier else set()
    if modifier and "lag" not in modifier.term and of_modifier & outcome.columns:
        raise FormulaError(
            "A modifier cannot be made from the day's own count, which is the outcome."
        )
    if response in design.terms or quote(response) in design.terms:
        raise FormulaError(f"The counts, {response}, cannot be among their own terms.")
    for name in names:
        terms = [term for term, sources in design.sources.items() if name in sources]
        if modifier and modifier.term in terms:
            raise FormulaError(
                f"The exposure {name!r} cannot be a modifier too, since its error would put days "
                "in the wrong group. For an effect that changes with its level, give shape= "
                "(--shape)."
            )
        if terms:
            remedies = dict.fromkeys(
                _instead_of(term, name, design.sources[term]) for term in terms
            )
            raise FormulaError(
                f"The exposure {name!r} must not be among the terms: the model adds it. "
                + " ".join(remedies).strip()
            )


def _instead_of(term: str, name: str, sources: set[str]) -> str:
    """Return the argument that does what a term of the exposure was meant to do."""
    curve = "For a curve, give shape=tx.Spline(3) or tx.Threshold(40) (--shape)."
    lags = "Give its lags with lag= (--lag)."
    if term == quote(name):
        return "Leave it out of the formula."
    if len(sources) > 1:
        return "For its effect in groups of days, give modifier= (--modifier)."
    if term.startswith("crossbasis("):
        return f"{curve} {lags}"
    return lags if term.startswith(("lag(", "lag_mean(")) else curve


def check_variation(name: str, readings: Array) -> None:
    low, high = np.fmin.reduce(readings), np.fmax.reduce(readings)
    if np.isnan(low):
        raise DataError(f"Column {name!r} has no readings.")
    if low == high:
        raise DataError(
            f"The exposure {name!r} is constant ({low:g}), so its effect cannot be estimated."
        )


def offset_of(code: str | None, table: DataTable) -> Array:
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
