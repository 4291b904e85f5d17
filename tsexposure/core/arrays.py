"""Dense linear algebra, and sums within groups of rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]

# A column is aliased when the earlier ones leave less than this share of its length.
ALIASED = 1e-9
_FEW_COLUMNS = 8


class Cholesky:
    """The factor of a positive definite matrix, equilibrated so that units do not matter."""

    def __init__(self, matrix: Array) -> None:
        diagonal = matrix.diagonal()
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.scale = 1 / np.sqrt(diagonal)
        with np.errstate(invalid="ignore"):
            scaled = matrix * self.scale * self.scale[:, None]
        upper, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
        if failed or not np.isfinite(upper.diagonal()).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.lower = upper.T

    def leading(self, size: int) -> Cholesky:
        """Return the factor of the matrix's first rows and columns."""
        part = object.__new__(Cholesky)
        part.scale, part.lower = self.scale[:size], self.lower[:size, :size].copy()
        part.inverse_root = self.inverse_root[:size, :size]
        return part

    def solve(self, right: Array) -> Array:
        """Return the inverse times a vector, or times each column of a matrix."""
        if not right.size:
            return right
        if right.ndim > 1 and right.shape[1] > _FEW_COLUMNS:
            return self.inverse_root @ (self.inverse_root.T @ right)
        return (lapack.dpotrs(self.lower.T, (right.T * self.scale).T)[0].T * self.scale).T

    @cached_property
    def inverse_root(self) -> Array:
        """The upper triangular R with ``R R'`` equal to the inverse."""
        if not self.scale.size:
            return self.lower
        return lapack.dtrtri(self.lower.T)[0] * self.scale[:, None]

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.lower.diagonal() / self.scale).sum())

    def inverse(self) -> Array:
        return self.inverse_root @ self.inverse_root.T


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
        """Return the strata of new rows, and whether each is one of these."""
        codes = np.minimum(np.searchsorted(self.labels, labels), self.count - 1)
        return codes, self.labels[codes] == labels

    def sum(self, values: Array) -> Array:
        return self.members @ values

    def averaging(self, weights: Array) -> sparse.csr_array:
        """Return the matrix that takes rows to weighted means; zero where a stratum has no
        weight."""
        totals, members = self.sum(weights), self.members
        shares = weights / np.where(totals > 0, totals, 1)[self.codes]
        return sparse.csr_array(
            (shares[members.indices], members.indices, members.indptr), shape=members.shape
        )


def quantiles(values: Array, shares: ArrayLike) -> Array:
    """Return what ``np.quantile`` does. Sorting is several times quicker than its partitions."""
    ordered, places = np.sort(values), np.multiply(shares, len(values) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return below + (above - below) * (places % 1)
