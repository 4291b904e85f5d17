"""The calibration: what a corrected fit recovers of the effect, whatever the truth's distribution.

The fit's columns h are conditional means under a Gaussian model. With y an unbiased estimate of
the true columns from the readings, and g what the confounders leave of h,

    Lambda = inv(sum mu g h') (sum mu g y' - sum mu O)

is the regression of the truth on h, and the fit's coefficients estimate Lambda beta. O takes out
the error that h and y share. This is two-stage least squares, with h as the instrument.
"""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.covariance import bartlett_weights
from tsexposure.core.hat import near_hat_diagonals
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.solver import Fit
from tsexposure.series.error.levels import UncertainLevel
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.pairs import Pairs

_VARIANCE_LAGS = 7


class Adjustment:
    """A fit's confounders and strata, as a regression with its means as weights."""

    def __init__(self, fit: Fit, days: Array) -> None:
        self.weights, self._strata, self._days = fit.fitted, fit.problem.strata, days
        self._columns = fit.gradient.select(np.arange(len(fit.gamma)))
        self._factor = fit.information.leading(len(fit.gamma))

    def residuals(self, values: Array) -> Array:
        values = Columns.of(values).centred(self._strata, self.weights).dense
        moments = self._columns.cross(values * self.weights[:, None])
        return values - self._columns @ self._factor.solve(moments)

    def absorbed(self, furthest: int) -> Array:
        """The mean of the hat matrix's entries for rows 0, 1, ... days apart, over all rows."""
        sums = near_hat_diagonals(
            self._columns, self._factor, self._strata, self.weights, self._days, furthest
        )
        return sums / len(self._days)


class Calibration:
    """``matrix`` is Lambda for the columns of ``exposure``, which need not be the fit's own."""

    def __init__(self, fit: Fit, exposure: Exposure, level: UncertainLevel) -> None:
        self._term, self._days = term, days = exposure.term, exposure.days
        self._adjustment = Adjustment(fit, days)
        share = exposure.personal.mean if exposure.personal else 1
        mean, unbiased, scale = level.mean, level.unbiased, level.scale
        self._expected = term.columns(share * mean, days)
        self._unbiased = term.columns(share * np.where(np.isnan(unbiased), mean, unbiased), days)
        self._instruments = self._adjustment.residuals(self._expected)
        # An imputed day has no reading, and so no error to share.
        self._shared = Pairs.symmetric(-scale.relative_covariance(-level.cov)).scaled(
            share * scale.slope(mean),
            np.where(np.isnan(unbiased), 0, share * scale.slope(unbiased)),
        )

        weights, lags = self._adjustment.weights, term.lag.lags
        self._absorbed = self._absorbed_error()
        by_lags = self._shared.by_lags(days, lags, lags, weights)
        self._shared_sum = term.basis.T @ by_lags @ term.basis - weights.sum() * self._absorbed
        weighted = self._instruments.T * weights
        self._slopes = weighted @ self._unbiased - self._shared_sum  # sum mu g h' Lambda
        self._information = weighted @ self._expected
        self.matrix = np.linalg.solve(self._information, self._slopes)

    def _absorbed_error(self) -> Array:
        """The part of a row's shared error that the confounders take out already."""
        term, width = self._term, self._shared.width
        used = np.zeros(self._shared.values.shape[1])
        used[term.sources(self._days)] = 1
        averages, apart = self._shared.averages(used, used), np.arange(-width, width + 1)
        hat = self._adjustment.absorbed(width + term.reach)
        # Lag l of one row and lag m of the row k days on lie k + l - m days apart.
        differences = np.arange(-term.reach, term.reach + 1)
        by_difference = hat[np.abs(apart - differences[:, None])] @ averages
        lags = term.lag.lags
        return term.basis.T @ by_difference[term.reach + lags[:, None] - lags] @ term.basis

    def score_covariance(self, beta: Array) -> Array:
        """Of sum mu g h' Lambda beta, as the readings' errors vary."""
        term, lags = self._term, self._term.lag.lags
        misfit = (self._unbiased - self._expected @ self.matrix) @ beta
        shared = self._shared.by_row(self._days, lags, lags, term.basis @ beta) @ term.basis
        scores = self._instruments * self._adjustment.residuals(misfit[:, None])
        scores = (scores - shared + self._absorbed @ beta) * self._adjustment.weights[:, None]
        return lagged_gram(
            scores - scores.mean(axis=0), self._days, bartlett_weights(_VARIANCE_LAGS)
        )

    def covariance(self, beta: Array, error_uncertainty: float) -> Array:
        """What calibrating adds to the covariance of the calibrated ``beta``.

        ``error_uncertainty`` is the variance of the log of the error's variance, which a fraction
        takes from the readings. The shared error is in proportion to it.
        """
        moves = self._shared_sum @ beta
        meat = self.score_covariance(beta) + error_uncertainty * np.outer(moves, moves)
        bread = np.linalg.inv(self._slopes)
        return bread @ meat @ bread.T

    def recovered(self, beta: Array, contrast: Array) -> tuple[float, float]:
        """The share of a contrast that an uncalibrated fit finds if the truth is ``beta``, and
        that share's standard error."""
        size, pull = contrast @ beta, np.linalg.solve(self._information, contrast)
        variance = pull @ self.score_covariance(beta) @ pull
        return float(contrast @ self.matrix @ beta / size), float(np.sqrt(variance) / abs(size))
