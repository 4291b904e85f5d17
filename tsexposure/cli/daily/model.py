"""From the options of ``fit`` or ``compare`` to a model's formula, lags, errors and the rest."""

from __future__ import annotations

import re
from itertools import combinations
from typing import Any

from tsexposure.cli import names
from tsexposure.cli.daily.inputs import Inputs
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.daily.parsing import parse_lag
from tsexposure.cli.options import number, numbers
from tsexposure.errors import OptionError, check_number, listing
from tsexposure.exposure.city import CitySeries
from tsexposure.series.error.labels import Errors
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.setup.arguments import DF_PER_YEAR, default_formula
from tsexposure.series.setup.strata import CALENDAR_STRATA
from tsexposure.series.terms.lags import DistributedLag, MeanLag


def model_arguments(options: DailyOptions, given: Inputs) -> dict[str, Any]:
    """Return the model's arguments that both commands take in the same way."""
    columns, personal = given.columns, options.ambient_fraction
    is_number = personal and re.fullmatch(r"[-+\d.e]+", personal)
    return {
        "date": given.date,
        "modifier": options.modifier and names.column_or_term(columns, options.modifier),
        "personal": personal
        and (number(personal) if is_number else names.column(columns, personal)),
        "offset": options.offset and names.terms(columns, options.offset),
        "strata": _strata(options, columns),
        "series": given.series or None,
        "family": options.family
        or ("poisson" if options.events and given.series else "quasi-poisson"),
        "smoothing": options.smoothing,
        "lag_columns": options.lag_columns,
        "missing": options.missing,
        "error_correlation": _error_correlation(options, given),
    }


def _strata(options: DailyOptions, columns: list[str]) -> str | None:
    given = options.strata
    if given and given not in CALENDAR_STRATA and names.has(columns, given):
        return names.column(columns, given)
    return given


def lag_of(text: str, options: DailyOptions) -> MeanLag | DistributedLag:
    lag = parse_lag(text)
    ties: dict[str, Any] = {
        "df": options.lag_df,
        "knots": numbers(options.lag_knots, "--lag-knots"),
        "degree": options.lag_degree,
        "breaks": numbers(options.lag_breaks, "--lag-breaks"),
    }
    if options.distributed or any(each is not None for each in ties.values()):
        return DistributedLag(lag.first, lag.last, **ties)
    return lag


def formula_of(options: DailyOptions, given: Inputs, count: str | None) -> str:
    columns, date = given.columns, given.date
    if options.formula or not count:
        return names.formula(columns, count, options.formula, options.adjust or [])
    df = DF_PER_YEAR if options.df_per_year is None else options.df_per_year
    return default_formula(
        names.column(columns, count),
        date=date,
        df_per_year=check_number("--df-per-year", df, at_least=0),
        adjust=[names.terms(columns, each) for each in options.adjust or ()],
        strata=given.series[0] if given.sets and options.df_per_year is None else options.strata,
    )


def _measured(flag: str, exposures: list[str], cities: dict[str, CitySeries]) -> None:
    if lacking := [name for name in exposures if name not in cities]:
        raise OptionError(
            f"{flag} monitors needs the sites' readings of {listing(lacking)}; give --monitors."
        )


def _error_correlation(
    options: DailyOptions, given: Inputs
) -> float | dict[tuple[str, str], float]:
    exposures, cities = given.exposures, given.monitors
    text = options.error_correlation or "0"
    if text.lower() != "monitors":
        return number(text, "--error-correlation takes one number, such as 0.3, or 'monitors'")
    _measured("--error-correlation", exposures, cities)
    pairs = combinations(exposures, 2)
    return {(one, other): cities[one].error_correlation(cities[other]) for one, other in pairs}


def errors_to_try(options: DailyOptions, given: Inputs) -> list[Errors]:
    """Return each error that the options name, after none."""
    columns, exposures, cities = given.columns, given.exposures, given.monitors
    shared: dict[str, Any] = {
        "correlation": options.correlation,
        "scale": options.error_scale,
        "calibrate": options.calibrate,
    }
    if options.predictors:
        shared["predictors"] = [names.terms(columns, each) for each in options.predictors]
    if options.error_autocorrelation is not None:
        shared["autocorrelation"] = options.error_autocorrelation
    errors: list[Errors] = [dict.fromkeys(exposures, MonitorError(0, **shared))]
    if options.places or options.validation:
        wanted = given.held_out and "0" not in (options.error_fraction or ())
        return (
            [*errors, {name: given.held_out.get(name) for name in exposures}] if wanted else errors
        )
    for text in options.error_fraction or ():
        if text.lower() == "monitors":
            _measured("--error-fraction", exposures, cities)
            errors.append({name: cities[name].error(**shared) for name in exposures})
        else:
            problem = "--error-fraction takes one number, such as 0.1, or 'monitors'"
            errors.append(dict.fromkeys(exposures, MonitorError(number(text, problem), **shared)))
    for variance in options.error_variance or ():
        check_number("--error-variance", variance, above=0)
        errors.append(dict.fromkeys(exposures, MonitorError(variance=variance, **shared)))
    return [error for index, error in enumerate(errors) if error not in errors[:index]]
