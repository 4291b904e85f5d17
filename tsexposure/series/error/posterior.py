"""The pollutants' signals given all their residual readings, in linear time.

An array with a value for each day and pollutant has the days in its rows. The algebra lays it out
flat, day by day, which keeps every matrix banded.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsexposure.core.arrays import Array
from tsexposure.series.error.banded import (
    BandedCholesky,
    autoregressive_precision,
    banded_product,
    block_toeplitz,
    toeplitz_product,
)

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Process:
    """residual_t = signal_t + error_t, on a calendar where only some are ``observed``.

    Each pollutant's error is AR(1), and its size may change from day to day.
    """

    signal_cov: Array  # [k] is cov(signal_(t+k), signal_t), for lags 0..q
    correlation: str
    error_variance: Array  # by day and pollutant
    error_autocorrelation: Array  # by pollutant
    error_correlation: Array  # between pollutants, on the same day
    observed: Array  # by day and pollutant

    @cached_property
    def signal_autocovariance(self) -> Array:
        """The signal's autocovariance, from lag 0 until it is negligible."""
        known, days = self.signal_cov, len(self.observed)
        order, size = len(known) - 1, known.shape[1]
        if self.correlation != "ar" or not order:
            return known
        # Yule and Walker's coefficients carry the last q covariances on to the next.
        window = block_toeplitz(known)
        step = np.eye(order * size, k=size)
        step[-size:] = np.linalg.solve(window[:-size, :-size], window[:-size, -size:]).T
        leap, sd = np.linalg.matrix_power(step, order), np.sqrt(known[0].diagonal())
        parts = [known[:1], known[1:]]
        while (
            order * (len(parts) - 1) < days
            and (abs(parts[-1]) > _NEGLIGIBLE * np.outer(sd, sd)).any()
        ):
            parts.append((leap @ parts[-1].reshape(-1, size)).reshape(order, size, size))
        return np.concatenate(parts)[: max(days, order + 1)]

    @cached_property
    def error_acf(self) -> Array:
        """The errors' correlations, from lag 0 until they are negligible."""
        phi = np.abs(self.error_autocorrelation).max()
        lags = min(int(np.log(_NEGLIGIBLE) / np.log(phi)), len(self.observed) - 1) if phi else 0
        return error_correlations(self.error_autocorrelation, self.error_correlation, lags)

    @cached_property
    def posterior(self) -> AutoregressivePosterior | BandedPosterior:
        return AutoregressivePosterior(self) if self.correlation == "ar" else BandedPosterior(self)


def error_correlations(phi: Array, same_day: Array, lags: int) -> Array:
    """Return the correlations of AR(1) errors at lags 0 to ``lags``, laid out as
    ``Process.signal_cov``."""
    return phi[:, None] ** np.arange(lags + 1)[:, None, None] * same_day


class SignalChange(NamedTuple):
    """The derivative of the posterior's mean, and the B in that of its covariance, dK = A B A'.

    B repeats its ``blocks``, one for each lag, and has ``at_ends`` more between the ``ends``.
    """

    centre: Array
    blocks: Array
    ends: Array
    at_ends: Array


class AutoregressivePosterior:
    """The posterior precision is the signal's plus the error's, and both are banded.

    An autocorrelated error would tie the two ends of a gap together and widen the band to the
    gap's length. So each missing reading's error is an unknown too, stored beside its signal.
    """

    def __init__(self, process: Process) -> None:
        self._days, self._size = process.observed.shape
        self._signal = process.signal_cov
        self._observed = observed = process.observed.ravel()
        persistent = process.error_autocorrelation.any()
        self._stride = stride = 2 if persistent and not observed.all() else 1
        self._precision = precision = _error_precision(process)
        prior = autoregressive_precision(process.signal_cov, self._days)

        # An error is its residual less its signal where that is observed, and else an unknown.
        self._slots = stride * np.arange(len(observed)) + (stride - 1) * ~observed
        self._signs = np.where(observed, 1.0, -1.0)
        width = max(stride * (len(prior) - 1), stride * len(precision) - 1)
        band = np.zeros((width + 1, stride * len(observed)))
        band[: stride * len(prior) : stride, ::stride] = prior
        if stride == 1:
            band[: len(precision)] += precision
        else:
            band[0, 1::2] = observed  # unused slots
            for k, diagonal in enumerate(precision):
                first, second = slice(len(observed) - k), slice(k, None)
                links = diagonal[first] * self._signs[first] * self._signs[second]
                band[self._slots[second] - self._slots[first], self._slots[first]] += links
        self._factor = BandedCholesky(band)

    def mean(self, residuals: Array) -> Array:
        """Return G r, for residuals that are zero where they are missing."""
        right = banded_product(self._precision, residuals.reshape(-1, 1))[:, 0]
        if self._stride == 2:
            spread = np.zeros(2 * len(right))
            spread[self._slots] = self._signs * right
            right = spread
        return self._factor.solve(right)[:: self._stride].reshape(residuals.shape)

    def adjoint(self, values: Array) -> Array:
        """Return G' values, for values by day, pollutant and column."""
        flat = values.reshape(len(self._observed), -1)
        if self._stride == 1:
            solved = self._factor.solve(flat)
            return banded_product(self._precision, solved).reshape(values.shape)
        right = np.zeros((2 * len(flat), flat.shape[1]), order="F")
        right[::2] = flat
        solved = self._factor.solve(right)[self._slots] * self._signs[:, None]
        weighed = banded_product(self._precision, solved) * self._observed[:, None]
        return weighed.reshape(values.shape)

    def covariance(self, width: int) -> Array:
        """Return the posterior's band. ``out[p, q, k, t]`` is the covariance of pollutant p on day
        t and q on day t + k."""
        size, stride = self._size, self._stride
        flat = self._factor.inverse_band(stride * (size * (width + 1) - 1))[::stride, ::stride]
        out = np.empty((size, size, width + 1, self._days))
        for p, q in np.ndindex(size, size):
            out[p, q, 1:] = flat[size + q - p :: size, p::size][:width]
            out[p, q, 0] = flat[abs(q - p), min(p, q) :: size]
        return out

    def derivatives(self, change: Array, residuals: Array, mean: Array) -> SignalChange:
        """Return what follows as the signal's covariances ``change``. Here A is K, and B is -dP."""
        band, size = -autoregressive_precision(self._signal, self._days, change), self._size
        right = np.zeros(self._stride * mean.size)
        right[:: self._stride] = banded_product(band, mean.reshape(-1, 1))[:, 0]
        centre = self._factor.solve(right)[:: self._stride].reshape(mean.shape)

        lag, p, q = np.indices(change.shape)
        apart, middle = lag * size + p - q, (self._days - len(change)) // 2 * size
        blocks = band[np.abs(apart), middle + np.where(apart < 0, p, q)]

        # An autoregression's precision is the same on all days but the first and last few.
        corner = np.arange((len(change) - 1) * size)
        ends = np.union1d(corner, mean.size - 1 - corner)
        apart, first = np.abs(ends[:, None] - ends), np.minimum(ends[:, None], ends)
        near = apart < len(band)
        extra = band[apart * near, first] - band[apart * near, middle + first % size]
        return SignalChange(centre, blocks, ends, extra * near)

    def outer_rows(self, rows: Array) -> Array:
        """Return the rows of A, from those of the posterior covariance K."""
        return rows


