"""From options to the errors that are corrected for."""

from __future__ import annotations

from itertools import combinations
from typing import Any

from tsexposure.cli import names
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.options import number
from tsexposure.errors import OptionError, check_number, listing
from tsexposure.exposure.city import CitySeries
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.sensitivity import Errors


def _measured(flag: str, exposures: list[str], cities: dict[str, CitySeries]) -> None:
    if lacking := [name for name in exposures if name not in cities]:
        raise OptionError(
            f"{flag} monitors needs the sites' readings of {listing(lacking)}; give --monitors."
        )


def error_correlation(
    options: DailyOptions, exposures: list[str], cities: dict[str, CitySeries]
) -> float | dict[tuple[str, str], float]:
    text = options.error_correlation or "0"
    if text.lower() != "monitors":
        return number(text, "--error-correlation takes one number, such as 0.3, or 'monitors'")
    _measured("--error-correlation", exposures, cities)
    pairs = combinations(exposures, 2)
    return {(one, other): cities[one].error_correlation(cities[other]) for one, other in pairs}


def errors_to_try(
    options: DailyOptions, columns: list[str], exposures: list[str], cities: dict[str, CitySeries]
) -> list[Errors]:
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
