"""A paper's table of outcomes by pollutants by lags by errors."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.comparison import plan as plans
from tsexposure.comparison.batches import Batch, Fitted, fit_batch
from tsexposure.comparison.results import Comparison
from tsexposure.comparison.rows import Fits
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import (
    DataError,
    ErrorFractionError,
    OptionError,
    TsExposureWarning,
    check_choice,
    listing,
)
from tsexposure.formula.table import Table, with_date_column
from tsexposure.io.cells.columns import find_column
from tsexposure.parallel.workers import map_unordered, progress_bar, worker_count
from tsexposure.pooling.coefficients import METHODS, few_cities_notes
from tsexposure.pooling.parts import parts_of, rows_by
from tsexposure.present.effects import critical_value, increment, interquartile_range
from tsexposure.series.setup import arguments

_BATCH = 20  # fits, which share one design
Cities = Mapping[Hashable, pd.DataFrame]


def compare(
    formula: str,
    data: pd.DataFrame,
    *,
    counts: str | Sequence[str] | None = None,
    exposures: str | Sequence[str],
    lags: arguments.Lag | Iterable[arguments.Lag] = 0,
    errors: arguments.ErrorChange | Iterable[arguments.ErrorChange] = 0,
    adjusted: bool = False,
    subgroup: str | None = None,
    by: str | None = None,
    same_days: bool = False,
    per: float | str | Mapping[str, float | str] = 10,
    level: float = 0.95,
    date: str = "date",
    offset: str | None = None,
    strata: choices.Strata | None = None,
    missing: choices.Missing = "drop",
    error_correlation: arguments.CorrelationArgument = 0,
    cov_type: choices.CovType = "weave",
    cov_lags: int | None = None,
    pooling: choices.Pooling = "reml",
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit every outcome on every pollutant, at every lag and under every error.

    Parameters
    ----------
    formula
        The confounders, such as ``"~ ns(date, per_year=7) + weekday(date)"``.
    data
        One row a day; or with ``by`` and ``subgroup``, one row a day for each of those.
    counts, exposures
        The columns of counts, and of pollutants. Each pollutant has a model of its own.
    lags
        Each is a number of days, a ``MeanLag``, or a ``DistributedLag`` for its cumulative effect.
    errors
        Each is an error fraction, where 0 is the uncorrected fit; a ``MonitorError``; or a dict of
        those by pollutant. All corrected rows use one estimator: they are calibrated if one of
        these asks for it, or with ``adjusted`` unless one says ``calibrate=False``.
    adjusted
        Whether to add each pollutant adjusted for each other. The two have the same lags, and are
        corrected together under ``error_correlation``.
    subgroup
        A column of groups of people, such as ages. Each is fitted by itself, and the result's
        ``differences`` tests whether their effects differ.
    by, pooling
        A column of cities. Each row is then the cities' pooled effect.
    same_days
        Whether to hold all rows to the days, and the cities, that every one of them can use.
    per, level
        The increment, which is a number, ``"iqr"``, or a dict of those by pollutant; and the
        intervals' level. A pollutant has one interquartile range, that of all its readings.
    date, offset, strata, missing, cov_type
        As in ``DailyCountModel`` and its ``fit``. ``cov_lags`` are Newey-West's lags.
    jobs, scheduler, progress
        The number of local workers, or a Dask scheduler's address; and whether to show a progress
        bar, which by default only a terminal gets.

    Returns
    -------
    Comparison
        Its ``table`` has one row an effect. A fit that fails is a row without numbers, and with
        its reason in ``note``.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1500, baseline=40, correlation="ar", co_pollutant=0.5, seed=1)
    >>> found = tx.compare(
    ...     "~ ns(date, per_year=4) + weekday(date)", data, counts="asthma",
    ...     exposures=["pm10", "no2"], lags=[0, tx.MeanLag(0, 1)], errors=[0, 0.1],
    ... )
    >>> found.table[["exposure", "lags", "error_fraction", "percent"]].round(1)
      exposure              lags  error_fraction  percent
    0     pm10             lag 0             0.0      2.8
    1     pm10             lag 0             0.1      3.1
    2     pm10  mean of lags 0-1             0.0      3.0
    3     pm10  mean of lags 0-1             0.1      3.3
    4      no2             lag 0             0.0      1.9
    5      no2             lag 0             0.1      2.1
    6      no2  mean of lags 0-1             0.0      1.9
    7      no2  mean of lags 0-1             0.1      2.1
    """
    check_cov_type(cov_type, cov_lags)
    check_choice("pooling", pooling, METHODS)
    critical_value(level)
    if not isinstance(offset, str | None):
        raise OptionError("In a comparison, offset must be a column or an expression.")
    data = with_date_column(data, date)
    names = [find_column(data.columns, name) for name in arguments.exposure_names(exposures)]
    if adjusted and len(names) < 2:
        raise OptionError("adjusted=True (--adjusted) needs two or more pollutants.")
    if error_correlation and not adjusted:
        raise OptionError("error_correlation is for the rows of adjusted=True (--adjusted).")
    if subgroup is not None and subgroup == by:
        raise OptionError(f"{by!r} cannot hold both the cities and the subgroups.")
    terms, outcomes = plans.outcomes(formula, counts, list(data.columns))
    plan = plans.Plan(
        formula=terms, counts=outcomes, exposures=names, lags=plans.lag_list(lags),
        errors=plans.error_list(errors, names, adjusted=adjusted), adjusted=bool(adjusted),
        subgroup=subgroup, by=by, same_days=bool(same_days),
        per=dict(per) if isinstance(per, Mapping) else per, level=level, date=date, offset=offset,
        strata=strata, missing=missing, cov_type=cov_type, cov_lags=cov_lags, pooling=pooling,
        error_correlation=arguments.error_correlation(error_correlation, names),
    )  # fmt: skip
    increments, cities = _increments(plan, data), parts_of(data, by)
    subgroups: list[Hashable] = [""] if subgroup is None else list(rows_by(data, subgroup))

    run = functools.partial(_fit_all, plan, cities, worker_count(jobs), scheduler, progress)
    held: dict[Hashable, Array] = {}
    batches = run(held)
    # With strata, leaving out days can empty a stratum, and so call for another round.
    while same_days and (common := _fewer_days(batches)):
        held = common
        batches = run(held)

    fits = Fits(plan, list(cities), subgroups, batches)
    rows = fits.rows(increments)
    if not any(row["nobs"] for row in rows):  # a fault of the formula or the table, not of a row
        for problem in fits.problems():
            if not isinstance(problem, ErrorFractionError):
                raise problem
    notes = [*_about(plan, len(cities)), *fits.notes()]
    used = {date, by, subgroup, *outcomes, *names}.union(*(batch.columns for batch in batches))
    kept = data[[name for name in data.columns if name in used]].copy()
    found = Comparison(plan, kept, held, rows, fits.differences(rows), notes)
    for text in found.warnings:
        warnings.warn(text, TsExposureWarning, stacklevel=2)
    return found


