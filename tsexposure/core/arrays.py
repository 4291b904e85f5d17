"""Dense linear algebra, and sums within groups of rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]

# A column is aliased when the earlier ones leave less than this share of its length.
ALIASED = 1e-9
_CHUNK_CELLS = 2**16  # a chunk of rows that stays in the processor's cache


def gram(matrix: Array, weights: Array) -> Array:
    """``matrix' diag(weights) matrix``, without a weighted copy of the whole matrix."""
    rows, columns = matrix.shape
    step = max(512, _CHUNK_CELLS // max(columns, 1))
    roots = np.sqrt(weights)[:, None]
    total = np.zeros((columns, columns))
    for start in range(0, rows, step):
        chunk = matrix[start : start + step] * roots[start : start + step]
        total += chunk.T @ chunk
    return total


class Cholesky:
    """The factor of a positive definite matrix, equilibrated so that units do not matter."""

    def __init__(self, matrix: Array) -> None:
        diagonal = matrix.diagonal()
        if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.scale = 1 / np.sqrt(diagonal)
        self.lower = np.linalg.cholesky(matrix * self.scale * self.scale[:, None])

    def solve(self, right: Array) -> Array:
        """The inverse times a vector, or times each column of a matrix."""
        if not right.size:
            return right
        scale = self.scale if right.ndim == 1 else self.scale[:, None]
        return lapack.dpotrs(self.lower.T, right * scale)[0] * scale

    def inverse_root(self) -> Array:
        """The upper triangular R with ``R R'`` equal to the inverse."""
        if not len(self.scale):
            return self.lower
        return lapack.dtrtri(self.lower.T)[0] * self.scale[:, None]

    def inverse(self) -> Array:
        root = self.inverse_root()
        return root @ root.T


class Strata:
    """Groups of rows whose own intercepts are absorbed instead of given columns."""

    def __init__(self, labels: Array) -> None:
        self.labels, self.codes = np.unique(labels, return_inverse=True)
        self.count = len(self.labels)
        rows = len(self.codes)
        self._members = sparse.csr_array(
            (np.ones(rows), (self.codes, np.arange(rows))), shape=(self.count, rows)
        )

    def locate(self, labels: Array) -> tuple[Array, Array]:
        """The strata of new rows, and whether each is one of these."""
        codes = np.minimum(np.searchsorted(self.labels, labels), self.count - 1)
        return codes, self.labels[codes] == labels

    def sum(self, values: Array) -> Array:
        return self._members @ values

    def averaging(self, weights: Array) -> sparse.csr_array:
        """The matrix that takes rows to weighted means; zero where a stratum has no weight."""
        totals, members = self.sum(weights), self._members
        shares = weights / np.where(totals > 0, totals, 1)[self.codes]
        return sparse.csr_array(
            (shares[members.indices], members.indices, members.indptr), shape=members.shape
        )
