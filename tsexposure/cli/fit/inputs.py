"""``tsexposure fit``: from options and files to a model's arguments."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily.errors import error_correlation, errors_to_try
from tsexposure.cli.daily.inputs import check, formula_of, lag_of, read_inputs
from tsexposure.cli.daily.parsing import parse_shape
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import number
from tsexposure.errors import DataError, OptionError
from tsexposure.series.sensitivity import Errors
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
    lag, shape = lag_of(options.lag, options), parse_shape(options.shape)
    check(options, counted=bool(options.count), exposed=bool(options.exposure))
    _check_terms(options, curved=isinstance(shape, Spline))
    named = [options.exposure or "", *(options.co_exposure or ())]
    given = read_inputs(options, [options.count] if options.count else [], named, [lag])
    data, columns, exposures, by = given.data, given.columns, given.exposures, given.by
    personal: Any = options.ambient_fraction
    if personal is not None:
        personal = (
            number(personal)
            if re.fullmatch(r"[-+\d.e]+", personal)
            else names.column(columns, personal)
        )
    arguments = {
        "exposure": exposures,
        "shape": {exposures[0]: shape},
        "modifier": options.modifier and names.column_or_term(columns, options.modifier),
        "error_correlation": error_correlation(options, exposures, given.monitors),
        "date": given.date,
        "lag": lag,
        "offset": options.offset and names.terms(columns, options.offset),
        "strata": options.strata,
        "personal": personal,
        "missing": options.missing,
    }
    return Analysis(
        formula=formula_of(options, columns, given.count, given.date),
        data=data,
        arguments=arguments,
        errors=errors_to_try(options, columns, exposures, given.monitors),
        by=by,
        moderators=_moderators(data, by, options.moderator) if by and options.moderator else None,
        units=given.units,
    )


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
    if options.scheduler and not options.by:
        raise OptionError("--scheduler spreads cities over a cluster, so it needs --by.")
