"""``tsexposure fit``: from options and files to a model's arguments."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily import parse_lag, parse_shape, read_days
from tsexposure.cli.fit.errors import error_correlation, errors_to_try
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import number, numbers
from tsexposure.errors import DataError, OptionError, check_choice, check_number, listing
from tsexposure.formula.design import split_formula
from tsexposure.io.daily import count_events
from tsexposure.io.monitors.reader import read_monitors
from tsexposure.io.monitors.vocabulary import is_pollutant, pollutant_name
from tsexposure.series.error.city import CitySeries, combine_monitors
from tsexposure.series.error.scales import SCALES
from tsexposure.series.prepare import DF_PER_YEAR, default_formula, join_readings
from tsexposure.series.sensitivity import Errors
from tsexposure.series.terms.lags import DistributedLag, MeanLag
from tsexposure.series.terms.shapes import Spline


@dataclass(frozen=True)
class Analysis:
    formula: str
    data: pd.DataFrame
    arguments: dict[str, Any]  # for DailyCountModel and fit_many alike
    errors: list[Errors]  # the first are zero
    by: str | None
    moderators: pd.DataFrame | None
    units: dict[str, str]  # by pollutant, where they are known

    @property
    def exposure(self) -> str:
        """The first."""
        return self.arguments["exposure"][0]


def prepare(options: FitOptions) -> Analysis:
    lag, shape = _lag(options), parse_shape(options.shape)
    _check(options)
    _check_terms(options, curved=isinstance(shape, Spline))
    reading = options.reading() | {"footer": options.footer}
    data, date = read_days(options.file, options.date, reading)
    by = options.by and names.column(list(data.columns), options.by)
    count = options.count
    if options.events:
        count = count or (split_formula(options.formula)[0] if options.formula else "count")
        data = count_events(data, date=date, count=count, by=by)

    exposures, cities = [options.exposure or "", *(options.co_exposure or ())], {}
    if options.monitors:
        for index, name in enumerate(exposures):
            if not (index and names.has(data.columns, name)):
                city = _combined(options, name, first=not index)
                exposures[index] = name = _free_name(data, name or city.pollutant or "value")
                data, cities[name] = join_readings(data, city, date=date, name=name, lag=lag), city

    columns = list(data.columns)
    personal: Any = options.ambient_fraction
    if personal is not None:
        personal = (
            number(personal)
            if re.fullmatch(r"[-+\d.e]+", personal)
            else names.column(columns, personal)
        )
    exposures = [names.column(columns, name) for name in exposures]
    arguments = {
        "exposure": exposures,
        "shape": {exposures[0]: shape},
        "modifier": options.modifier and names.column_or_term(columns, options.modifier),
        "error_correlation": error_correlation(options, exposures, cities),
        "date": date,
        "lag": lag,
        "offset": options.offset and names.terms(columns, options.offset),
        "strata": options.strata,
        "personal": personal,
        "missing": options.missing,
    }
    return Analysis(
        formula=_formula(options, columns, count, date),
        data=data,
        arguments=arguments,
        errors=errors_to_try(options, columns, exposures, cities),
        by=by,
        moderators=_moderators(data, by, options.moderator) if by and options.moderator else None,
        units={name: city.unit for name, city in cities.items() if city.unit},
    )


def _combined(options: FitOptions, exposure: str, *, first: bool) -> CitySeries:
    pollutant = options.pollutant if first else exposure
    if first and exposure and is_pollutant(exposure):
        if pollutant and pollutant_name(pollutant) != pollutant_name(exposure):
            raise OptionError(f"--exposure says {exposure}, but --pollutant says {pollutant}.")
        pollutant = exposure
    readings = read_monitors(options.monitors or [], pollutant=pollutant, sites=options.site or ())
    return combine_monitors(readings, scale=options.error_scale)


def _free_name(data: pd.DataFrame, name: str) -> str:
    if not names.has(data.columns, name):
        return name
    data.attrs["notes"].append(
        f"The file's own column {name!r} is not the exposure; the monitors' series is."
    )
    return f"{name} (monitors)"


def _moderators(data: pd.DataFrame, by: str, given: list[str]) -> pd.DataFrame:
    columns = list(dict.fromkeys(names.column(list(data.columns), each) for each in given))
    by_city = data[columns].groupby(data[by], observed=True)
    for name, counts in by_city.nunique().items():
        if counts.max() > 1:
            raise DataError(
                f"--moderator takes a column with one value for each city, but {name!r} varies "
                f"within {counts.idxmax()}."
            )
    return by_city.first()


def _check_terms(options: FitOptions, *, curved: bool) -> None:
    if options.error_correlation and not (options.co_exposure and options.error_fraction):
        raise OptionError("--error-correlation needs --co-exposure and --error-fraction.")
    if options.error_variance and options.co_exposure:
        raise OptionError(
            "Pollutants differ in their errors' variances, so with --co-exposure give "
            "--error-fraction. In Python each can have its own MonitorError."
        )
    if curved and not options.co_exposure and options.per.lower() not in ("10", "iqr"):
        raise OptionError("A curve has no one effect --per unit. Give --at and --reference.")
    if options.at and (options.shape or "linear").lower() == "linear":
        raise OptionError("--at is for a --shape. A straight line's effect is --per some units.")
    if options.reference is not None and not (curved or options.at):
        raise OptionError("--reference is the level that --at is compared with; give both.")
    if options.moderator and not options.by:
        raise OptionError("--moderator explains differences between cities, so it needs --by.")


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
