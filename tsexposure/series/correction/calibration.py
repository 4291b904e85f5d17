"""The calibration: what a fit recovers of the effect, whatever the truth's distribution.

The fit's columns are h, and g is what the confounders leave of them. With y an unbiased estimate
of the true columns, and mu the fitted counts,

    Lambda = inv(sum mu g h') (sum mu g y' - sum mu O)

is the regression of the truth on h, and the fit's coefficients estimate Lambda beta. O takes out
the error that h and y share. This is two-stage least squares, with h as the instrument. Where y
and O come from is the business of a ``Truth``.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.covariance import bartlett_weights
from tsexposure.core.hat import near_hat_diagonals
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.solver import Fit

_VARIANCE_LAGS = 7


class Adjustment:
    """A fit's confounders and strata, as a regression under its own weights and penalty."""

    def __init__(self, fit: Fit, days: Array) -> None:
        self.weights, self._strata, self.days = fit.weights, fit.problem.strata, days
        self._columns = fit.gradient.select(np.arange(len(fit.gamma)))
        self._factor = fit.information.leading(size := len(fit.gamma))
        self._penalty = None if fit.penalty is None else fit.penalty[:size, :size]

    def residuals(self, values: Array) -> Array:
        values = Columns.of(values).centred(self._strata, self.weights).dense
        moments = self._columns.cross(values * self.weights[:, None])
        return values - self._columns @ self._factor.solve(moments)

    def absorbed(self, furthest: int) -> Array:
        """Return the hat matrix's sums for rows 0, 1, ... days apart, over the number of rows."""
        sums = near_hat_diagonals(
            self._columns,
            self._factor,
            self._strata,
            self.weights,
            self.days,
            furthest,
            self._penalty,
        )
        return sums / len(self.days)


class Truth(Protocol):
    """A source of the true columns."""

    columns: Array  # y
    shared: Array  # sum mu O

    def shared_by_row(self, beta: Array) -> Array:
        """Return each row's O times beta."""

    def allowance(self, calibration: Calibration) -> Array:
        """Return what to add to the calibration's ``slopes``, to remove a small-sample bias."""


class Calibration:
    """The regression of the ``truth`` on these ``columns``, which need not be the fit's own.

    ``weakest`` is Lambda's least eigenvalue before the truth's allowance, which would raise it.
    """

    def __init__(self, adjustment: Adjustment, columns: Array, truth: Truth) -> None:
        self._adjustment, self._columns, self._truth = adjustment, columns, truth
        self._instruments = adjustment.residuals(columns)
        self.weighted = adjustment.weights[:, None] * self._instruments  # mu g
        self._information = self.weighted.T @ columns
        self.slopes = self.weighted.T @ truth.columns - truth.shared  # sum mu g h' Lambda
        self.weakest = np.linalg.eigvals(self.matrix).real.min()
        self.slopes = self.slopes + truth.allowance(self)

    @property
    def matrix(self) -> Array:
        """The matrix Lambda."""
        return np.linalg.solve(self._information, self.slopes)

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage on the exposure's coefficients alone."""
        return np.sum(self.weighted @ np.linalg.inv(self._information) * self._instruments, axis=1)

    def _scores(self, beta: Array) -> Array:
        """Return what each row adds to sum mu g h' Lambda beta, about the rows' mean."""
        misfit = (self._truth.columns - self._columns @ self.matrix) @ beta
        scores = self._instruments * self._adjustment.residuals(misfit[:, None])
        scores = (scores - self._truth.shared_by_row(beta)) * self._adjustment.weights[:, None]
        return scores - scores.mean(axis=0)

    def pulls(self, beta: Array) -> Array:
        """Return what each row takes from the calibrated ``beta``, through its part in Lambda."""
        return self._scores(beta) @ np.linalg.inv(self.slopes).T

    def long_run(self, by_row: Array) -> Array:
        """Return the covariance of these rows' sum. Neighbours share their readings' errors."""
        return lagged_gram(by_row, self._adjustment.days, bartlett_weights(_VARIANCE_LAGS))

    def share(self, beta: Array, contrast: Array) -> float:
        """Return the share of this contrast that an uncalibrated fit recovers, if the true
        coefficients are beta."""
        return float(contrast @ self.matrix @ beta / (contrast @ beta))

    def share_se(self, beta: Array, contrast: Array) -> float:
        """Return that share's standard error."""
        pull = np.linalg.solve(self._information, contrast)
        variance = self.long_run(self._scores(beta) @ pull[:, None]).item()
        return float(np.sqrt(variance) / abs(contrast @ beta))
