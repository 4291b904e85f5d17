"""From a daily model's arguments, each for all pollutants or by pollutant, to its settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from tsexposure import choices
from tsexposure.errors import OptionError, as_list, check_number, listing
from tsexposure.formula.design import quote
from tsexposure.series.error.monitor import AnyError
from tsexposure.series.setup.layout import OFFSET_COLUMN
from tsexposure.series.setup.settings import Pollutant, Settings, check_names
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.shapes import LINE, Shape

DF_PER_YEAR = 7
_MOST_POLLUTANTS = 12

Lag = int | MeanLag | DistributedLag
LagArgument = Lag | Mapping[str, Lag]
ShapeArgument = Shape | Mapping[str, Shape | None] | None
ErrorArgument = AnyError | Mapping[str, AnyError | None] | None
CorrelationArgument = float | Mapping[tuple[str, str], float]


def exposure_names(exposure: str | Sequence[str]) -> list[str]:
    names = as_list(exposure)
    if (
        isinstance(exposure, Mapping | set)
        or not names
        or not all(isinstance(n, str) for n in names)
    ):
        raise OptionError("exposure must be the name of one column, or a list of such names.")
    if len(set(names)) < len(names):
        raise OptionError(
            f"exposure names a pollutant twice: {listing(names)}. For several lags of one, give "
            "lag=tx.DistributedLag(first, last)."
        )
    if len(names) > _MOST_POLLUTANTS:
        raise OptionError(f"A model takes up to {_MOST_POLLUTANTS} pollutants; found {len(names)}.")
    return names


def read_settings(given: Mapping[str, Any]) -> Settings:
    """Return the settings among a function's arguments, which are named as the model's are.

    An offset that is an array must be in the table already: see ``with_offset``.
    """
    names, personal = exposure_names(given["exposure"]), given["personal"]
    if not isinstance(given["modifier"], str | None):
        raise OptionError("modifier must be a column's name or a term, such as 'temp > 25'.")
    if not isinstance(personal, PersonalExposure | None):
        personal = PersonalExposure(personal)
    read = {
        "pollutants": _pollutants(names, given["lag"], given["shape"], given["error"]),
        "error_correlation": _error_correlation(given["error_correlation"], names),
        "offset": given["offset"] if isinstance(given["offset"], str | None) else OFFSET_COLUMN,
        "personal": personal,
        "series": _series(given["series"]),
        "date": "" if given["date"] is None else given["date"],
    }
    return Settings(**{each.name: {**given, **read}[each.name] for each in fields(Settings)})


def _series(given: Any) -> tuple[str, ...]:
    names = [] if given is None else as_list(given)
    if given is not None and not (names and all(isinstance(each, str) for each in names)):
        raise OptionError("series must be the name of one column, or a list of such names.")
    return tuple(dict.fromkeys(names))


def _pollutants(names: list[str], lag: Any, shape: Any, error: Any) -> tuple[Pollutant, ...]:
    lags, shapes = for_each("lag", lag, names, 0), for_each("shape", shape, names, None)
    errors = for_each("error", error, names, None)
    for each in shapes:
        if not isinstance(each, Shape | None):
            raise OptionError(
                f"shape must be like tx.Spline(3) or tx.Threshold(40); found {each!r}."
            )
    for each in errors:
        if not isinstance(each, AnyError | None):
            hint = " Give its error()." if callable(getattr(each, "error", None)) else ""
            raise OptionError(f"error must be like tx.MonitorError(0.1); found {each!r}.{hint}")
    return tuple(
        Pollutant(name, as_lag_range(lag), shape or LINE, error)
        for name, lag, shape, error in zip(names, lags, shapes, errors, strict=True)
    )


def _error_correlation(
    given: CorrelationArgument | None, names: list[str]
) -> float | dict[tuple[str, str], float]:
    """Return a number, or one for each pair in the order of ``names``."""
    if not isinstance(given, Mapping):
        number = check_number("error_correlation", given or 0, above=-1, below=1)
        if number and len(names) < 2:
            raise OptionError("error_correlation is between pollutants, so it needs two or more.")
        return number
    found: dict[tuple[str, str], float] = {}
    for pair, value in given.items():
        if not (isinstance(pair, tuple | frozenset) and len(set(pair)) == len(pair) == 2):
            raise OptionError(f"error_correlation maps pairs of pollutants; found {pair!r}.")
        check_names("error_correlation", pair, names)
        one, other = sorted(pair, key=names.index)
        value = check_number("error_correlation", value, above=-1, below=1)
        if found.setdefault((one, other), value) != value:
            raise OptionError(f"error_correlation has two values for {one} and {other}.")
    return found


def for_each(option: str, given: Any, names: list[str], default: Any) -> list[Any]:
    """Return each pollutant's value of an option that is one for all, or a dict by pollutant."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    check_names(option, given, names)
    return [given.get(name, default) for name in names]


def default_formula(
    count: str,
    *,
    date: str = "date",
    df_per_year: float = DF_PER_YEAR,
    adjust: str | Sequence[str] = (),
    strata: choices.Strata | None = None,
) -> str:
    """Return the formula that ``tsexposure fit --count`` builds: a trend, the weekday, and
    ``adjust``.

    ``df_per_year=0`` leaves out the trend. ``strata`` stand in for both trend and weekday, but
    those of a month for the trend alone, and those of a year for neither.
    """
    check_number("df_per_year", df_per_year, at_least=0)
    terms = []
    if strata in (None, "year") and df_per_year:
        terms.append(f"ns({quote(date)}, per_year={df_per_year:g})")
    if strata in (None, "year", "month"):
        terms.append(f"weekday({quote(date)})")
    return f"{quote(count)} ~ {' + '.join([*terms, *as_list(adjust)]) or 1}"
