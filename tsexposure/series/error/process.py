"""From the residuals' correlations to the signal's, and how well they are known.

Correlations have one matrix a lag: ``acf[k, p, q]`` is that of pollutant p on day t + k with
pollutant q on day t.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import pair_counts
from tsexposure.errors import listing
from tsexposure.series.error.banded import block_toeplitz
from tsexposure.series.error.posterior import Process

MIN_PAIRS = 20
_LONGEST_LAG = 1024  # of the correlations in Bartlett's formula


def autocorrelations(residuals: Array, observed: Array, order: int) -> Array:
    """Return the autocorrelations at calendar lags 0 to ``order``; NaN where there are too few
    pairs."""
    days, size = residuals.shape
    read = observed.astype(float)
    standard = residuals / np.sqrt(np.sum(residuals**2, axis=0) / read.sum(axis=0))
    acf = np.full((order + 1, size, size), np.nan)
    for k in range(min(order + 1, days)):
        pairs = read[k:].T @ read[: days - k]
        acf[k] = standard[k:].T @ standard[: days - k] / np.where(pairs >= MIN_PAIRS, pairs, np.nan)
    np.fill_diagonal(acf[0], 1)
    return acf


def lacking_lags(acf: Array, subject: str) -> list[str]:
    """Return a note on those of one pollutant's autocorrelations, from lag 1, that are not
    known."""
    lacking, used = np.flatnonzero(np.isnan(acf)) + 1, np.flatnonzero(~np.isnan(acf)) + 1
    if not len(lacking):
        return []
    outcome = "each day was corrected by itself"
    if len(used):
        outcome = f"only lag {listing(used, 30)} was used"
    return [
        f"Too few pairs of {subject} (under {MIN_PAIRS}) to estimate the autocorrelation at lag "
        f"{listing(lacking, 30)}, so {outcome}."
    ]


def completed(signal: Array, correlation: str) -> Array:
    """Return the signal's covariances up to the last lag at which any is known, with none left
    NaN."""
    signal = signal[: np.flatnonzero(~np.isnan(signal).all(axis=(1, 2)))[-1] + 1]
    unknown, signal, size = np.isnan(signal), np.nan_to_num(signal), signal.shape[1]
    if correlation != "ar":
        return signal
    # An entry without pairs gets the value that adds least to what the lags before it say.
    for k in np.flatnonzero(unknown.any(axis=(1, 2))):
        window, free = block_toeplitz(signal[: k + 1]), unknown[k].ravel()
        ends, between = np.r_[:size, k * size : (k + 1) * size], np.arange(size, k * size)
        links = window[np.ix_(between, ends)]
        explained = links.T @ np.linalg.solve(window[np.ix_(between, between)], links)
        left = window[np.ix_(ends, ends)] - explained
        weights = np.linalg.inv(np.kron(left[size:, size:], left[:size, :size]))
        slope = weights[free] @ left[size:, :size].ravel()
        signal[k][unknown[k]] = -np.linalg.solve(weights[np.ix_(free, free)], slope)
    return signal


def is_stationary(signal: Array, correlation: str) -> bool:
    """Return whether any stationary series has these covariances."""
    if correlation == "banded":
        angles = np.outer(np.linspace(0, np.pi, 257), np.arange(1, len(signal)))
        return bool((signal[0, 0, 0] + 2 * np.cos(angles) @ signal[1:, 0, 0]).min() >= 0)
    sd = np.sqrt(signal[0].diagonal())
    return bool(np.linalg.eigvalsh(block_toeplitz(signal / np.outer(sd, sd)))[0] > 1e-8)


def largest_multiple(allows: Callable[[float], bool]) -> float:
    """Return the largest possible multiple of an error that is too large, by bisection."""
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if allows(middle) else (low, middle)
    return low


def estimated_entries(acf: Array) -> Array:
    """Return the lag and the two pollutants of each correlation that was estimated, each once."""
    known = ~np.isnan(acf)
    known[0] = np.triu(known[0], 1)
    return np.argwhere(known)


def residual_correlations(process: Process) -> Array:
    """Return the correlations of signal plus error, as the process has them, until they are
    negligible."""
    signal, error, observed = process.signal_autocovariance, process.error_acf, process.observed
    error_sd = np.sqrt(np.sum(process.error_variance * observed, axis=0) / observed.sum(axis=0))
    cov = np.zeros((max(len(signal), len(error)), *signal.shape[1:]))
    cov[: len(signal)] += signal
    cov[: len(error)] += error * np.outer(error_sd, error_sd)
    sd = np.sqrt(cov[0].diagonal())
    return cov / np.outer(sd, sd)


def variance_covariance(acf: Array, observed: Array) -> Array:
    """Return the covariance of the logs of the pollutants' residual variances, given all of their
    correlations."""
    roots = np.zeros((observed.shape[1], len(acf)))
    for own, read in zip(roots, observed.T, strict=True):
        pairs = pair_counts(np.flatnonzero(read), len(acf))
        own[: len(pairs)] = np.sqrt(np.maximum(pairs, 0)) / read.sum()
    squares = acf**2 + acf.transpose(0, 2, 1) ** 2  # a lag of either sign
    squares[0] /= 2
    return 2 * np.einsum("pk,qk,kpq->pq", roots, roots, squares)


def correlation_covariance(acf: Array, entries: Array, nobs: Array) -> Array:
    """Return Bartlett's formula for these ``entries`` of the sample correlations.

    To first order each is a quadratic form r' W r / n in the standardised residuals. Two of those
    have the covariance 2 tr(W S W' S) / n^2, and the trace is a mean over frequencies.
    """
    acf = acf[:_LONGEST_LAG]
    length = fft.next_fast_len(2 * (len(acf) + int(entries[:, 0].max(initial=0))))
    around = np.zeros((length, *acf.shape[1:]))  # negative lags count from the end
    around[-np.arange(len(acf))] = acf.transpose(0, 2, 1)
    around[: len(acf)] = acf
    forms = np.zeros((len(entries), *around.shape))
    for form, (k, p, q) in zip(forms, entries, strict=True):
        form[k, p, q] += 0.5
        form[-k, q, p] += 0.5
        form[0, p, p] -= around[k, p, q] / 2
        form[0, q, q] -= around[k, p, q] / 2
    products = fft.fft(forms, axis=1) @ fft.fft(around, axis=0)
    traces = np.tensordot(products, products, ([1, 2, 3], [1, 3, 2])).real / length
    root = (nobs[entries[:, 1]] * nobs[entries[:, 2]]) ** 0.25
    return 2 * traces / np.outer(root, root)
