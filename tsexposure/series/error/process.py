"""From the residuals' autocorrelations to the signal's, and how well they are known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import pair_counts
from tsexposure.errors import listing
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.posterior import Process, yule_walker

MIN_PAIRS = 20


def autocorrelations(residuals: Array, observed: Array, order: int) -> Array:
    """At calendar lags 1 to ``order``; NaN at a lag with too few pairs."""
    scale = residuals @ residuals / observed.sum()
    acf = np.full(order, np.nan)
    for k in range(1, order + 1):
        pairs = np.count_nonzero(observed[k:] & observed[:-k])
        if pairs >= MIN_PAIRS:
            acf[k - 1] = residuals[k:] @ residuals[:-k] / pairs / scale
    return acf


def lacking_lags(acf: Array) -> list[str]:
    """A note on the autocorrelations that could not be estimated."""
    lacking, used = np.flatnonzero(np.isnan(acf)) + 1, np.flatnonzero(~np.isnan(acf)) + 1
    if not len(lacking):
        return []
    outcome = "each day was corrected by itself"
    if len(used):
        outcome = f"only lag {listing(used, 30)} was used"
    return [
        f"Too few pairs of readings (under {MIN_PAIRS}) to estimate the autocorrelation at lag "
        f"{listing(lacking, 30)}, so {outcome}."
    ]


def signal_acf(acf: Array, fraction: float, error: MonitorError) -> Array:
    """The residuals' autocorrelations, with the error's share taken out."""
    known = np.flatnonzero(~np.isnan(acf))
    acf = acf[: known[-1] + 1 if len(known) else 0]
    lags = np.arange(1.0, len(acf) + 1)
    signal = (acf - fraction * error.autocorrelation**lags) / (1 - fraction)
    for k in np.flatnonzero(np.isnan(signal)):
        # A lag without pairs gets the value that adds nothing to the lags before it.
        continues = error.correlation == "ar"
        signal[k] = yule_walker(signal[:k]) @ signal[:k][::-1] if continues else 0
    return signal


def has_signal(acf: Array, fraction: float, error: MonitorError) -> bool:
    """Whether a stationary series can have the autocorrelations that this error leaves."""
    signal = signal_acf(acf, fraction, error)
    if error.correlation == "banded":
        angles = np.outer(np.linspace(0, np.pi, 257), np.arange(1, len(signal) + 1))
        return bool((1 + 2 * np.cos(angles) @ signal).min() >= 0)
    return bool(np.linalg.eigvalsh(toeplitz(np.append(1, signal)))[0] > 1e-8)


def largest_multiple(allows: Callable[[float], bool]) -> float:
    """Of an error that is too large, by bisection."""
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if allows(middle) else (low, middle)
    return low


def parameter_covariance(process: Process, lags: Array) -> Array:
    """Of the log of the residuals' variance, and then of their autocorrelations at ``lags``."""
    signal, error = process.signal_autocovariance, process.error_acf
    autocovariance = np.zeros(max(len(signal), len(error)))
    autocovariance[: len(signal)] += signal
    autocovariance[: len(error)] += process.error_variance[process.observed].mean() * error
    acf = autocovariance / autocovariance[0]

    pairs = pair_counts(np.flatnonzero(process.observed))[: len(acf)]
    nobs = pairs[0]
    cov = np.zeros((len(lags) + 1, len(lags) + 1))
    cov[0, 0] = 2 * (2 * pairs @ acf[: len(pairs)] ** 2 - nobs) / nobs**2
    cov[1:, 1:] = _bartlett(acf, lags) / nobs
    return cov


def _bartlett(acf: Array, lags: Array) -> Array:
    """n times the covariance of sample autocorrelations at ``lags``; ``acf`` starts at lag 0."""
    reach = int(lags.max(initial=0))
    rho = np.append(acf, np.zeros(2 * reach + 1))
    k = np.arange(1, len(acf) + reach + 1)[:, None]
    terms = rho[k + lags] + rho[np.abs(k - lags)] - 2 * rho[lags] * rho[k]
    return terms.T @ terms
