"""What a daily model was asked for."""

from __future__ import annotations

from dataclasses import dataclass

from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.term import ExposureTerm

MONTH_WEEKDAY = "month-weekday"


@dataclass(frozen=True)
class Settings:
    formula: str
    exposure: str
    date: str
    lag: LagRange
    error: MonitorError | None
    offset: str | None
    strata: str | None
    personal: PersonalExposure | None
    missing: str

    @property
    def correction(self) -> MonitorError | None:
        """The error, unless it is zero."""
        return self.error if self.error and self.error.corrects else None

    @property
    def calibrated(self) -> bool:
        return bool(self.correction and self.correction.calibrate)

    @property
    def term(self) -> ExposureTerm:
        return ExposureTerm(self.exposure, self.lag, personal=self.personal is not None)
