"""``tsexposure fit``: from options and files to a model's arguments."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily import parse_lag, read_days
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import number, numbers
from tsexposure.errors import OptionError, check_choice, check_number, listing
from tsexposure.formula.design import split_formula
from tsexposure.io.daily import count_events
from tsexposure.io.monitors.reader import read_monitors
from tsexposure.io.monitors.vocabulary import is_pollutant, pollutant_name
from tsexposure.series.error.city import CitySeries, combine_monitors
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.scales import SCALES
from tsexposure.series.prepare import DF_PER_YEAR, default_formula, join_readings
from tsexposure.series.terms.lags import DistributedLag, MeanLag


@dataclass(frozen=True)
class Analysis:
    formula: str
    data: pd.DataFrame
    arguments: dict[str, Any]  # for DailyCountModel and fit_many alike
    errors: list[MonitorError]  # the first is zero
    by: str | None
    unit: str | None


def prepare(options: FitOptions) -> Analysis:
    lag = _lag(options)
    _check(options)
    reading = options.reading() | {"footer": options.footer}
    data, date = read_days(options.file, options.date, reading)
    by = options.by and names.column(list(data.columns), options.by)
    count = options.count
    if options.events:
        count = count or (split_formula(options.formula)[0] if options.formula else "count")
        data = count_events(data, date=date, count=count, by=by)

    city, exposure = None, options.exposure
    if options.monitors:
        pollutant = options.pollutant
        if exposure and is_pollutant(exposure):
            if pollutant and pollutant_name(pollutant) != pollutant_name(exposure):
                raise OptionError(f"--exposure says {exposure}, but --pollutant says {pollutant}.")
            pollutant = exposure
        readings = read_monitors(options.monitors, pollutant=pollutant, sites=options.site or ())
        city = combine_monitors(readings, scale=options.error_scale)
        exposure = exposure or city.pollutant or "value"
        if names.has(data.columns, exposure):
            data.attrs["notes"].append(
                f"The file's own column {exposure!r} is not the exposure; the monitors' series is."
            )
            exposure = f"{exposure} (monitors)"
        data = join_readings(data, city, date=date, name=exposure, lag=lag)

    columns = list(data.columns)
    personal: Any = options.ambient_fraction
    if personal is not None:
        personal = (
            number(personal)
            if re.fullmatch(r"[-+\d.e]+", personal)
            else names.column(columns, personal)
        )
    arguments = {
        "exposure": names.column(columns, exposure or ""),
        "date": date,
        "lag": lag,
        "offset": options.offset and names.terms(columns, options.offset),
        "strata": options.strata,
        "personal": personal,
        "missing": options.missing,
    }
    formula = _formula(options, columns, count, date)
    return Analysis(
        formula, data, arguments, _errors(options, columns, city), by, city.unit if city else None
    )


def _check(options: FitOptions) -> None:
    """Refuse options that are incomplete, or that would be ignored."""
    if not (options.count or options.formula or options.events):
        raise OptionError("Name the column of counts with --count, or give --formula.")
    if not (options.exposure or options.monitors):
        raise OptionError(
            "Name the column of readings with --exposure, or give a download with --monitors."
        )
    if (options.pollutant or options.site) and not options.monitors:
        raise OptionError("--pollutant and --site choose from a download; give it with --monitors.")
    if options.monitors and options.by:
        raise OptionError("--monitors makes one city's series, so it cannot go with --by.")
    if options.df_per_year is not None and (options.formula or options.strata):
        raise OptionError(
            "--df-per-year sets the trend that --count builds; --formula and --strata have none."
        )
    check_choice("--error-scale", options.error_scale, SCALES)
    about_error = {
        "--predictors": options.predictors,
        "--error-autocorrelation": options.error_autocorrelation,
        "--missing impute": options.missing == "impute",
        "--error-scale": options.error_scale != "log" and not options.monitors,
        "--calibrate": options.calibrate,
    }
    given = [flag for flag, value in about_error.items() if value]
    if given and not (options.error_fraction or options.error_variance):
        raise OptionError(
            f"Options of the correction ({listing(given)}) need --error-fraction or "
            "--error-variance."
        )
    if options.scheduler and not options.by:
        raise OptionError("--scheduler spreads cities over a cluster, so it needs --by.")


def parse_per(text: str) -> float | str:
    if text.lower() == "iqr":
        return "iqr"
    return check_number("--per", number(text, "--per takes a number or 'iqr'"), above=0)


def _lag(options: FitOptions) -> MeanLag | DistributedLag:
    lag = parse_lag(options.lag)
    ties: dict[str, Any] = {
        "df": options.lag_df,
        "knots": numbers(options.lag_knots, "--lag-knots"),
        "degree": options.lag_degree,
        "breaks": numbers(options.lag_breaks, "--lag-breaks"),
    }
    if options.distributed or any(each is not None for each in ties.values()):
        return DistributedLag(lag.first, lag.last, **ties)
    return lag


def _formula(options: FitOptions, columns: list[str], count: str | None, date: str) -> str:
    if options.formula or not count:
        return names.formula(columns, count, options.formula, options.adjust or [])
    df = DF_PER_YEAR if options.df_per_year is None else options.df_per_year
    return default_formula(
        names.column(columns, count),
        date=date,
        df_per_year=check_number("--df-per-year", df, at_least=0),
        adjust=[names.terms(columns, each) for each in options.adjust or ()],
        strata=options.strata,
    )


def _errors(options: FitOptions, columns: list[str], city: CitySeries | None) -> list[MonitorError]:
    shared: dict[str, Any] = {
        "correlation": options.correlation,
        "scale": options.error_scale,
        "calibrate": options.calibrate,
    }
    if options.predictors:
        shared["predictors"] = [names.terms(columns, each) for each in options.predictors]
    if options.error_autocorrelation is not None:
        shared["autocorrelation"] = options.error_autocorrelation
    errors = [MonitorError(0, **shared)]
    for text in options.error_fraction or ():
        if text.lower() != "monitors":
            problem = "--error-fraction takes one number, such as 0.1, or 'monitors'"
            error = MonitorError(number(text, problem), **shared)
        elif city is None:
            raise OptionError(
                "--error-fraction monitors needs the sites' readings; give --monitors."
            )
        else:
            error = city.error(**shared)
        errors.append(error)
    for variance in options.error_variance or ():
        check_number("--error-variance", variance, above=0)
        errors.append(MonitorError(variance=variance, **shared))
    return [error for index, error in enumerate(errors) if error not in errors[:index]]
