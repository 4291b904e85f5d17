"""Dense linear algebra, and sums within groups of rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]

# A column is aliased when the earlier ones leave less than this share of its length.
ALIASED = 1e-9
_FEW_COLUMNS = 8


class Cholesky:
    """The factor of a positive definite matrix, equilibrated so that units do not matter.

    NumPy and SciPy each bring their own BLAS threads, which slow each other severalfold when both
    are awake. So SciPy gets single vectors only, and NumPy all that is large enough for threads.
    """

    def __init__(self, matrix: Array) -> None:
        diagonal = matrix.diagonal()
        if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.scale = 1 / np.sqrt(diagonal)
        self.lower = np.linalg.cholesky(matrix * self.scale * self.scale[:, None])

    def leading(self, size: int) -> Cholesky:
        """The factor of the matrix's first rows and columns."""
        part = object.__new__(Cholesky)
        part.scale, part.lower = self.scale[:size], self.lower[:size, :size].copy()
        part.inverse_root = self.inverse_root[:size, :size]
        return part

    def solve(self, right: Array) -> Array:
        """The inverse times a vector, or times each column of a matrix."""
        if not right.size:
            return right
        if right.ndim == 1:
            return lapack.dpotrs(self.lower.T, right * self.scale)[0] * self.scale
        if right.shape[1] <= _FEW_COLUMNS:
            return np.column_stack([self.solve(column) for column in right.T])
        return self.inverse_root @ (self.inverse_root.T @ right)

    @cached_property
    def inverse_root(self) -> Array:
        """The upper triangular R with ``R R'`` equal to the inverse."""
        return _triangular_inverse(self.lower.T) * self.scale[:, None]

    def inverse(self) -> Array:
        return self.inverse_root @ self.inverse_root.T


def _triangular_inverse(upper: Array) -> Array:
    """By halves, as NumPy has no triangular routine and its general one does six times the work."""
    if len(upper) <= 32:
        return np.linalg.inv(upper)
    top, bottom = slice(len(upper) // 2), slice(len(upper) // 2, None)
    out = np.zeros(upper.shape)
    out[top, top] = _triangular_inverse(upper[top, top])
    out[bottom, bottom] = _triangular_inverse(upper[bottom, bottom])
    out[top, bottom] = -out[top, top] @ upper[top, bottom] @ out[bottom, bottom]
    return out


class Strata:
    """Groups of rows whose own intercepts are absorbed instead of given columns."""

    def __init__(self, labels: Array) -> None:
        self.labels, self.codes = np.unique(labels, return_inverse=True)
        self.count = len(self.labels)
        rows = len(self.codes)
        self.members = sparse.csr_array(
            (np.ones(rows), (self.codes, np.arange(rows))), shape=(self.count, rows)
        )

    def locate(self, labels: Array) -> tuple[Array, Array]:
        """The strata of new rows, and whether each is one of these."""
        codes = np.minimum(np.searchsorted(self.labels, labels), self.count - 1)
        return codes, self.labels[codes] == labels

    def sum(self, values: Array) -> Array:
        return self.members @ values

    def averaging(self, weights: Array) -> sparse.csr_array:
        """The matrix that takes rows to weighted means; zero where a stratum has no weight."""
        totals, members = self.sum(weights), self.members
        shares = weights / np.where(totals > 0, totals, 1)[self.codes]
        return sparse.csr_array(
            (shares[members.indices], members.indices, members.indptr), shape=members.shape
        )
