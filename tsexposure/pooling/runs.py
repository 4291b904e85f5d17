"""Pooling the runs of a table, which turns its cities' rows into pooled rows."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, check_choice, listing
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.workers import Workers
from tsexposure.pooling.cities import failure_notes, fit_cities, fit_many, read_cities, warn_of
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.groups import groups_in
from tsexposure.pooling.pool import SecondStage, pool_fitted
from tsexposure.pooling.results import PooledResults
from tsexposure.present.effects import increment
from tsexposure.series.effects.response import Response
from tsexposure.series.effects.rows import EffectRow, Increments, sensitivity_table
from tsexposure.series.runs import Run, require_sound, table_rows, under_errors
from tsexposure.series.setup import arguments
from tsexposure.series.setup.settings import ErrorChange, Request
from tsexposure.series.terms.term import Point


@dataclass(frozen=True)
class PooledRun(Run):
    """A run with a pooling for each pollutant and group. The ``missing`` cities are in none."""

    pools: Sequence[PooledResults] = ()
    missing: tuple[Hashable, ...] = ()
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def responses(self) -> list[Response]:
        return [pooled._response() for pooled in self.pools]

    @property
    def own_notes(self) -> list[str]:
        """The poolings' notes, but for those that a row or a failed city has."""
        elsewhere = {*self.warnings, *failure_notes(self.failures)}
        notes = dict.fromkeys(note for pooled in self.pools for note in pooled.notes)
        return [note for note in notes if note not in elsewhere]

    def rows(self, increments: Increments) -> list[EffectRow]:
        increments.require_shapes(each.shape for each in self.request.settings.pollutants)
        rows = []
        for pooled, response in zip(self.pools, self.responses, strict=True):
            cities, notes = tuple(pooled._cities), list(self.warnings)
            if lacking := [city for city in self.fits if city not in cities]:
                notes.append(
                    f"A group's rows leave out {listing(lacking)}, which had no days in it."
                )
            row = self._row(response, [self.fits[city] for city in cities], notes, increments)
            rows.append(replace(row, cities=cities, missing=self.missing, i2=pooled.i2))
        return rows


def pool_runs(
    stage: SecondStage,
    runs: Sequence[Run],
    cities: Collection[Hashable] | None = None,
    whose: str = "Every row",
) -> list[Run]:
    """Return the runs, each pooled over these cities, by default those that all of them have.

    Otherwise rows would differ by their cities, and that would pass for the correction's doing.
    ``whose`` opens the warning on the cities that are left out.
    """
    cities = common_cities(runs) if cities is None else cities
    return [_pool(stage, run, cities, whose) if stage.by and run.fits else run for run in runs]


def _pool(stage: SecondStage, run: Run, cities: Collection[Hashable], whose: str) -> Run:
    fits = {city: each for city, each in run.fits.items() if city in cities}
    if not fits:
        problem = DataError("No city was fitted in all of the rows that are compared.")
        return replace(run, fits={}, results={}, problem=problem)
    missing = tuple(city for city in (*run.fits, *run.failures) if city not in fits)
    warnings = []
    if missing:
        warnings.append(
            f"{whose} leaves out {listing(sorted(missing, key=str), 20)}, which could not be "
            "fitted in all of the rows that are compared."
        )
    notes = failure_notes(run.failures) + warnings
    groups = dict.fromkeys(group for each in fits.values() for group in each.groups)
    try:
        pools = [
            pool_fitted(fits, stage, name, group, notes, run.whole)
            for name in run.request.settings.names
            for group in groups or [None]
        ]
    except DataError as problem:  # such as cities so few that they are all in one group
        return replace(run, fits={}, results={}, problem=problem)
    warnings += dict.fromkeys(text for pooled in pools for text in pooled.warnings)
    if warned := [city for city, each in fits.items() if each.warnings]:
        warnings.append(f"There is a warning on the fit of {listing(warned)}.")
    results = {city: each for city, each in run.results.items() if city in fits}
    return PooledRun(
        run.request, fits, run.failures, results, None, run.error, run.refit, pools, missing,
        warnings,
    )  # fmt: skip


def common_cities(runs: Iterable[Run]) -> set[Hashable]:
    """Return the cities that every run has, but for runs that have none."""
    fitted = [set(run.fits) for run in runs if run.fits]
    return set.intersection(*fitted) if fitted else set()


def fit_errors(
    request: Request, changes: Any, tables: Mapping[Hashable, pd.DataFrame], workers: Workers
) -> list[Run]:
    """Return a run of the cities under each of the changes that ``with_error`` takes."""
    return under_errors(
        request, changes, lambda each: fit_cities(dict.fromkeys(tables, each), tables, workers)
    )


def pooled_sensitivity(
    formula: str,
    data: pd.DataFrame,
    fractions: Iterable[ErrorChange] = (0, 0.02, 0.1, 0.2),
    *,
    per: float | None = None,
    level: float = 0.95,
    method: choices.Pooling = "reml",
    error: arguments.ErrorArgument = None,
    at: Point | None = None,
    reference: Point | None = None,
    moderators: Any = None,
    within: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Return the cities' pooled effect under each error fraction, one row each.

    The table is that of ``DailyCountModel.sensitivity``, with the number of ``cities`` and their
    ``i2``. ``options`` are those of ``fit_many``, such as ``by`` and ``exposure``, and ``method``,
    ``moderators`` and ``within`` are those of ``pool``; the last may also name a column. A fraction
    keeps the other settings of ``error``, which is the same for all cities. A city that cannot be
    fitted in one row is left out of all.
    """
    data, moderators, within = map(as_pandas, (data, moderators, within))
    increments = Increments(None if per is None else increment(per, None), level, at, reference)
    check_choice("method", method, METHODS)
    given = inspect.signature(fit_many).bind(formula, data, error=error, **options)
    given.apply_defaults()
    request, tables = read_cities(given.arguments)
    increments.require_shapes(each.shape for each in request.settings.pollutants)
    if isinstance(within, str):
        within = groups_in(data, options["by"], within)
    workers = Workers(*(given.arguments[name] for name in ("jobs", "scheduler", "progress")))
    runs = fit_errors(request, fractions, tables, workers)
    for run in runs:
        if run.fits:
            warn_of(run)
    require_sound(pooled := pool_runs(SecondStage(options["by"], method, moderators, within), runs))
    return sensitivity_table(table_rows(pooled, increments), after=["cities", "i2"])
