"""From a daily model's arguments, each for all pollutants or by pollutant, to its settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tsexposure import choices
from tsexposure.errors import OptionError, as_list, check_number, listing, suggestion
from tsexposure.formula.design import quote
from tsexposure.series.error.monitor import MonitorError, changed_error
from tsexposure.series.setup.settings import Pollutant
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range
from tsexposure.series.terms.shapes import LINE, Shape

DF_PER_YEAR = 7
_MOST_POLLUTANTS = 12

Lag = int | MeanLag | DistributedLag
LagArgument = Lag | Mapping[str, Lag]
ShapeArgument = Shape | Mapping[str, Shape | None] | None
ErrorArgument = MonitorError | Mapping[str, MonitorError | None] | None
ErrorChange = MonitorError | float | Mapping[str, MonitorError | float | None]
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


def pollutants(
    exposure: str | Sequence[str], lag: LagArgument, shape: ShapeArgument, error: ErrorArgument
) -> tuple[Pollutant, ...]:
    names = exposure_names(exposure)
    lags, shapes = _for_each("lag", lag, names, 0), _for_each("shape", shape, names, None)
    errors = _for_each("error", error, names, None)
    for each in shapes:
        if not isinstance(each, Shape | None):
            raise OptionError(
                f"shape must be like tx.Spline(3) or tx.Threshold(40); found {each!r}."
            )
    for each in errors:
        if not isinstance(each, MonitorError | None):
            raise OptionError(f"error must be like tx.MonitorError(0.1); found {each!r}.")
    return tuple(
        Pollutant(name, as_lag_range(lag), shape or LINE, error)
        for name, lag, shape, error in zip(names, lags, shapes, errors, strict=True)
    )


def with_errors(before: Sequence[Pollutant], change: ErrorChange) -> tuple[Pollutant, ...]:
    """A number is a new fraction for the pollutants that have an error, or for all if none has."""
    if isinstance(change, Mapping):
        _check_names("error", change, [each.name for each in before])
        changes = dict(change)
    else:
        some = not isinstance(change, MonitorError) and any(each.error for each in before)
        changes = {each.name: change for each in before if each.error or not some}
    after = []
    for each in before:
        if each.name in changes:
            new = changes[each.name]
            each = replace(each, error=None if new is None else changed_error(each.error, new))
        after.append(each)
    return tuple(after)


def error_correlation(
    given: CorrelationArgument | None, names: list[str]
) -> float | dict[tuple[str, str], float]:
    """A number, or one for each pair in the order of ``names``."""
    if not isinstance(given, Mapping):
        number = check_number("error_correlation", given or 0, above=-1, below=1)
        if number and len(names) < 2:
            raise OptionError("error_correlation is between pollutants, so it needs two or more.")
        return number
    found: dict[tuple[str, str], float] = {}
    for pair, value in given.items():
        if not (isinstance(pair, tuple | frozenset) and len(set(pair)) == len(pair) == 2):
            raise OptionError(f"error_correlation maps pairs of pollutants; found {pair!r}.")
        _check_names("error_correlation", pair, names)
        one, other = sorted(pair, key=names.index)
        value = check_number("error_correlation", value, above=-1, below=1)
        if found.setdefault((one, other), value) != value:
            raise OptionError(f"error_correlation has two values for {one} and {other}.")
    return found


def _for_each(option: str, given: Any, names: list[str], default: Any) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(names)
    _check_names(option, given, names)
    return [given.get(name, default) for name in names]


def _check_names(option: str, given: Iterable[str], names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise OptionError(
                f"{option}= names {name!r}, which is not among the exposures ({listing(names)})."
                + suggestion(name, names)
            )


def default_formula(
    count: str,
    *,
    date: str = "date",
    df_per_year: float = DF_PER_YEAR,
    adjust: str | Sequence[str] = (),
    strata: choices.Strata | None = None,
) -> str:
    """The formula that ``tsexposure fit --count`` builds: a trend, the weekday, and ``adjust``.

    ``df_per_year=0`` leaves out the trend. ``strata`` stand in for both trend and weekday.
    """
    check_number("df_per_year", df_per_year, at_least=0)
    terms = []
    if not strata:
        if df_per_year:
            terms.append(f"ns({quote(date)}, per_year={df_per_year:g})")
        terms.append(f"weekday({quote(date)})")
    return f"{quote(count)} ~ {' + '.join([*terms, *as_list(adjust)]) or 1}"
