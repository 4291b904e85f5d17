"""What a daily model was asked for."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, get_args

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_choice, check_number, listing, suggestion
from tsexposure.formula.design import has_trend, replace_trend
from tsexposure.formula.smooths import ZERO_INFLATION
from tsexposure.formula.stacked import check_lag_columns
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.error.monitor import (
    AnyError,
    MonitorError,
    changed_error,
    check_for_many_series,
    for_fit,
)
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.shapes import Shape

ABOUT_ERROR = ("error", "error_correlation", "missing")  # in which one model's fits may differ
ErrorChange = AnyError | float | Mapping[str, AnyError | float | None]


@dataclass(frozen=True)
class Pollutant:
    name: str
    lag: LagRange
    shape: Shape
    error: AnyError | None

    @property
    def assumed(self) -> MonitorError | None:
        """The error, if it is one of a monitor's own readings."""
        return self.error if isinstance(self.error, MonitorError) else None

    @property
    def correction(self) -> MonitorError | None:
        """The same, unless it is zero."""
        return self.assumed if self.assumed and self.assumed.corrects else None

    @property
    def by_percentiles(self) -> bool:
        """Whether its knots lie at each city's own percentiles."""
        return self.shape._by_percentiles

    @property
    def held_out(self) -> HeldOutError | None:
        """The error, if it is one that held-out monitors measure."""
        return self.error if isinstance(self.error, HeldOutError) else None


