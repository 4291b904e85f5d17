"""A paper's table of outcomes by pollutants by lags by errors."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.comparison.batches import CityFits, fit_batch
from tsexposure.comparison.plan import Plan, held_to
from tsexposure.comparison.results import Comparison
from tsexposure.comparison.table import TableRuns
from tsexposure.core.arrays import Array
from tsexposure.errors import (
    DataError,
    OptionError,
    TsExposureError,
    TsExposureWarning,
    attempt,
    collected_warnings,
    listing,
)
from tsexposure.formula.table import require_frame, with_date_column
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.workers import Workers
from tsexposure.pooling.parts import Parts, once_a_day, readings_of
from tsexposure.present.effects import increment
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.response import USUAL_PER, Increment, Spread
from tsexposure.series.effects.rows import Increments
from tsexposure.series.model import fit_request
from tsexposure.series.results import DailyCountResults
from tsexposure.series.setup import arguments
from tsexposure.series.setup.layout import with_offset
from tsexposure.series.setup.settings import ErrorChange, Request, one_if_alike
from tsexposure.series.stacked.source import readings_in
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.term import Point

_BATCH = 20  # fits, which share one design


def compare(
    formula: str,
    data: pd.DataFrame,
    *,
    counts: str | Sequence[str] | None = None,
    exposures: str | Sequence[str],
    lags: arguments.LagArgument | Iterable[arguments.LagArgument] = 0,
    errors: ErrorChange | Iterable[ErrorChange] = 0,
    adjusted: bool = False,
    subgroup: str | None = None,
    by: str | None = None,
    within: str | None = None,
    same_days: bool = False,
    per: float | str | Mapping[str, float | str] | None = None,
    at: Point | Mapping[str, Point] | None = None,
    reference: Point | Mapping[str, Point] | None = None,
    level: float = 0.95,
    date: str = "date",
    shape: arguments.ShapeArgument = None,
    modifier: str | None = None,
    personal: PersonalExposure | float | str | None = None,
    offset: Any = None,
    strata: choices.Strata | None = None,
    missing: choices.Missing = "drop",
    error_correlation: arguments.CorrelationArgument = 0,
    series: str | Sequence[str] | None = None,
    family: choices.CountFamily = "quasi-poisson",
    lag_columns: str | None = None,
    smoothing: choices.Smoothing = "reml",
    cov_type: choices.CovType | None = None,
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
        Each is a number of days, a ``MeanLag``, or a ``DistributedLag`` for its cumulative effect;
        or a dict of those by pollutant.
    errors
        Each is an error fraction, where 0 is the uncorrected fit; a ``MonitorError``; or a dict of
        those by pollutant. All corrected rows use one estimator: they are calibrated if one of
        these asks for it, or with ``adjusted``, a ``shape`` or a ``modifier`` unless one says
        ``calibrate=False``.
    adjusted
        Whether to add each pollutant adjusted for each other. The two are corrected together,
        under ``error_correlation``.
    subgroup
        A column of groups of people, such as ages. Each is fitted by itself, and the result's
        ``differences`` tests whether their effects differ.
    by, within, pooling
        A column of cities, and one of their groups, such as countries. Each row is then the cities'
        pooled effect.
    same_days
        Whether to hold all rows to the days, and the cities, that every one of them can use.
    per, level
        The increment, which is a number, ``"iqr"``, or a dict of those by pollutant; and the
        intervals' level. A pollutant has one interquartile range, that of all its readings,
        but cities have none.
    at, reference
        The two levels that a shape's rows compare, or dicts of them by pollutant. For a curve they
        are by default the upper and the lower quartile of all the readings or, with ``by``, the
        medians of the cities' own.
    date, shape, modifier, personal, offset, strata, missing, series, family, lag_columns, smoothing
        As in ``DailyCountModel``; and ``cov_type`` is as in its ``fit``. ``cov_lags`` are
        Newey-West's lags. Each group of a modifier has a row of its own.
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
    data, offset = map(as_pandas, (data, offset))
    given = dict(locals())
    data = with_offset(require_frame(data), offset)
    if series is None or date in (*data.columns, data.index.name):  # sets need no dates
        data = with_date_column(data, date)
    if per is None:
        usual = {name: usual_per(data, name) for name in arguments.exposure_names(exposures)}
        given["per"] = one_if_alike(usual)
    plan = Plan.of(given, list(data.columns))
    increments, cities, stage = _increments(plan, data), Parts(data, by), plan.stage(data)
    plans = {name: plan.for_cities(Parts(part, by)) for name, part in Parts(data, subgroup).items()}
    fit = functools.partial(_fit_all, plans, increments, cities, Workers(jobs, scheduler, progress))
    held: dict[Hashable, Array] = {}
    fits = fit(held)
    # With strata, leaving out days can empty a stratum, and so call for another round.
    while same_days and (common := _fewer_days(fits)):
        held = common
        fits = fit(held)

    def refit(request: Request, name: Hashable, city: Hashable) -> DailyCountResults:
        table = held_to(cities[city], plan.model.date, held.get(city))
        return fit_request(request, Parts(table, subgroup)[name])

    runs = TableRuns(plans, fits, increments, stage, refit)
    with collected_warnings():  # each is in its row's note
        rows = runs.rows()
        differences = runs.differences(rows)
    if not any(row.fitted for row in rows):  # a fault of the formula or the table, not of a row
        runs.require_sound()
    used = {date, by, within, subgroup, *plan.counts, *plan.exposures}
    used = used.union(*(each.columns for each in fits.values()))
    kept = data[[name for name in data.columns if name in used]].copy()
    found = Comparison(plan, kept, held, rows, differences, runs.notes(), runs.account())
    for text in found.warnings:
        warnings.warn(text, TsExposureWarning, stacklevel=2)
    return found


def usual_per(data: pd.DataFrame, name: str) -> float:
    """Return 10 units, or 1 for an exposure that runs from 0 to 1."""
    readings = readings_of([data], name)
    return Spread.of(readings[0]).usual_per if readings else USUAL_PER


def _increments(plan: Plan, data: pd.DataFrame) -> Increments:
    """Return each pollutant's increment, which comes from all of its readings and not a fit's."""
    names = plan.exposures
    if isinstance(plan.per, Mapping) and set(plan.per) != set(names):
        raise OptionError(
            f"per= (--per) must name each of {listing(names, 12)}; found {listing(plan.per, 12)}."
        )
    asked = map(plan.each, ("per", "at", "reference"))
    increments = Increments(plan.per, plan.level)
    for each, per, at, reference in zip(plan.model.pollutants, *asked, strict=True):
        # A level that is given for all is for the pollutants that can use it.
        named = any(isinstance(v, Mapping) and each.name in v for v in (plan.at, plan.reference))
        shapes = [each.shape] if named else [p.shape for p in plan.model.pollutants]
        Increments(per, plan.level, at, reference).require_shapes(shapes)
        if plan.by and not each.shape._curved:
            increment(per, None)  # which refuses "iqr"
        if plan.by and each.by_percentiles:
            increments.fixed[each.name] = Increment.of_percentiles(at, reference)
            continue
        spread = Spread(np.nan)
        if isinstance(per, str) or not each.shape._straight:
            spread = _spread(plan, data, each.name)
        increments.fixed[each.name] = Increment.usual(each.shape, spread, per, at, reference)
    return increments


def _spread(plan: Plan, data: pd.DataFrame, name: str) -> Spread:
    spreads, problem = [], DataError(f"Column {name!r} has no readings.")
    for city in Parts(data, plan.by).values():
        values = attempt(functools.partial(readings_in, city, name, plan.model.lag_columns))
        if isinstance(values, TsExposureError):  # a city's own fit will say so too
            problem = DataError(str(values))
        elif not np.isnan(values).all():
            if plan.model.series:
                spreads.append(Spread.of(values))
                continue
            by_day = pd.Series(values, city[plan.model.date].to_numpy())
            spreads.append(Spread.of(once_a_day(by_day).to_numpy()))
    if not spreads:
        raise problem
    return Spread.of_cities(spreads)


def _fit_all(
    plans: Mapping[Hashable, Plan],
    increments: Increments,
    cities: Parts,
    workers: Workers,
    held: Mapping[Hashable, Array],
) -> dict[Hashable, CityFits]:
    # Each model's outcomes are fitted together, since they share its exposure model.
    plan = next(iter(plans.values()))
    cells = sorted(plan.cells, key=lambda cell: (cell.exposures, cell.lag, cell.error))
    batches = list(
        product(cities, (cells[at : at + _BATCH] for at in range(0, len(cells), _BATCH)))
    )
    finished = workers.map(
        functools.partial(fit_batch, plans, increments),
        ((held_to(cities[city], plan.model.date, held.get(city)), own) for city, own in batches),
        [len(own) for _, own in batches],
        "Models, on the same days" if held else "Models",
    )
    fits = {city: CityFits() for city in cities}
    for (city, _), found in zip(batches, finished, strict=True):
        fits[city].add(found)
    return fits


def _fewer_days(fits: Mapping[Hashable, CityFits]) -> dict[Hashable, Array]:
    """Return the days that all of each city's fits have; or nothing, if no fit has more."""
    common = {city: each.days for city, each in fits.items() if each.days is not None}
    if common and not any(len(days) for days in common.values()):
        raise DataError("No day is in every row, so same_days=True (--same-days) leaves none.")
    has_more = (
        isinstance(fit, Fitted) and fit.nobs > len(days)
        for city, days in common.items()
        for fit in fits[city].fits.values()
    )
    return common if any(has_more) else {}
