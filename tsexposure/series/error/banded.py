"""Symmetric banded matrices, stored as ``band[k, t] = A[t + k, t]``. Everything is linear in T."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from tsexposure.core.arrays import Array

_CHUNK_CELLS = 2**18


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
        """The inverse's diagonal and its next ``width`` diagonals.

        With l_j(t) = L[t + j, t] / L[t, t], Takahashi's equations for the inverse X are

            X[t, t + k] + sum_j l_j(t) X[t + j, t + k] = (k == 0) / L[t, t]^2.

        For k within the band they form one banded triangular system, which LAPACK solves
        without a Python loop over days. Wider diagonals then follow one from another.
        """
        band, size = len(self.factor) - 1, self.factor.shape[1]
        ratios = self.factor / self.factor[0]
        inverse = np.zeros((size + band, max(width, band) + 1))
        inverse[:size, 0] = self.factor[0] ** -2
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
            known = inverse[start : stop + band, : band + 1]
            solved = lapack.dtbtrs(system.reshape(-1, band**2 + 1).T, known.ravel(), diag="U")[0]
            known[:] = solved.reshape(known.shape)
        for k in range(band + 1, width + 1):
            for j in range(1, band + 1):
                inverse[:size, k] -= ratios[j] * inverse[j : j + size, k - j]
        return inverse[:size, : width + 1].T


def autoregressive_precision(coefficients: Array, size: int) -> Array:
    """The precision of ``size`` values of a stationary AR process with unit innovations.

    Exact at both ends (Siddiqui 1958), provided that ``size`` is at least the order.
    """
    polynomial = np.append(1, -coefficients)
    order = len(coefficients)
    band = np.empty((order + 1, size))
    for k in range(order + 1):
        products = polynomial[k:] * polynomial[: order + 1 - k]
        band[k] = products.sum()
        for j in range(1, len(products)):
            band[k, :j] -= products[j]
            band[k, max(size - k - j, 0) :] -= products[j]
    return band


def toeplitz_product(column: Array, values: Array) -> Array:
    """A symmetric banded Toeplitz matrix, given by its first column, times ``values``."""
    out = column[0] * values
    for k in range(1, min(len(column), len(values))):
        out[k:] += column[k] * values[:-k]
        out[:-k] += column[k] * values[k:]
    return out