@dataclass(frozen=True)
class Settings:
    """A model's arguments, each in one form. Beside the ``pollutants``, a field is the argument of
    its name, so a new one reaches many cities, comparisons and scripts by being added here."""

    formula: str
    pollutants: tuple[Pollutant, ...]
    date: str
    offset: str | None
    strata: choices.Strata | None
    personal: PersonalExposure | None
    missing: choices.Missing
    modifier: str | None
    error_correlation: float | dict[tuple[str, str], float]
    series: tuple[str, ...] = ()
    family: choices.CountFamily = "quasi-poisson"
    lag_columns: str | None = None
    smoothing: choices.Smoothing = "reml"

    def __post_init__(self) -> None:
        # So every error here has the scale on which it is fitted.
        calibrated = self.calibrated if self.corrections else not self.one_slope
        pollutants = tuple(
            replace(each, error=for_fit(each.assumed, calibrated=calibrated))
            if each.assumed
            else each
            for each in self.pollutants
        )
        object.__setattr__(self, "pollutants", pollutants)

    def check(self) -> None:
        """Refuse settings that no model can have."""
        check_choice("missing", self.missing, ("drop", "impute"))
        self._check_family()
        if not isinstance(self.strata, str | None):
            raise OptionError("strata must be 'month-weekday', 'month', 'year' or a column's name.")
        if self.held_out:
            self._check_held_out()
        if self.series:
            self._check_stacked()
        elif self.lag_columns is not None:
            raise OptionError(
                "lag_columns= (--lag-columns) is for sets or areas; give series= too."
            )
        if not isinstance(self.date, str) or not (self.date or self.series):
            raise OptionError("date must be the name of one column.")
        if self.personal and (len(self.pollutants) > 1 or not self.pollutants[0].shape._straight):
            raise OptionError(
                "personal= (--ambient-fraction) is for one pollutant with a straight line: each "
                "pollutant gets indoors to its own degree, and a curve's knots are ambient levels."
            )
        errors = self.corrections
        if len({error.calibrate for error in errors} - {None}) > 1:
            raise OptionError(
                "A model is calibrated as a whole, so its pollutants' errors cannot disagree about "
                "calibrate=."
            )
        if len(self.pollutants) > 1 and any(error.correlation != "ar" for error in errors):
            raise OptionError(
                "Several pollutants follow one vector autoregression, so correlation='banded' is "
                "for one pollutant only."
            )
        self._check_error_correlation()

    def _check_family(self) -> None:
        if re.match(r"(?i)zi|zero|hurdle", str(self.family)):
            raise OptionError(f"{ZERO_INFLATION}.")
        if re.fullmatch(r"(?i)nb(\(\))?|negbin", str(self.family)):
            raise OptionError("For R's nb() or glm.nb, write family='negative-binomial'.")
        check_choice("family", self.family, get_args(choices.CountFamily))
        check_choice("smoothing", self.smoothing, get_args(choices.Smoothing))
        if self.negative_binomial and self.smoothing == "gcv":
            raise OptionError(
                "The negative binomial's smoothness is chosen by REML, as in mgcv's nb(). Leave "
                "out smoothing= (--smoothing)."
            )
        if self.negative_binomial and self.held_out:
            raise OptionError(
                f"An {self.held_out[0].label} is not offered with the negative binomial, which "
                "weighs the places in another way. Use the default family; its clustered interval "
                "allows for overdispersion."
            )

    def _check_held_out(self) -> None:
        first, *others = self.held_out
        if not self.series:
            raise OptionError(
                f"An {first.label} is for the places of a stacked table, so give series= "
                f"(--series), as in series={first.series!r}."
            )
        if self.corrections or self.error_correlation:
            raise OptionError(
                f"Beside an {first.label}, no error or error_correlation= can be assumed. Give the "
                "other pollutants their own networks' errors, or none."
            )
        if any(each.series != first.series for each in others):
            raise OptionError("The pollutants' exposures must be assigned by one column of places.")
        if any(each._monitors.sites.degrees != first._monitors.sites.degrees for each in others):
            raise OptionError(
                "One pollutant's sites have lon and lat, and another's x and y. Give all in the "
                "same way."
            )

    def _check_stacked(self) -> None:
        if self.lag_columns is not None:
            check_lag_columns(self.lag_columns)
        if self.personal:
            raise OptionError(
                "personal= (--ambient-fraction) is for one series. For the same fraction "
                "everywhere, multiply the exposure by it."
            )
        if self.missing == "impute":
            raise OptionError(
                "missing='impute' rests on a model of one series' readings, so it cannot go with "
                "series=. Rows without a reading are dropped and counted."
            )
        for each in self.pollutants:
            if each.correction:
                check_for_many_series(each.correction, straight=each.shape._straight)

    @property
    def dispersion(self) -> float | None:
        """The dispersion, if the family fixes it."""
        return None if self.family == "quasi-poisson" else 1.0

    @property
    def negative_binomial(self) -> bool:
        return self.family == "negative-binomial"

    @property
    def family_words(self) -> str:
        return "negative binomial" if self.negative_binomial else self.family.replace("poi", "Poi")

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.pollutants]

    @property
    def errors(self) -> dict[str, AnyError | None]:
        return {each.name: each.error for each in self.pollutants}

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of ``DailyCountModel`` that give these settings."""
        by_pollutant: dict[str, dict[str, Any]] = {
            "lag": {each.name: each.lag for each in self.pollutants},
            "shape": {p.name: None if p.shape._straight else p.shape for p in self.pollutants},
            "error": self.errors,
        }
        return (
            {"exposure": self.names if len(self.pollutants) > 1 else self.names[0]}
            | {name: one_if_alike(values) for name, values in by_pollutant.items()}
            | {name: copy.copy(v) for name, v in vars(self).items() if name != "pollutants"}
            | {"series": (self.series[0] if len(self.series) == 1 else list(self.series)) or None}
        )

    def with_each(self, field: str, values: Mapping[str, Any]) -> Settings:
        """Return the settings with another lag, shape or error for the pollutants named."""
        pollutants = (
            replace(each, **{field: values[each.name]}) if each.name in values else each
            for each in self.pollutants
        )
        return replace(self, pollutants=tuple(pollutants))

    def with_error(self, change: ErrorChange) -> Settings:
        """Return the settings under another error. A number is a new fraction for the pollutants
        that have an error, or for all if none has."""
        errors = self.errors
        if not isinstance(change, Mapping):
            some = not isinstance(change, AnyError) and any(errors.values())
            change = {name: change for name, error in errors.items() if error or not some}
        check_names("error", change, self.names)
        return self.with_each(
            "error",
            {
                n: None if new is None else changed_error(errors[n], new)
                for n, new in change.items()
            },
        )

    def with_trend(self, per_year: float, clocks: Collection[str] = ()) -> Settings:
        """Return the settings with so many df a year in the trend, and in the errors' own. A smooth
        of one of the ``clocks`` is a trend too."""
        check_number("per_year", per_year, above=0)
        errors = {
            name: replace(error, formula=replace_trend(error.formula, self.date, per_year, clocks))
            for name, error in self.errors.items()
            if isinstance(error, MonitorError)
            and error.formula
            and has_trend(error.formula, self.date, clocks)
        }
        formula = replace_trend(self.formula, self.date, per_year, clocks)
        return replace(self.with_each("error", errors), formula=formula)

    @property
    def corrections(self) -> list[MonitorError]:
        return [each.correction for each in self.pollutants if each.correction]

    @property
    def held_out(self) -> list[HeldOutError]:
        return [each.held_out for each in self.pollutants if each.held_out]

    @property
    def places_error(self) -> HeldOutError | None:
        """The one of those that best knows where the table's places are."""
        return min(self.held_out, key=lambda each: each._places is None, default=None)

    @property
    def corrected(self) -> bool:
        return bool(self.corrections or self.held_out)

    @property
    def one_slope(self) -> bool:
        """Whether this is the paper's model: one series and pollutant, a line and no modifier."""
        simple = len(self.pollutants) == 1 and not (self.modifier or self.series)
        return simple and self.pollutants[0].shape._straight

    @property
    def calibrated(self) -> bool:
        chosen = {error.calibrate for error in self.corrections} - {None}
        return self.corrected and (bool(chosen.pop()) if chosen else not self.one_slope)

    def error_correlations(self) -> Array:
        """Return the correlations between the pollutants' errors on one day."""
        given, matrix = self.error_correlation, np.eye(len(self.pollutants))
        for (p, one), (q, other) in combinations(enumerate(self.pollutants), 2):
            if one.correction and other.correction:
                pair = one.name, other.name
                matrix[p, q] = matrix[q, p] = (
                    given.get(pair, 0) if isinstance(given, dict) else given
                )
        return matrix

    def _check_error_correlation(self) -> None:
        if not self.error_correlation:
            return
        matrix = self.error_correlations()
        phi = np.array(
            [each.correction.autocorrelation if each.correction else 0 for each in self.pollutants]
        )
        if np.linalg.eigvalsh(matrix * (1 - np.outer(phi, phi)))[0] <= 1e-8:
            besides = ", given their different autocorrelations" if np.ptp(phi) else ""
            raise OptionError(
                f"No errors of {listing(self.names)} can have these correlations "
                f"together{besides}. Give a smaller error_correlation= (--error-correlation)."
            )


@dataclass(frozen=True)
class Request:
    """All that one fit is asked for: a whole model, and its covariance."""

    settings: Settings
    cov_type: choices.CovType | None = None  # which for many series is left to their fit
    cov_lags: int | None = None

    def __post_init__(self) -> None:
        if self.cov_type is None and not self.settings.series:
            object.__setattr__(self, "cov_type", "weave")

    def with_error(self, change: ErrorChange) -> Request:
        return replace(self, settings=self.settings.with_error(change))

    def with_trend(self, per_year: float, clocks: Collection[str] = ()) -> Request:
        return replace(self, settings=self.settings.with_trend(per_year, clocks))


def one_if_alike(by_name: Mapping[Any, Any]) -> Any:
    """Return the one value that all the names have, or else a dict of them."""
    first, *others = by_name.values()
    return first if all(each == first for each in others) else dict(by_name)


def check_names(option: str, given: Iterable[str], names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise OptionError(
                f"{option}= names {name!r}, which is not among the exposures "
                f"({listing(names, 12)}).{suggestion(name, names)}"
            )
