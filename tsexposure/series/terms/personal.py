"""From the ambient level to what people breathe of it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, check_number
from tsexposure.formula.table import DailyTable
from tsexposure.series.error.levels import Level

_PARTS = ("outdoors", "penetration", "air_exchange", "deposition")
_RATES = ("air_exchange", "deposition")


@dataclass(frozen=True)
class PersonalExposure:
    """Personal exposure X = a * S * A, for an ambient level A.

    Give the ambient fraction a, or its parts:

        a = outdoors + (1 - outdoors) * penetration * air_exchange / (deposition + air_exchange)

    Each is a number, or the name of a column with a value for each day.

    Parameters
    ----------
    outdoors, penetration
        Shares, from 0 to 1: of the day spent outdoors, and of the pollutant that gets indoors.
    air_exchange, deposition
        Rates per hour.
    sd
        The standard deviation of a between people, who follow a beta distribution.
    spatial_variance
        The variance of log S, a lognormal factor of mean 1 for where people live.
    """

    fraction: float | str | None = None
    _: KW_ONLY
    outdoors: float | str | None = None
    penetration: float | str | None = None
    air_exchange: float | str | None = None
    deposition: float | str | None = None
    sd: float = 0
    spatial_variance: float = 0

    def __post_init__(self) -> None:
        lacking = [part for part in _PARTS if getattr(self, part) is None]
        if len(lacking) < len(_PARTS) and self.fraction is not None:
            raise OptionError("Give either the ambient fraction or its parts, not both.")
        if 0 < len(lacking) < len(_PARTS):
            raise OptionError(f"The ambient fraction needs {' and '.join(lacking)} as well.")
        for name in ("fraction", *_PARTS):
            value = getattr(self, name)
            if value is not None and not isinstance(value, str):
                check_number(name, value, at_least=0, at_most=np.inf if name in _RATES else 1)
        check_number("sd", self.sd, at_least=0, below=0.5)
        check_number("spatial_variance", self.spatial_variance, at_least=0)


def personal_factor(personal: PersonalExposure, table: DailyTable) -> PersonalFactor:
    if personal.outdoors is None:
        mean = _values(personal, "fraction", table)
    else:
        outdoors, penetration, exchange, deposition = (_values(personal, p, table) for p in _PARTS)
        indoors = penetration * exchange / np.where(exchange == 0, 1, deposition + exchange)
        mean = np.where(np.isnan(deposition), np.nan, outdoors + (1 - outdoors) * indoors)
    bad = mean == 0
    if personal.sd:
        bad |= personal.sd**2 >= mean * (1 - mean)
    if bad.any():
        raise DataError(
            f"At {table.place(int(bad.argmax()))} the ambient fraction is {mean[bad][0]:g}. It "
            "must be above 0, and fraction * (1 - fraction) must exceed sd**2 where sd is set."
        )
    return PersonalFactor(table.spread(mean), personal.sd, personal.spatial_variance)


def _values(personal: PersonalExposure, name: str, table: DailyTable) -> Array:
    value = getattr(personal, name)
    if not isinstance(value, str):
        return np.full(len(table), 1.0 if value is None else value)
    values = table.numbers(value)
    bad = (values < 0) | (values > (np.inf if name in _RATES else 1))
    if bad.any():
        wanted = "at least 0" if name in _RATES else "from 0 to 1"
        raise DataError(
            f"{name} must be {wanted}, but in column {value!r}, "
            f"{table.place(int(bad.argmax()))} has {values[bad][0]:g}."
        )
    return values


@dataclass(frozen=True)
class PersonalFactor:
    """The factor a * S on each calendar day."""

    mean: Array
    sd: float
    spatial_variance: float

    @property
    def varies(self) -> bool:
        return bool(self.sd or self.spatial_variance)

    def log_ratios(self, days: Array, moments: int) -> Array:
        """Return log(E[factor^j] / mean^j) for j = 0..moments."""
        steps = np.arange(moments)[:, None] * np.ones(len(days))
        growth = steps * self.spatial_variance
        if self.sd:
            mean = self.mean[days]
            size = mean * (1 - mean) / self.sd**2 - 1
            growth += np.log((size + steps / mean) / (size + steps))
        return np.vstack([np.zeros(len(days)), np.cumsum(growth, axis=0)])

    def relative_covariance(self, apart: int) -> Array:
        """Return cov(factor_s, factor_t) / (mean_s mean_t). A person keeps their rank from day to
        day."""
        later = self.mean[apart:]
        between_people = np.log1p(self.sd**2 / (self.mean[: len(later)] * later))
        return np.expm1(self.spatial_variance + between_people)

    def times(self, ambient: Level) -> Level:
        return _Breathed(ambient, self, ambient.mean * self.mean)


@dataclass(frozen=True)
class _Breathed:
    """The ambient level times a factor that is independent of it."""

    ambient: Level
    factor: PersonalFactor
    mean: Array

    @property
    def exact(self) -> bool:
        return self.ambient.exact and not self.factor.varies

    @property
    def normal(self) -> bool:
        return self.ambient.normal

    def covariance(self, apart: int) -> Array:
        between = self.factor.relative_covariance(apart)
        ambient = self.ambient.covariance(apart) * _products(self.factor.mean, apart)
        return ambient + (ambient + _products(self.mean, apart)) * between

    def covariance_slope(self, apart: int) -> Array:
        ambient = self.ambient.covariance_slope(apart) * _products(self.factor.mean, apart)
        return ambient * (1 + self.factor.relative_covariance(apart))

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        return self.ambient.log_moment_ratios(days, moments) + self.factor.log_ratios(days, moments)

    def slopes(self, days: Array, tilt: Array) -> Array:
        share = self.factor.mean[days]
        return share * self.ambient.slopes(days, tilt / share)


def _products(by_day: Array, apart: int) -> Array:
    return by_day[: len(by_day[apart:])] * by_day[apart:]
