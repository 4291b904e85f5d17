"""The exposure's signal given all the residual readings, in linear time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import toeplitz

from tsexposure.core.arrays import Array
from tsexposure.series.error.banded import (
    BandedCholesky,
    autoregressive_precision,
    toeplitz_product,
)

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Process:
    """residual_t = signal_t + error_t, on a calendar where only some days are ``observed``."""

    signal_variance: float
    signal_acf: Array  # lags 1..q
    correlation: str
    error_variance: Array  # by day
    error_autocorrelation: float
    observed: Array

    @cached_property
    def autoregression(self) -> tuple[Array, float]:
        """Yule-Walker coefficients, and the innovations' variance."""
        acf = self.signal_acf[: len(self.observed) - 1]
        coefficients = yule_walker(acf)
        return coefficients, self.signal_variance * float(1 - coefficients @ acf)

    @cached_property
    def signal_autocovariance(self) -> Array:
        """From lag 0 until it is negligible."""
        acf = [1.0, *self.signal_acf.tolist()]
        order = len(self.signal_acf)
        if self.correlation == "ar" and order:
            backwards = self.autoregression[0][::-1].tolist()
            while len(acf) < len(self.observed) and max(map(abs, acf[-order:])) > _NEGLIGIBLE:
                acf.append(sum(a * b for a, b in zip(backwards, acf[-order:], strict=True)))
        return self.signal_variance * np.array(acf)

    @cached_property
    def error_acf(self) -> Array:
        phi = self.error_autocorrelation
        lags = int(np.log(_NEGLIGIBLE) / np.log(abs(phi))) if phi else 0
        return phi ** np.arange(min(lags + 1, len(self.observed)), dtype=float)

    @cached_property
    def posterior(self) -> AutoregressivePosterior | BandedPosterior:
        return AutoregressivePosterior(self) if self.correlation == "ar" else BandedPosterior(self)


def yule_walker(acf: Array) -> Array:
    return np.linalg.solve(toeplitz(np.append(1, acf))[:-1, :-1], acf)


class AutoregressivePosterior:
    """The posterior precision is the signal's plus the error's, and both are banded.

    An autocorrelated error would tie the two ends of a gap together and widen the band to the
    gap's length. So each missing day's error is an unknown too, stored beside its signal.
    """

    def __init__(self, process: Process) -> None:
        observed, phi = process.observed, process.error_autocorrelation
        size = len(observed)
        coefficients, innovation = process.autoregression
        prior = autoregressive_precision(coefficients, size) / innovation
        self._observed = observed
        self._stride = 2 if phi and not observed.all() else 1
        if not phi:
            self._precision = (observed / process.error_variance)[None]
            prior[0] += self._precision[0]
            self._factor = BandedCholesky(prior)
            return

        sd = np.sqrt(process.error_variance)
        self._precision = autoregressive_precision(np.array([phi]), size) / (1 - phi**2)
        self._precision /= [sd * sd, sd * np.roll(sd, -1)]
        # error_t is residual_t - signal_t on an observed day, and its own unknown on another.
        self._slots = self._stride * np.arange(size) + ~observed
        self._signs = np.where(observed, 1.0, -1.0)
        width = max(self._stride * len(coefficients), 2 * self._stride - 1)
        band = np.zeros((width + 1, self._stride * size))
        band[: self._stride * len(prior) : self._stride, :: self._stride] = prior
        if self._stride == 2:
            band[0, 1::2] = observed  # unused slots
        band[0, self._slots] += self._precision[0]
        links = self._precision[1, :-1] * self._signs[:-1] * self._signs[1:]
        band[np.diff(self._slots), self._slots[:-1]] += links
        self._factor = BandedCholesky(band)

    def _weigh(self, values: Array) -> Array:
        """The error's precision times ``values``, which have one row a day."""
        out = self._precision[0, :, None] * values
        if len(self._precision) > 1:
            out[1:] += self._precision[1, :-1, None] * values[:-1]
            out[:-1] += self._precision[1, :-1, None] * values[1:]
        return out

    def mean(self, residuals: Array) -> Array:
        """G r, for residuals that are zero on missing days."""
        right = self._weigh(residuals[:, None])[:, 0]
        if self._stride == 2:
            spread = np.zeros(2 * len(right))
            spread[self._slots] = self._signs * right
            right = spread
        return self._factor.solve(right)[:: self._stride]

    def adjoint(self, values: Array) -> Array:
        """G' values."""
        if self._stride == 1:
            return self._weigh(self._factor.solve(values))
        right = np.zeros((2 * len(values), values.shape[1]), order="F")
        right[::2] = values
        solved = self._factor.solve(right)[self._slots] * self._signs[:, None]
        return self._weigh(solved) * self._observed[:, None]

    def covariance(self, width: int) -> Array:
        """``out[k, t]`` is the covariance of days t and t + k."""
        return self._factor.inverse_band(self._stride * width)[:: self._stride, :: self._stride]


class BandedPosterior:
    """With K the signal's covariance and P the residuals' precision: K P r, and K - K P K."""

    def __init__(self, process: Process) -> None:
        self._observed = observed = process.observed
        self._signal = process.signal_autocovariance
        # A missing day gets a row of the identity, which cuts it off from the rest.
        self._pairs = _pair_mask(observed, len(self._signal) - 1)
        band = self._signal[:, None] * self._pairs
        band[0] = np.where(observed, band[0] + process.error_variance, 1)
        self._factor = BandedCholesky(band)

    def mean(self, residuals: Array) -> Array:
        return toeplitz_product(self._signal, self._factor.solve(residuals))

    def adjoint(self, values: Array) -> Array:
        return self._factor.solve(toeplitz_product(self._signal, values) * self._observed[:, None])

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
        return out


def _pair_mask(observed: Array, width: int) -> Array:
    padded = np.append(observed, np.zeros(width, dtype=bool))
    return np.array([observed & padded[k : k + len(observed)] for k in range(width + 1)])
