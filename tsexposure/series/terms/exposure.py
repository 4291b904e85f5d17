"""From the true level by day to each fitted day's average risk, over its lags and its people."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.risk import AverageRisk, KnownRisk, MomentRisk, Polynomial, RiskValue
from tsexposure.series.error.levels import ExactLevel, Level
from tsexposure.series.terms.pairs import Pairs
from tsexposure.series.terms.personal import PersonalFactor
from tsexposure.series.terms.term import ExposureTerm

_CUMULANT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Exposure:
    """A term, given the ambient level, on some ``days`` of that level's calendar."""

    term: ExposureTerm
    ambient: Level
    personal: PersonalFactor | None
    polynomial: Polynomial
    days: Array

    @cached_property
    def breathed(self) -> Level:
        return self.personal.times(self.ambient) if self.personal else self.ambient

    @cached_property
    def risk(self) -> AverageRisk:
        level = self.breathed
        if level.exact:
            return KnownRisk(self.term.columns(level.mean, self.days))
        if self.term.reach or level.normal:
            return LaggedRisk(self.term, level, self.days)
        sources = self.term.sources(self.days)[:, 0]
        ratios = level.log_moment_ratios(sources, self.polynomial.moments)
        return MomentRisk(level.mean[sources], ratios, self.polynomial.expansion)

    def value(self, beta: Array) -> RiskValue:
        """The risk relative to no exposure."""
        return self.risk(np.zeros(len(self.days)), beta)

    def level_slopes(self, beta: Array) -> Array:
        """d log risk / d the level's conditional mean on the error's scale; one column a lag."""
        by_lag, sources = self.term.basis @ beta, self.term.sources(self.days)
        if isinstance(self.risk, LaggedRisk):
            tilt = self.risk.tilt(by_lag)
        else:
            tilt = self.value(beta).by_effect - self.breathed.mean[sources]
        return self.breathed.slopes(sources, tilt) * by_lag

    def inaccuracy(self, beta: Array) -> str | None:
        """A warning, if the series that stands for the average risk was cut off too early."""
        if isinstance(self.risk, MomentRisk):
            return self.risk.inaccuracy(beta, "day")
        if not isinstance(self.risk, LaggedRisk):
            return None
        if not self.ambient.normal:
            return self.risk.inaccuracy(beta)
        if not (self.personal and self.personal.varies):
            return None  # the second order is exact for a normal level
        between_people = self.personal.times(ExactLevel(np.abs(self.ambient.mean)))
        return LaggedRisk(self.term, between_people, self.days).inaccuracy(beta)


class LaggedRisk:
    """log E[exp(L)] = E[L] + var(L) / 2, for the lagged sum L = sum_l b_l X_(t-l)."""

    def __init__(self, term: ExposureTerm, level: Level, days: Array) -> None:
        self.size = len(term.names)
        self._basis, self._lags, self._days = term.basis, term.lag.lags, days
        self._means = level.mean[term.sources(days)]
        self._cov = Pairs.symmetric([level.covariance(apart) for apart in range(term.reach + 1)])

    def tilt(self, by_lag: Array) -> Array:
        """cov(X_(t-l), L_t), with one row a day t and one column a lag l."""
        return self._cov.by_row(self._days, self._lags, self._lags, by_lag)

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        by_lag = self._basis @ beta
        tilt = self.tilt(by_lag)
        log_risk = baseline + (self._means + tilt / 2) @ by_lag
        return RiskValue(log_risk, (self._means + tilt) @ self._basis)

    def inaccuracy(self, beta: Array) -> str | None:
        # A lognormal's third cumulant is about 3 var^2 / mean; lags cannot offset each other.
        sizes = np.abs(self._basis @ beta)
        mean, variance = np.abs(self._means @ sizes), self.tilt(sizes) @ sizes
        largest = np.max(variance**2 / np.maximum(mean, 1e-300) / 2)
        if largest <= _CUMULANT_TOLERANCE:
            return None
        return (
            "The average risk is taken to second order, and the next term may reach "
            f"{largest:.2g} of it, so the estimate may be inaccurate. Compare with a single lag "
            "on the log scale, which has more terms."
        )