def _error_precision(process: Process) -> Array:
    """Return the precision of every error if they are autocorrelated. If not, the missing ones tie
    nothing together, and this is the precision of those observed."""
    observed, same_day = process.observed, process.error_correlation
    days, size = observed.shape
    if process.error_autocorrelation.any():
        correlations = error_correlations(process.error_autocorrelation, same_day, 1)
        band = autoregressive_precision(correlations, days)
    elif np.array_equal(same_day, np.eye(size)):
        band = observed.reshape(1, -1).astype(float)
    else:
        patterns, pattern = np.unique(observed @ 2 ** np.arange(size), return_inverse=True)
        bands = np.zeros((size, len(patterns), size))
        for index, code in enumerate(patterns):
            read = code // 2 ** np.arange(size) % 2
            inverse = np.linalg.inv(same_day * np.outer(read, read) + np.diag(1 - read))
            for k in range(size):
                bands[k, index, : size - k] = np.diagonal(inverse * np.outer(read, read), k)
        band = bands[:, pattern].reshape(size, -1)
    sd = np.sqrt(process.error_variance.ravel())
    return band / [sd * np.roll(sd, -k) for k in range(len(band))]


class BandedPosterior:
    """The posterior for one pollutant. With K the signal's covariance and P the residuals'
    precision, the mean is K P r and the covariance K - K P K."""

    def __init__(self, process: Process) -> None:
        self._observed = observed = process.observed[:, 0]
        self._signal = process.signal_autocovariance[:, 0, 0]
        # A missing day gets a row of the identity, which cuts it off from the rest.
        self._pairs = _pair_mask(observed, len(self._signal) - 1)
        band = self._signal[:, None] * self._pairs
        band[0] = np.where(observed, band[0] + process.error_variance[:, 0], 1)
        self._factor = BandedCholesky(band)
        self._error_precision = observed / process.error_variance[:, 0]

    def mean(self, residuals: Array) -> Array:
        return toeplitz_product(self._signal, self._factor.solve(residuals))

    def adjoint(self, values: Array) -> Array:
        spread = toeplitz_product(self._signal, values[:, 0]) * self._observed[:, None]
        return self._factor.solve(spread)[:, None]

    def covariance(self, width: int) -> Array:
        order, size = len(self._signal) - 1, len(self._observed)
        reach = width + 2 * order
        inverse = self._factor.inverse_band(reach)
        inverse[0] *= self._observed
        # around[reach + k, order + t] = P[t, t + k], for k of either sign
        around = np.zeros((2 * reach + 1, size + 2 * order))
        around[reach:, order : order + size] = inverse
        for k in range(1, min(2 * order, size - 1) + 1):
            around[reach - k, order + k : order + size] = inverse[k, : size - k]
        kernel = np.concatenate([self._signal[:0:-1], self._signal])
        prior = np.append(self._signal, np.zeros(width))
        out = np.repeat(prior[: width + 1, None], size, axis=1)
        for i in range(-order, order + 1):
            rows = around[:, order + i : order + i + size]
            for k in range(width + 1):
                centre = reach + k - i
                out[k] -= kernel[order + i] * (kernel @ rows[centre - order : centre + order + 1])
        return out[None, None]

    def derivatives(self, change: Array, residuals: Array, mean: Array) -> SignalChange:
        """Return the same as for an autoregression. Here A is I - G, and B is the change."""
        moved = toeplitz_product(change[:, 0, 0], self._factor.solve(residuals))
        centre = moved - self.mean(moved * self._observed[:, None])
        return SignalChange(centre, change, np.arange(0), np.zeros((0, 0)))

    def outer_rows(self, rows: Array) -> Array:
        """Return the rows of I - G. G is the posterior covariance over the error's variance."""
        width = rows.shape[1] // 2
        gains = rows * sliding_window_view(np.pad(self._error_precision, width), rows.shape[2])
        return (np.arange(2 * width + 1) == width)[:, None] - gains


def _pair_mask(observed: Array, width: int) -> Array:
    padded = np.append(observed, np.zeros(width, dtype=bool))
    return np.array([observed & padded[k : k + len(observed)] for k in range(width + 1)])
