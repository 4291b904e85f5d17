"""What a daily model was asked for."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_choice, listing
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.shapes import Shape

MONTH_WEEKDAY = "month-weekday"


@dataclass(frozen=True)
class Pollutant:
    name: str
    lag: LagRange
    shape: Shape
    error: MonitorError | None

    @property
    def correction(self) -> MonitorError | None:
        """The error, unless it is zero."""
        return self.error if self.error and self.error.corrects else None


@dataclass(frozen=True)
class Settings:
    formula: str
    pollutants: tuple[Pollutant, ...]
    date: str
    offset: str | None
    strata: choices.Strata | None
    personal: PersonalExposure | None
    missing: choices.Missing
    modifier: str | None
    error_correlation: float | dict[tuple[str, str], float]

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "impute"))
        if self.strata is not None:
            check_choice("strata", self.strata, (MONTH_WEEKDAY,))
        if not isinstance(self.date, str):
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

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.pollutants]

    @property
    def corrections(self) -> list[MonitorError]:
        return [each.correction for each in self.pollutants if each.correction]

    @property
    def one_slope(self) -> bool:
        """Whether this is the paper's model: one pollutant, a straight line and no modifier."""
        return (
            len(self.pollutants) == 1 and self.pollutants[0].shape._straight and not self.modifier
        )

    @property
    def calibrated(self) -> bool:
        chosen = {error.calibrate for error in self.corrections} - {None}
        return bool(self.corrections) and (bool(chosen.pop()) if chosen else not self.one_slope)

    def error_correlations(self) -> Array:
        """Between the pollutants' errors on one day."""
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