def _increments(plan: plans.Plan, data: pd.DataFrame) -> dict[str, float]:
    def iqr(name: str) -> float:
        values = pd.Series(Table(data).numbers(name, "exposure"))
        once_a_day = values.groupby(data[plan.date].to_numpy()).first()  # subgroups repeat them
        return interquartile_range(once_a_day.to_numpy()) if values.notna().any() else np.nan

    given = plan.per if isinstance(plan.per, dict) else dict.fromkeys(plan.exposures, plan.per)
    if set(given) != set(plan.exposures):
        raise OptionError(
            f"per= (--per) must name each of {listing(plan.exposures, 12)}; found "
            f"{listing(given, 12)}."
        )
    return {
        name: increment(per, None if plan.by else functools.partial(iqr, name))
        for name, per in given.items()
    }


def _fit_all(
    plan: plans.Plan,
    cities: Cities,
    workers: int,
    scheduler: str | None,
    progress: bool | None,
    held: Mapping[Hashable, Array],
) -> list[Batch]:
    # Each model's outcomes are fitted together, since they share its exposure model.
    cells = sorted(plan.cells, key=lambda cell: (cell.exposures, cell.lag, cell.error))
    chunks = [cells[start : start + _BATCH] for start in range(0, len(cells), _BATCH)]
    tasks = (
        (number, city, plans.held_to(cities[city], plan.date, held.get(city)), chunk)
        for number, (city, chunk) in enumerate(product(cities, chunks))
    )
    workers = min(workers, len(cities) * len(chunks))
    finished = map_unordered(functools.partial(fit_batch, plan), tasks, workers, scheduler)
    label, batches = "Models, on the same days" if held else "Models", []
    bar = progress_bar(label, len(cities) * len(cells), 0, progress)
    with bar as advance, contextlib.closing(finished):
        for batch in finished:
            batches.append(batch)
            advance(len(chunks[batch.number % len(chunks)]))
    return sorted(batches, key=lambda batch: batch.number)


def _fewer_days(batches: list[Batch]) -> dict[Hashable, Array]:
    """The days that all of each city's fits have; or nothing, if no fit has more than those."""
    common: dict[Hashable, Array] = {}
    for batch in batches:
        if batch.days is not None:
            common[batch.city] = np.intersect1d(common.get(batch.city, batch.days), batch.days)
    if common and not any(len(days) for days in common.values()):
        raise DataError("No day is in every row, so same_days=True (--same-days) leaves none.")
    has_more = (
        isinstance(fit, Fitted) and fit.nobs > len(common[batch.city])
        for batch in batches
        for fit in batch.fits.values()
    )
    return common if any(has_more) else {}


def _about(plan: plans.Plan, cities: int) -> list[str]:
    notes = few_cities_notes(cities, plan.pooling) if plan.by else []
    if plan.adjusted and plan.calibrated:
        notes.append(
            "Every corrected row is calibrated, as those of two pollutants must be, so that the "
            "rows compare."
        )
    return notes
