"""The residuals' autocovariance, from a spectrum that allows for what the fit has absorbed.

A flexible trend takes the low frequencies out of the residuals, so their sample
autocorrelations run small. With I the periodogram of the Pearson residuals and ``keep`` the
share of each frequency that the fit leaves, an ARMA(1,1) spectrum F minimises
sum(keep log F + I / F): Whittle's likelihood, restricted as REML restricts Gauss's.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import fft, optimize

from tsexposure.core.arrays import Array
from tsexposure.core.hat import hat_diagonals
from tsexposure.core.lagged import on_calendar
from tsexposure.core.solver import Fit

# Unbounded, real series can run to a unit root, which the trend has made unidentifiable.
BOUND = 0.98
_TIE = 1e-9
_STARTS = tuple(itertools.product((-0.5, 0.0, 0.5, 0.8, 0.95), (-0.8, -0.4, 0.0, 0.4)))


def residual_autocovariance(fit: Fit, days: Array) -> Array:
    """Return the fitted autocovariance of the Pearson residuals, from lag 0 until it is
    negligible."""
    rows, span = len(days), int(days[-1] - days[0] + 1)
    periodogram = _power(fit.pearson, days) / rows
    if not periodogram.any():
        return np.zeros(1)
    keep = np.maximum(1 - _absorbed_power(fit, days) / rows, 0)
    # rfft holds each frequency once, though all but the ends stand for two.
    repeats = np.where(2 * np.arange(len(keep)) % span == 0, 1.0, 2.0)
    periodogram, keep = periodogram * repeats, keep * repeats
    cosines = np.cos(2 * np.pi * np.arange(len(keep)) / span)
    overlap = fft.irfft(_power(np.ones(rows), days), span) / rows if rows < span else None

    def shape(ar: float, ma: float) -> Array:
        """Return the spectrum, and in two more rows its derivatives by ar and by ma."""
        below = 1 + ar**2 - 2 * ar * cosines
        spectrum = (1 + ma**2 + 2 * ma * cosines) / below
        rows = [spectrum, 2 * (cosines - ar) * spectrum / below, 2 * (ma + cosines) / below]
        if overlap is None:
            return np.array(rows)
        # Gaps thin the pairs at each lag, which smears the expected periodogram.
        return fft.rfft(fft.irfft(rows, span) * overlap).real

    def deviance(coefficients: Array) -> tuple[float, Array]:
        spectrum, *slopes = shape(*coefficients)
        ratios, shares = periodogram / spectrum, keep / keep.sum()
        gradient = slopes @ ((shares - ratios / ratios.sum()) / spectrum)
        return shares @ np.log(spectrum) + np.log(ratios.sum()), gradient

    # All of the line ar = -ma is white noise. Starts on it tie, and beside it the deviance is so
    # flat that an inexact gradient would let rounding choose the answer.
    values = np.array([deviance(np.array(start))[0] for start in _STARTS])
    runs = [
        optimize.minimize(
            deviance, start, jac=True, method="L-BFGS-B", bounds=[(-BOUND, BOUND)] * 2, tol=1e-15
        )
        for start in np.array(_STARTS)[values <= np.sort(values)[1] + _TIE]
    ]
    ar, ma = min(runs, key=lambda run: run.fun).x
    innovation = np.sum(periodogram / shape(ar, ma)[0]) / keep.sum()
    lags = min(span - 1, 1 + int(np.log(1e-9) / np.log(max(abs(ar), 1e-9))))
    first = (1 + ar * ma) * (ar + ma)
    unscaled = np.append(1 + 2 * ar * ma + ma**2, first * ar ** np.arange(lags))
    return innovation * unscaled / (1 - ar**2)


def _power(values: Array, days: Array) -> Array:
    transform = fft.rfft(on_calendar(values, days), axis=0)
    return transform.real**2 + transform.imag**2


def _absorbed_power(fit: Fit, days: Array) -> Array:
    """Return the summed power of an orthonormal basis of everything that was fitted."""
    diagonals = hat_diagonals(fit.gradient, fit.problem.strata, fit.weights, days, fit.penalty)
    return 2 * fft.rfft(diagonals).real - diagonals[0]
