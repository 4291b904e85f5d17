"""Symmetric banded matrices, stored as ``band[k, t] = A[t + k, t]``. Everything is linear in T."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tsexposure.core.arrays import Array

_CHUNK_CELLS = 2**16
_NARROW = 6  # the widest band for which one large solve beats a loop over blocks
_LEAST_BLOCK = 16


class BandedCholesky:
    def __init__(self, band: Array) -> None:
        self.factor, failed = lapack.dpbtrf(band, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        for k in range(1, len(band)):  # LAPACK leaves what lies past the matrix's end untouched
            self.factor[k, max(band.shape[1] - k, 0) :] = 0

    def solve(self, right: Array) -> Array:
        return lapack.dpbtrs(self.factor, right, lower=True)[0]

    def inverse_band(self, width: int) -> Array:
        """Return the inverse's diagonal and its next ``width`` diagonals.

        With l_j(t) = L[t + j, t] / L[t, t], Takahashi's equations for the inverse X are

            X[t, t + k] + sum_j l_j(t) X[t + j, t + k] = (k == 0) / L[t, t]^2.

        Those within the band are solved together. Wider diagonals then follow one from another.
        """
        band, size = len(self.factor) - 1, self.factor.shape[1]
        inverse = np.zeros((max(width, band) + 1, size + band))
        inverse[: band + 1, :size] = self._within_band
        for k in range(band + 1, width + 1):
            for j in range(1, band + 1):
                inverse[k, :size] -= self._ratios[j] * inverse[k - j, j : j + size]
        return inverse[: width + 1, :size]

    @cached_property
    def _ratios(self) -> Array:
        return np.ascontiguousarray(self.factor) / self.factor[0]

    @cached_property
    def _within_band(self) -> Array:
        return self._by_equations() if len(self.factor) - 1 <= _NARROW else self._by_blocks()

    def _by_equations(self) -> Array:
        """Return the inverse's band, from its equations. They form one banded triangular system,
        which LAPACK solves without a Python loop over days. Its size grows with the cube of the
        band."""
        band, size, ratios = len(self.factor) - 1, self.factor.shape[1], self._ratios
        inverse = np.zeros((size + band, band + 1))
        inverse[:size, 0] = 1 / self.factor[0] ** 2
        step = max(8 * band, _CHUNK_CELLS // ((band + 1) * (band**2 + 1)))
        for stop in range(size if band else 0, 0, -step):
            start = max(stop - step, 0)
            rows = stop - start
            # The rows after the chunk are known already, and enter as equations of their own.
            system = np.zeros((rows + band, band + 1, band**2 + 1))
            for k in range(band + 1):
                for j in range(1, band + 1):
                    ahead, diagonal = min(j, k), abs(k - j)
                    offset = ahead * (band + 1) + diagonal - k
                    system[ahead : ahead + rows, diagonal, -1 - offset] = ratios[j, start:stop]
            known = inverse[start : stop + band]
            solved = lapack.dtbtrs(system.reshape(-1, band**2 + 1).T, known.ravel(), diag="U")[0]
            known[:] = solved.reshape(known.shape)
        return inverse[:size].T

    def _by_blocks(self) -> Array:
        """Return that band from the same equations for square blocks, of which L has one on the
        diagonal and one below."""
        band, size = len(self.factor) - 1, self.factor.shape[1]
        block = max(band, _LEAST_BLOCK)
        count = -(-size // block)
        padded = np.zeros((band + 1, count * block))
        padded[0], padded[:, :size] = 1, self.factor
        columns = np.arange(block)
        rows = columns + np.arange(band + 1)[:, None]
        lower = np.zeros((count, 2 * block, block))
        lower[:, rows, columns] = padded.reshape(band + 1, count, block).transpose(1, 0, 2)

        inverse, following = np.empty_like(lower), np.zeros((block, block))
        for index in reversed(range(count)):
            root = lapack.dtrtri(lower[index, :block], lower=True)[0]
            gain = lower[index, block:] @ root
            inverse[index, block:] = below = -following @ gain
            inverse[index, :block] = following = root.T @ root - gain.T @ below
        return inverse[:, rows, columns].transpose(1, 0, 2).reshape(band + 1, -1)[:, :size]


def block_toeplitz(cov: Array) -> Array:
    """Return the covariance of consecutive days' vectors, where ``cov[k]`` is cov(x_(t+k), x_t)."""
    days, size = cov.shape[:2]
    both_ways = np.concatenate([cov[:0:-1].transpose(0, 2, 1), cov])
    apart = np.arange(days)[:, None] - np.arange(days)
    return both_ways[days - 1 + apart].transpose(0, 2, 1, 3).reshape(days * size, days * size)


def autoregressive_precision(cov: Array, days: int, change: Array | None = None) -> Array:
    """Return the band of the precision of the stationary vector autoregression that has these
    covariances at lags 0 to q; or its derivative, as they move by ``change``.

    The vectors are stored day by day. The density is the product of those of every q + 1
    consecutive days, over those of the q days that two such windows share.
    """
    cov, size = cov[:days], cov.shape[1]
    window, count = block_toeplitz(cov), days - len(cov) + 1
    band = np.zeros((len(window), days * size))
    for sign, start, repeats in ((1, 0, count), (-1, size, count - 1)):
        precision = _inverse(window[start:, start:])
        if change is not None:
            precision = -precision @ block_toeplitz(change[:days])[start:, start:] @ precision
        for column in range(len(precision)):
            places = slice(start + column, start + column + repeats * size, size)
            band[: len(precision) - column, places] += sign * precision[column:, column, None]
    return band


def _inverse(matrix: Array) -> Array:
    """Return the inverse, or raise ``LinAlgError`` unless the matrix is positive definite."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    return root.T @ root


def banded_product(band: Array, values: Array) -> Array:
    """Return a symmetric banded matrix times ``values``, which are columns."""
    out = band[0, :, None] * values
    for k in range(1, min(len(band), len(values))):
        out[k:] += band[k, :-k, None] * values[:-k]
        out[:-k] += band[k, :-k, None] * values[k:]
    return out


def toeplitz_product(column: Array, values: Array) -> Array:
    """Return a symmetric banded Toeplitz matrix, given by its first column, times ``values``."""
    out = column[0] * values
    for k in range(1, min(len(column), len(values))):
        out[k:] += column[k] * values[:-k]
        out[:-k] += column[k] * values[k:]
    return out
